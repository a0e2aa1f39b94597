"""Builds of libparallelproj for other versions, machines and systems than those of the tests."""

import ctypes
import shutil
import sys
from math import erf, sqrt

import numba
import numpy as np
import pytest
from conformance import assert_close, lines_in_space, random, real_library
from threadpoolctl import threadpool_limits

import pgdk_bridge as pb
from pgdk_bridge.core.errors import FallbackWarning
from pgdk_bridge.operators.providers import c_library, install, locations

GRID = pb.Grid((11, 9, 7), (2, 2.5, 3))
TOF = pb.TimeOfFlight(n_bins=9, bin_width=8, sigma=5)
KINDS = {"plain": {}, "tof sinogram": {"tof": TOF}, "tof events": {"tof": TOF, "tof_bins": np.arange(90) % 9}}


@pytest.mark.parametrize("major", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_each_major_version_is_called_with_its_own_signature(request, kind, major):
    def projector():
        return pb.LineProjector(*lines_in_space((90,)), GRID, **KINDS[kind])

    request.getfixturevalue("monkeypatch").setenv("PGDK_PROVIDER", real_library().name)
    x = random(GRID.shape)
    y = projector()(x)
    back = projector().adjoint(y)
    cupy = request.getfixturevalue("cupy")
    install_library = request.getfixturevalue("install_library")
    on_cpu = install_library(major)
    on_gpu = install_library(major, cuda=True)

    on_cpu.last_stream.value = -1
    assert_close(projector()(x), y)
    assert_close(projector().adjoint(y), back)
    assert on_cpu.last_stream.value == 0

    cupy.machine.stream = 0x1234_5678_9ABC
    with cupy.Device(1):
        x_on_gpu = cupy.asarray(x)
    assert_close(projector().adjoint(projector()(x_on_gpu)), back)
    assert (on_gpu.last_gpu.value, on_gpu.calls_with_host_arrays.value, on_gpu.arrays_on_another_gpu.value) == (1, 0, 0)
    # 3.x queues its work on the caller's stream, and 2.x has to wait for that stream.
    assert (on_gpu.last_stream.value, cupy.machine.waits) == ((cupy.machine.stream, 0) if major == 3 else (0, 2))


def test_an_unknown_major_version_is_refused_by_name(install_library, pgdk):
    library = install_library(4)
    done = pgdk("doctor")
    assert "is libparallelproj 4.0.0, but this release" in done.out and "In use: portable" in done.out
    assert library.calls_with_host_arrays.value == 0


def test_a_cuda_build_without_a_gpu_does_not_abort_python(build_library, install_library, pgdk, monkeypatch):
    monkeypatch.setenv("PARALLELPROJ_C_LIB", str(build_library(2, cuda=True, no_gpu=True)))
    done = pgdk("doctor")
    assert done.code == 0 and "is a CUDA build" in done.out and "no CUDA-capable device" in done.out
    with pytest.warns(FallbackWarning):
        assert pb.LineProjector(*lines_in_space(), GRID)(random(GRID.shape)).any()


def test_a_package_whose_import_ends_the_process_is_left_out(pgdk, tmp_path, monkeypatch):
    (tmp_path / "parallelproj.py").write_text("import os; os.write(2, b'cudaGetDeviceCount failed'); os._exit(1)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "parallelproj", raising=False)
    monkeypatch.setenv("PGDK_PROVIDER", "portable")
    monkeypatch.setattr(shutil, "which", lambda name: name == "nvidia-smi")
    done = pgdk("doctor")
    assert done.code == 0 and "cudaGetDeviceCount failed" in done.out


def test_a_cuda_build_that_gets_host_arrays_is_recorded_as_such(build_library, install_library, monkeypatch):
    from gpu_jobs import tof_events

    monkeypatch.setenv("PARALLELPROJ_C_LIB", str(build_library(2, cuda=True)))
    record = pb.reconstruct(tof_events(), method="osem", iterations=1, device="cpu").record["device"]
    assert record["em"] == "cpu" and record["projections"].startswith("on a GPU, with copies from and to the host")


def test_setup_cuda_gets_both_builds_in_one_version(cupy, build_library, install_library, pgdk, monkeypatch):
    asked = []

    async def download(channel, build, prefix):
        asked.append(build)
        library = build_library(2, cuda="cuda" in build)
        (prefix / "lib").mkdir(parents=True)
        (prefix / "lib" / library.name).symlink_to(library)
        return "2.0.0"

    monkeypatch.setattr(install, "_install", download)
    done = pgdk("setup", "--cuda")
    assert done.code == 0 and not done.err
    assert "here already" in pgdk("setup", "--cuda").out
    assert asked == ["libparallelproj >=2,<3 cuda*", "libparallelproj ==2.0.0 cpu*"]
    assert "EM runs on cuda:0." in pgdk("doctor").out


def test_setup_cuda_from_a_channel_without_it_keeps_the_cpu_build(install_library, pgdk, tmp_path):
    install_library(2)
    (tmp_path / "channel").mkdir()
    done = pgdk("setup", "--cuda", "--channel", (tmp_path / "channel").as_uri())
    assert done.code == 1 and "CUDA build was not installed" in done.err
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["libparallelproj"]


@pytest.mark.parametrize("name", ["bin/parallelproj.dll", "Library/bin/parallelproj.dll", "bin/parallelproj_c.dll"])
def test_the_library_is_found_where_windows_has_it(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True)
    (tmp_path / name).touch()
    assert list(locations.libraries_in(tmp_path)) == [tmp_path / name]


def test_threads_are_limited_where_the_library_hides_its_openmp(monkeypatch):
    """As on Windows. Threads that multiplied would add in another order."""
    from pgdk_bridge.core import threads
    from pgdk_bridge.operators.providers.interface import Lines

    usual = real_library()
    if not usual._shows_openmp:
        pytest.skip("the other tests already run in this way")
    hiding = c_library.CLibrary(usual.path)
    hiding._shows_openmp = False
    lines = Lines(*lines_in_space((9000,)), GRID.shape, np.float32(GRID.origin), np.float32(GRID.voxel_size))
    x = random(GRID.shape)
    expected = usual.forward(lines, x)
    expected_back = usual.back(lines, expected)

    seen = set()
    project = hiding._project

    def with_many_threads(*arguments):
        usual._library.omp_set_num_threads(4)
        project(*arguments)
        seen.add((threads.in_pool(), usual._library.omp_get_max_threads()))

    monkeypatch.setattr(hiding, "_project", with_many_threads)
    np.testing.assert_array_equal(hiding.forward(lines, x), expected)
    np.testing.assert_array_equal(hiding.back(lines, expected), expected_back)
    assert seen == {(True, 1)}


@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_on_macos_the_library_gets_the_openmp_of_pytorch(tmp_path, monkeypatch):
    conda = tmp_path / "conda"
    torch = tmp_path / "site/torch"
    for path in (conda / "libparallelproj.2.dylib", conda / "libomp.dylib", conda / "libc++.1.dylib"):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"conda's {path.name}")
    (torch / "lib").mkdir(parents=True)
    (torch / "__init__.py").touch()
    monkeypatch.delitem(sys.modules, "torch", raising=False)
    monkeypatch.syspath_prepend(torch.parent)
    monkeypatch.setattr(locations.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    library = conda / "libparallelproj.2.dylib"
    assert locations.with_one_openmp(library) == library

    (torch / "lib/libomp.dylib").write_text("PyTorch's")
    twin = locations.with_one_openmp(library)
    assert twin == locations.with_one_openmp(library) and not twin.is_symlink()
    assert {path.name: path.read_text() for path in twin.parent.iterdir()} == {
        "libparallelproj.2.dylib": "conda's libparallelproj.2.dylib",
        "libomp.dylib": "PyTorch's",
        "libc++.1.dylib": "conda's libc++.1.dylib",
    }


def test_a_dask_worker_projects_on_all_threads(monkeypatch):
    from conformance import stack

    stack("distributed")
    from pgdk_bridge.recon.execution import cluster

    library = ctypes.CDLL(str(real_library().path))
    if numba.get_num_threads() == 1 or not hasattr(library, "omp_get_max_threads"):
        pytest.skip("there is one thread, or their number cannot be asked")
    plugins = {"name": cluster._Resident(None)}
    monkeypatch.setattr(cluster, "get_worker", lambda: type("Worker", (), {"plugins": plugins}))
    monkeypatch.setattr(cluster, "run_alone", lambda *_: library.omp_get_max_threads())
    with threadpool_limits(1):  # what OMP_NUM_THREADS=1 does
        assert cluster._run_resident("name", None, None) == numba.get_num_threads()


@pytest.mark.parametrize("offset", [-20, 10, 20])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("events", [False, True])
def test_a_tof_offset_moves_the_bins_towards_the_end_and_keeps_the_counts(monkeypatch, offset, direction, events):
    monkeypatch.setenv("PGDK_PROVIDER", real_library().name)
    tof = pb.TimeOfFlight(n_bins=15, bin_width=8, sigma=5, n_sigmas=5, offset=offset)
    x = np.zeros((61, 3, 3))
    x[35, 1, 1] = 1  # at 10 mm
    end = np.tile([100.0 * direction, 0, 0], (15 if events else 1, 1))
    P = pb.LineProjector(-end, end, pb.Grid(x.shape, 2), tof=tof, tof_bins=np.arange(15) if events else None)
    edges = (np.arange(16) - 7.5) * tof.bin_width + offset - 10 * direction
    assert_close(P(x).ravel(), np.diff([erf(edge / (tof.sigma * sqrt(2))) for edge in edges]), 2e-3)
