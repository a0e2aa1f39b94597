"""Whole jobs on the stand-ins for CuPy and for libparallelproj's CUDA build, held to the CPU's image."""

import logging
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
import yaml
from conformance import assert_close, check_array_kind, lines_in_a_plane, lopsided_kernel, random
from gpu_jobs import FRAMES, GRID, SCANS, tof_events, tof_sinograms, write_inveon_study
from small_scans import write_archive

import pgdk_bridge as pb
from pgdk_bridge.core.errors import FallbackWarning
from pgdk_bridge.operators.diagonal import Diagonal
from pgdk_bridge.operators.pick import Pick
from pgdk_bridge.operators.providers.c_library import CLibrary
from pgdk_bridge.operators.stacked import Stacked
from pgdk_bridge.recon.execution import device, engine, memory

# The kernel of these jobs is made up, so the run rightly doubts its image.
pytestmark = pytest.mark.filterwarnings("ignore:the result disagrees with the data")
QUICK = {"method": "osem", "subsets": 2, "iterations": 1}


def kem(scan, **options):
    return pb.reconstruct(scan, **{"kernel": lopsided_kernel(scan.image_shape), "psf": 3, "subsets": 2} | options)


@pytest.fixture
def batches(monkeypatch):
    seen = []
    run_batch = engine.run_batch

    def noting(model, batch, *more):
        seen.append(len(batch.frames))
        return run_batch(model, batch, *more)

    monkeypatch.setattr(engine, "run_batch", noting)
    return seen


def test_the_stand_in_refuses_what_cupy_refuses(cupy):
    x = cupy.asarray(np.ones(3))
    for mistake in (np.asarray, lambda x: x + np.ones(3), lambda x: np.ones(3) * x):
        with pytest.raises(TypeError):
            mistake(x)
    with cupy.Device(1), pytest.raises(ValueError, match="current one"):
        x + 1
    assert (x + 1).get().tolist() == [2, 2, 2]
    assert cupy.transfers == {"to gpu": 1, "to host": 1}


@pytest.mark.parametrize("gpu", [0, 1])
@pytest.mark.parametrize("kind", SCANS)
def test_a_job_gives_the_image_of_the_cpu_and_transfers_do_not_grow(cupy, cuda_library, kind, gpu):
    expected = kem(SCANS[kind](), iterations=4, device="cpu")
    assert expected.record["device"]["em"] == "cpu" and not cupy.transfers
    counted = []
    for iterations in (1, 2, 4):  # the first run also leaves a few constants on the GPU
        cupy.transfers.clear()
        found = kem(SCANS[kind](), iterations=iterations, device=f"cuda:{gpu}")
        counted.append(dict(cupy.transfers))
    assert counted[1] == counted[2] and counted[2]["to gpu"] > 0
    assert isinstance(found.image, np.ndarray)
    assert_close(found.image, expected.image, 1e-4)
    assert_close(found.osem, expected.osem, 1e-4)
    assert found.record["device"]["em"] == f"cuda:{gpu} (Stand-in, CuPy 0)"
    who = "a sparse matrix" if kind == "sinograms" else "libparallelproj 3.0.0 (CUDA build)"
    assert found.record["device"]["projections"].startswith(f"on cuda:{gpu}, by {who}")


def saved(folder):
    return nib.load(folder / "pet.nii.gz").get_fdata(), yaml.safe_load((folder / "run.yaml").read_text("utf-8"))


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("pgdk_bridge.report.page.report_page", lambda *_, **__: "")


@pytest.fixture(scope="module")
def inveon(tmp_path_factory):
    return write_inveon_study(tmp_path_factory.mktemp("inveon"))


@pytest.mark.parametrize("kind", ["list mode", "whole sinograms"])
def test_inveon_files_on_the_command_line(cupy, cuda_library, inveon, no_report, pgdk, tmp_path, kind):
    def run(name, iterations):
        cupy.transfers.clear()
        flags = ["--method", "osem", "--psf", 1.5, "--subsets", 2, "--iterations", iterations, "--device", name]
        done = pgdk("reconstruct", *inveon[kind], *flags, "-o", tmp_path / "out", "--overwrite")
        assert done.code == 0, done.err
        return *saved(tmp_path / "out"), dict(cupy.transfers)

    expected, _, _ = run("cpu", 2)
    _, _, fewer = run("cuda:1", 1)
    found, study, more = run("cuda:1", 2)
    assert_close(found, expected, 2e-3)  # on the CPU, whole sinograms equal the provider's to 1e-3
    assert fewer == more
    assert study["record"]["device"]["projections"] == "on cuda:1, by libparallelproj 3.0.0 (CUDA build)"
    assert ("by pgdk-bridge" in study["versions"]["projection"]) == (kind == "list mode")  # its sensitivity image


