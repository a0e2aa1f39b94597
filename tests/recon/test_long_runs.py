"""Batches, checkpoints and workers never change the image."""

import errno
import multiprocessing
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from small_scans import FRAMES, archive, events, write_archive

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.kernels import itepgd
from pgdk_bridge.recon.execution import checkpoint, engine, memory

OPTIONS = {"psf": 1.5, "rounds": 2, "subsets": 3}


@pytest.fixture(scope="module", params=["sinograms", "events"])
def job(request):
    scan = scan_from_arrays(archive()) if request.param == "sinograms" else events()
    options = OPTIONS if request.param == "sinograms" else OPTIONS | {"iterations": 3}
    return scan, options, pb.reconstruct(scan, **options).image


@pytest.fixture
def batches(monkeypatch):
    """Notes the frames of every batch. Once there are `stop_at` of them, it raises Ctrl-C."""
    seen, run_batch = type("Seen", (list,), {"stop_at": None})(), engine.run_batch

    def noting(model, batch, *more):
        if len(seen) == seen.stop_at:
            seen.stop_at = None
            raise KeyboardInterrupt
        seen.append(batch.frames.tolist())
        return run_batch(model, batch, *more)

    monkeypatch.setattr(engine, "run_batch", noting)
    return seen


@pytest.fixture
def frame_by_frame(batches, monkeypatch):
    monkeypatch.setattr(memory, "_LARGEST_BATCH_BYTES", 1)
    return batches


def test_a_budget_makes_smaller_batches_and_the_same_image(job, batches, monkeypatch):
    monkeypatch.setattr(memory.Budget, "fits", lambda *_: True)
    scan, options = job[0], {"method": "osem", "subsets": 2, "iterations": 2}
    image, n_unlimited = pb.reconstruct(scan, **options).image, len(batches)
    limit = 1e9 - memory.Budget(1e9).batch_bytes(scan) + 2.5 * memory.bytes_per_frame(scan).max()
    np.testing.assert_array_equal(pb.reconstruct(scan, memory=limit, **options).image, image)
    assert len(batches) - n_unlimited > n_unlimited + 1


def test_one_thread_gives_the_same_image(job):
    scan, options, image = job
    np.testing.assert_array_equal(pb.reconstruct(scan, threads=1, **options).image, image)


def test_a_job_that_cannot_fit_is_refused_before_any_frame(batches):
    scan = scan_from_arrays(archive())
    with pytest.raises(pb.InputError, match=r"needs about \d+(\.\d)? GB, but memory allows 1 GB"):
        pb.reconstruct(scan, neighbours=1_000_000, memory="1GB")
    assert not batches