def test_the_default_run_takes_the_gpu_and_its_record_repeats_without_one(cupy, no_report, pgdk, tmp_path):
    """An archive without TOF needs CuPy alone."""
    scan = write_archive(tmp_path / "scan.npz")
    assert pgdk("reconstruct", scan, "--method", "kernel", "--iterations", 2, "-o", tmp_path / "gpu").code == 0
    cupy.machine.n_gpus = 0
    assert pgdk("reconstruct", tmp_path / "gpu/run.yaml", "-o", tmp_path / "cpu").code == 0
    on_gpu, gpu_study = saved(tmp_path / "gpu")
    on_cpu, cpu_study = saved(tmp_path / "cpu")
    assert gpu_study["record"]["device"]["em"].startswith("cuda:0")
    assert cpu_study["record"]["device"]["em"] == cpu_study["device"] == "cpu"
    assert "cudaErrorNoDevice" in cpu_study["record"]["device"]["no_gpu_because"]
    assert np.linalg.norm(on_gpu - on_cpu) < 0.01 * np.linalg.norm(on_cpu)  # rounding can swap a neighbour


def scan_of_functions():
    P = pb.LineProjector(*lines_in_a_plane(), GRID)
    functions = pb.as_operator((P, P.adjoint), in_shape=P.in_shape, out_shape=P.out_shape)
    return pb.SinogramScan(functions, P(random((*GRID.shape, 3))), FRAMES)


@pytest.mark.parametrize(
    ("obstacle", "reason"),
    [
        ("no gpu", "CuPy finds no GPU"),
        ("no cusparse", "a trial on cuda:0 failed .libcusparse"),
        ("no cuda build", "pgdk setup --cuda"),
        ("login node", "needs a working GPU.*no CUDA-capable device"),
        ("another version", "would not give the numbers of libparallelproj 3.0.0"),
        ("functions", "not known to take arrays on a GPU"),
        ("full gpu", r"needs about .* GB on cuda:0, which has 1e-06 GB free"),
    ],
)
def test_auto_says_why_it_takes_the_cpu_and_cuda_refuses(cupy, install_library, monkeypatch, caplog, obstacle, reason):
    def no_cusparse(*_):
        raise ImportError("libcusparse.so.12: cannot open shared object file")

    install_library(3)
    if obstacle != "no cuda build":
        install_library(2 if obstacle == "another version" else 3, cuda=True, no_gpu=obstacle == "login node")
    if obstacle == "no cusparse":
        monkeypatch.setattr(cupy.csr_matrix, "__matmul__", no_cusparse)
    cupy.machine.n_gpus = 0 if obstacle == "no gpu" else 2
    cupy.machine.free_bytes = 1e3 if obstacle == "full gpu" else 8e9
    scan = scan_of_functions() if obstacle == "functions" else tof_sinograms()
    options = QUICK | {"subsets": 1}

    monkeypatch.setattr(device, "_has_nvidia_driver", lambda: True)
    with pytest.warns(FallbackWarning, match=f"EM runs on the CPU, because .*{reason}"):
        result = pb.reconstruct(scan, **options)
    assert result.record["device"]["em"] == "cpu"
    np.testing.assert_array_equal(result.image, pb.reconstruct(scan, device="cpu", **options).image)
    with pytest.raises(pb.InputError, match=reason):
        pb.reconstruct(scan, device="cuda", **options)

    monkeypatch.setattr(device, "_has_nvidia_driver", lambda: False)
    with caplog.at_level(logging.INFO, "pgdk_bridge"):
        pb.reconstruct(scan, **options)
    assert result.record["device"]["no_gpu_because"] in caplog.text


@pytest.mark.parametrize(("name", "message"), [("cuda:2", "GPUs here are cuda:0, cuda:1"), ("gpu", "must be auto")])
def test_a_device_that_does_not_exist_is_refused(cupy, pgdk, tmp_path, name, message):
    done = pgdk("reconstruct", write_archive(tmp_path / "scan.npz"), "--device", name, "-o", tmp_path / "out")
    assert done.code == 2 and message in done.err and not (tmp_path / "out").exists()


def test_batches_are_sized_to_the_gpu(cupy, cuda_library, batches):
    scan = tof_sinograms()
    expected = pb.reconstruct(scan, device="cuda", **QUICK).image
    assert batches == [3]
    on_gpu = device.place_scan(scan, "cuda", memory.Budget()).scan
    spare = memory.Budget().gpu_batch_bytes(on_gpu, 0) - 2.5 * memory.bytes_per_frame(scan).max()
    cupy.machine.free_bytes -= spare / memory._USABLE_GPU_SHARE
    assert_close(pb.reconstruct(scan, device="cuda", **QUICK).image, expected)
    assert batches == [3, 2, 1]


def test_workers_get_a_gpu_only_when_it_is_named(cupy, cuda_library):
    with ThreadPoolExecutor(2) as executor:
        automatic, named = (
            pb.reconstruct(tof_events(), executor=executor, device=d, **QUICK) for d in (None, "cuda:1")
        )
    assert "workers" in automatic.record["device"]["no_gpu_because"]
    assert named.record["device"]["em"].startswith("cuda:1")
    assert_close(named.image, automatic.image, 1e-4)


def test_arrays_on_the_second_gpu_stay_there(cupy, cuda_library):
    scan = tof_sinograms()
    with cupy.Device(1):
        counts = cupy.asarray(scan.counts)
        x = cupy.asarray(random(GRID.shape))
    on_gpu = pb.SinogramScan(scan.projector, counts, FRAMES, factors=scan.factors, background=scan.background)
    found = kem(on_gpu, iterations=2)
    assert found.image.device.id == 1 and found.record["device"]["em"].startswith("cuda:1")
    assert_close(found.image, kem(scan, iterations=2, device="cpu").image, 1e-4)
    A = scan.projector @ pb.GaussianBlur(GRID.shape, 3, 2) @ lopsided_kernel(GRID.shape)
    assert A.adjoint(A(x)).device.id == cuda_library.last_gpu.value == 1
    assert A.norm(cupy.MODULES["cupy"], cupy.Device(1)) == pytest.approx(A.norm(), rel=1e-4)


def test_operators_take_cupy_arrays(cupy, cuda_library):
    P = pb.LineProjector(*lines_in_a_plane(), GRID)
    K = lopsided_kernel(GRID.shape)
    weighted = Diagonal(random(P.out_shape), P.out_shape) @ P @ K
    for A in (weighted, weighted.H, Stacked([P, K]), Pick(P.out_shape, 1, np.array([3, 1])) @ P):
        check_array_kind(A, "cupy")


@pytest.mark.parametrize("make_scan", [tof_sinograms, tof_events])
def test_a_checkpoint_is_found_though_sums_do_not_repeat(cupy, cuda_library, batches, tmp_path, monkeypatch, make_scan):
    rng = np.random.default_rng(0)

    def rounded_anew(exact):
        return lambda *arguments: exact(*arguments) * float(1 + rng.integers(-8, 9) * 2.0**-23)

    for name in ("forward", "back"):
        monkeypatch.setattr(CLibrary, name, rounded_anew(getattr(CLibrary, name)))
    first = kem(make_scan(), iterations=1, device="cuda", checkpoint=tmp_path / "kept").image
    batches.clear()
    np.testing.assert_array_equal(
        kem(make_scan(), iterations=1, device="cuda", checkpoint=tmp_path / "kept").image, first
    )
    assert not batches


def test_doctor_tries_each_gpu(cupy, install_library, pgdk):
    install_library(3)
    assert "only for sinograms whose weights are stored" in pgdk("doctor").out
    library = install_library(3, cuda=True)
    done = pgdk("doctor")
    assert done.code == 0 and "With --device auto, EM runs on cuda:0." in done.out
    assert done.out.count("(CUDA build) projects on it, and its test projection is right") == 2
    assert library.last_gpu.value == 1
    cupy.machine.n_gpus = 0
    assert "EM runs on the CPU, because CuPy finds no GPU" in pgdk("doctor").out


@pytest.mark.filterwarnings("ignore:motion")
@pytest.mark.parametrize("kind", ["sinograms", "tof events"])
def test_poses_stay_on_the_gpu(cupy, cuda_library, kind):
    motion = np.zeros((len(SCANS[kind]().frames), 6))
    motion[2:] = 1, -0.5, 0, 0, 0, 5
    expected = kem(SCANS[kind](), iterations=3, motion=motion, device="cpu")
    counted = []
    for iterations in (1, 2, 3):
        cupy.transfers.clear()
        found = kem(SCANS[kind](), iterations=iterations, motion=motion, device="cuda:1")
        counted.append(dict(cupy.transfers))
    assert counted[1] == counted[2]
    np.testing.assert_array_equal(np.isnan(found.image), np.isnan(expected.image))
    assert_close(np.nan_to_num(found.image), np.nan_to_num(expected.image), 1e-4)