def test_a_run_that_is_interrupted_in_the_kernel_goes_on_from_its_last_round(job, tmp_path, monkeypatch):
    scan, options, image = job
    fit = itepgd.fit
    rounds = []

    def stopping_once(work, *more):
        rounds.append(work.round_number)
        if rounds == [1, 2]:
            raise KeyboardInterrupt
        return fit(work, *more)

    monkeypatch.setattr(itepgd, "fit", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        pb.reconstruct(scan, checkpoint=tmp_path / "same", **options)
    shutil.copytree(tmp_path / "same", tmp_path / "other")
    np.testing.assert_array_equal(pb.reconstruct(scan, checkpoint=tmp_path / "same", **options).image, image)
    assert rounds == [1, 2, 2]
    assert len(list(tmp_path.glob("*/checkpoint-rounds-*"))) == 1
    checkpoint.Checkpoint(tmp_path / "other").claim("another run", np.ones(1))
    assert not list(tmp_path.glob("*/checkpoint-rounds-*"))


@pytest.mark.parametrize("stop_at", [4, 13], ids=["during OSEM", "during KEM"])
def test_an_interrupted_run_makes_each_frame_once(job, frame_by_frame, tmp_path, stop_at):
    (scan, options, image), frame_by_frame.stop_at = job, stop_at
    with pytest.raises(KeyboardInterrupt):
        pb.reconstruct(scan, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(pb.reconstruct(scan, checkpoint=tmp_path, **options).image, image)
    assert len(frame_by_frame) == 2 * len(FRAMES)


def test_damaged_files_are_made_again(job, tmp_path):
    scan, options, image = job
    pb.reconstruct(scan, checkpoint=tmp_path, **options)
    for name in ("checkpoint-kem-3.npz", "checkpoint-osem-1.npz", "checkpoint-kernel.npz"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    np.testing.assert_array_equal(pb.reconstruct(scan, checkpoint=tmp_path, **options).image, image)


ARRAYS = archive()
CHANGES = {
    "one count": ({"counts": ARRAYS["counts"] + (np.arange(7200) == 3725).reshape(30, 24, 10)}, {}),
    "factors": ({"factors": 2 * ARRAYS["factors"]}, {}),
    "decay": ({"frame_factors": np.linspace(1, 0.5, 10)}, {}),
    "background": ({"background": np.ones((30, 24, 10))}, {}),
    "mirrored lines": ({key: ARRAYS[key][:, ::-1] for key in ("lor_start", "lor_end")}, {}),
    "the view axis": ({"view_axis": 1}, {}),
    "psf": ({}, {"psf": 1.0}),
    "seed": ({}, {"seed": 1}),
    "mask": ({}, {"mask": np.ones((24, 24))}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_input_or_settings_reuse_nothing(batches, tmp_path, change):
    (arrays, settings), options = CHANGES[change], OPTIONS | {"iterations": 1}
    pb.reconstruct(scan_from_arrays(ARRAYS), checkpoint=tmp_path, **options)
    pb.reconstruct(scan_from_arrays(ARRAYS | arrays), checkpoint=tmp_path, **options | settings)
    assert sum(map(len, batches)) == 4 * len(FRAMES)


def test_after_a_full_disk_the_same_command_goes_on(pgdk, frame_by_frame, tmp_path, monkeypatch):
    command = "reconstruct", write_archive(tmp_path / "scan.npz"), "-o", tmp_path / "out", "--rounds", 2
    write_npz = checkpoint.write_npz

    def until_full(path, *arguments, **options):
        if path.name == "checkpoint-kem-2.npz":
            raise OSError(errno.ENOSPC, "No space left on device", str(path))
        write_npz(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_npz", until_full)
        done = pgdk(*command)
    assert done.code == 1 and "No space left" in done.err and not (tmp_path / "out").exists()
    assert pgdk(*command).code == 0 and len(frame_by_frame) == 2 * len(FRAMES) + 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "scan.npz"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_a_process_that_was_stopped_resumes_to_the_same_image(pgdk, batches, tmp_path, how):
    scan = write_archive(tmp_path / "scan.npz")
    words = "reconstruct", scan, "-o", tmp_path / "out", "--rounds", 2, "--iterations", 300
    script = (
        "import signal; signal.signal(2, signal.default_int_handler); from pgdk_bridge.cli.main import main; main()"
    )
    with subprocess.Popen([sys.executable, "-c", script, *map(str, words)], stderr=subprocess.PIPE) as process:
        while not (tmp_path / "out.checkpoint/checkpoint-kernel.npz").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(getattr(signal, how))
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode != 0 and not (tmp_path / "out").exists()
    assert pgdk(*words).code == 0 and sum(map(len, batches)) <= len(FRAMES)
    expected = pb.reconstruct(pb.load(scan), rounds=2, iterations=300).image
    np.testing.assert_array_equal(nib.load(tmp_path / "out/pet.nii.gz").get_fdata(), expected)


def test_a_plain_executor(job):
    scan, options, image = job
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_array_equal(pb.reconstruct(scan, executor=executor, **options).image, image)


@pytest.mark.skipif(sys.platform == "win32", reason="cannot fork")
def test_a_pool_of_processes_must_spawn_them():
    scan, options = scan_from_arrays(ARRAYS), OPTIONS | {"iterations": 2}
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.raises(pb.InputError, match="spawn"),
    ):
        pb.reconstruct(scan, executor=pool, **options)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(*(pb.reconstruct(scan, executor=e, **options).image for e in (pool, None)))


def test_other_files_in_a_checkpoint_folder_stay(tmp_path):
    theirs = [tmp_path / name for name in ("checkpoint_epoch10.npz", "checkpoint-best.npz", "checkpoint.npz")]
    for path in theirs:
        np.savez(path, weights=1)
    with pytest.raises(pb.InputError, match="another program's file"):
        pb.reconstruct(scan_from_arrays(ARRAYS), method="osem", iterations=1, checkpoint=tmp_path)
    theirs.pop().unlink()
    pb.reconstruct(scan_from_arrays(ARRAYS), method="osem", iterations=1, checkpoint=tmp_path)
    assert all(path.exists() for path in theirs)


def test_weights_that_do_not_fit_are_not_stored():
    scan, options = scan_from_arrays(archive(48)), {"method": "osem", "iterations": 1}
    lean = pb.reconstruct(scan, memory=4e8 + 0.9 * scan.stored_bytes(), **options).image
    assert scan.projector._stored is None
    np.testing.assert_allclose(lean, pb.reconstruct(scan, **options).image, atol=1e-3 * lean.max())


def test_a_stage_of_any_name_does_not_survive_a_change_of_input(tmp_path):
    sensitivity, images = np.ones((2, 2)), np.zeros((2, 2, 1))
    first = checkpoint.Checkpoint(tmp_path)
    first.claim("one input", sensitivity)
    first.keep_frames("a new stage", [0], images + 7)
    same = checkpoint.Checkpoint(tmp_path)
    same.claim("one input", sensitivity)
    assert same.restore_frame("a new stage", 0, images) and (images == 7).all()
    other = checkpoint.Checkpoint(tmp_path)
    other.claim("another input", sensitivity)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    first.keep_frames("a new stage", [0], images)  # the first run is still going
    assert not other.restore_frame("a new stage", 0, images)
