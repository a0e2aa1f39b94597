"""Nothing is lost or mixed up: the lock, what --overwrite replaces, BIDS subjects, and the inputs' hashes."""

import hashlib
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import yaml
from small_scans import FRAMES, archive, two_tissues, write_archive

import pgdk_bridge as pb
from pgdk_bridge.core.outputs import locked
from pgdk_bridge.report import page
from pgdk_bridge.simulate import scan as simulation
from pgdk_bridge.workflow.provenance import input_hashes
from pgdk_bridge.workflow.study_file import read_study

OSEM = "--method", "osem", "--iterations", 1
KERNEL = "--method", "kernel", "--iterations", 1
FACTS = {
    **dict.fromkeys(["Manufacturer", "ManufacturersModelName", "TracerName", "AttenuationCorrection"], "none"),
    **dict.fromkeys(["InjectedRadioactivity", "ScanStart", "InjectionStart", "ImageDecayCorrectionTime"], 0),
    "TracerRadionuclide": "F18",
    "ModeOfAdministration": "bolus",
    "InjectedRadioactivityUnits": "MBq",
    "TimeZero": "09:00:00",
    "ImageDecayCorrected": True,
    "AcquisitionMode": "v1.list",
}


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    monkeypatch.setattr(page, "report_page", lambda result, study: str(study))


@pytest.fixture
def scan(tmp_path):
    return write_archive(tmp_path / "scan.npz")


@pytest.fixture
def bids(pgdk, tmp_path):
    def reconstruct(subject, *flags, counts=4e5):
        raw = write_archive(tmp_path / f"{subject}.npz", counts=counts)
        facts = ",".join(f"{key}={value}" for key, value in FACTS.items())
        options = "--bids", "--bids-facts", facts, "--subject", subject
        return pgdk("reconstruct", raw, "-o", tmp_path / "set", *OSEM, *options, *flags)

    return reconstruct


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def record(folder):
    return yaml.safe_load((folder / "run.yaml").read_text("utf-8"))


@contextmanager
def locked_by_another_run(*outputs):
    with ThreadPoolExecutor(1) as thread:
        locks = ExitStack()
        for output in outputs:
            thread.submit(locks.enter_context, locked(output)).result()
        try:
            yield
        finally:
            thread.submit(locks.close).result()


def test_a_second_run_with_the_same_output_is_refused_and_touches_nothing(pgdk, scan, tmp_path):
    with locked_by_another_run(tmp_path / "out"):
        before = contents(tmp_path)
        done = pgdk("reconstruct", scan, "-o", tmp_path / "out", *OSEM, "--overwrite")
        assert done.code == 2 and "another run is writing" in done.err and contents(tmp_path) == before
        with pytest.raises(pb.InputError, match="another run"):
            pb.reconstruct(pb.load(scan), method="osem", iterations=1).save(tmp_path / "out")


@pytest.mark.parametrize("name", ["pet.json", "pet.nii.gz", "kernel.npz", "report.html", "run.yaml"])
def test_overwrite_spares_a_file_that_is_no_earlier_result(pgdk, scan, tmp_path, name):
    (tmp_path / name).write_text("input: scan.npz\n")
    before = contents(tmp_path)
    done = pgdk("reconstruct", scan, "-o", tmp_path, *KERNEL, "--overwrite")
    assert done.code == 2 and name in done.err and contents(tmp_path) == before


def test_overwrite_spares_inputs_and_shared_sidecars(pgdk, scan, tmp_path):
    out = tmp_path / "out"
    again = "reconstruct", scan, "-o", out, "--overwrite"
    assert pgdk(*again, *KERNEL).code == 0
    kernel = (out / "kernel.npz").stat()
    assert "is an input" in pgdk(*again, *OSEM, "--frames", out / "pet.json").err
    assert pgdk(*again, "--kernel", out / "kernel.npz", "--iterations", 1).code == 0
    assert (out / "kernel.npz").stat().st_ino == kernel.st_ino
    assert pgdk(*again, *OSEM).code == 0 and not (out / "kernel.npz").exists()
    shutil.copy(scan, out / "kernel.npz")
    assert pgdk(*again, *OSEM).code == 0 and (out / "kernel.npz").read_bytes() == scan.read_bytes()
    (out / "pet.nii").touch()
    assert "sidecar of pet.nii" in pgdk(*again, *OSEM).err


# After so few updates the kernel still blurs, and the check rightly says so.
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")
def test_a_run_is_repeated_in_its_own_folder_with_the_mask_that_lies_there(pgdk, scan, tmp_path):
    out = tmp_path / "out"
    result = pb.reconstruct(pb.load(scan), method="kernel", iterations=1, mask=np.ones((24, 24)))
    result.save(out)
    result.save(out, overwrite=True)
    for _ in range(2):
        assert pgdk("reconstruct", out / "run.yaml", "-o", out, "--overwrite").code == 0
    np.testing.assert_array_equal(pb.load(out / "pet.nii.gz").data, result.image)


def test_an_edited_list_of_files_removes_nothing_else(pgdk, scan, tmp_path):
    out = tmp_path / "out"
    pgdk("reconstruct", scan, "-o", out, *OSEM)
    (out / "notes.txt").touch()
    (tmp_path / "outside.txt").touch()
    run = record(out)
    (out / "run.yaml").write_text(yaml.safe_dump(run | {"files": [*run["files"], "notes.txt", "../outside.txt"]}))
    assert pgdk("reconstruct", scan, "-o", out, *OSEM, "--overwrite").code == 0
    assert (out / "notes.txt").exists() and (tmp_path / "outside.txt").exists()


def test_a_record_that_lists_no_files_has_none_replaced(pgdk, scan, tmp_path):
    out = tmp_path / "out"
    pgdk("reconstruct", scan, "-o", out, *OSEM)
    (out / "run.yaml").write_text(yaml.safe_dump({key: value for key, value in record(out).items() if key != "files"}))
    before = contents(out)
    assert "no earlier result" in pgdk("reconstruct", scan, "-o", out, *OSEM, "--overwrite").err
    assert contents(out) == before


def test_simulate_does_not_replace_a_measured_scan(pgdk, scan, tmp_path):
    assert "no earlier result" in pgdk("simulate", "-o", tmp_path, "--overwrite").err
    (tmp_path / "mouse.lst").touch()
    assert "no earlier result" in pgdk("simulate", "--inveon", "mouse", "-o", tmp_path, "--overwrite").err


def test_a_second_subject_is_added_and_each_replaces_only_its_own(pgdk, bids, tmp_path):
    root = tmp_path / "set"
    second = root / "derivatives/pgdk-bridge/sub-b"
    assert bids("a").code == 0
    of_first = contents(root)
    assert bids("b", counts=2e5).code == 0
    assert "--overwrite" in bids("b").err
    assert bids("b", "--overwrite", counts=1e5).code == 0
    assert of_first.items() <= contents(root).items()
    image = pb.load(root / "sub-b/pet/sub-b_pet.nii.gz").data
    np.testing.assert_array_equal(image, pb.load(second / "pet.nii.gz").data)

    of_second = contents(second)
    assert bids("a", "--overwrite", "--seed", 7).code == 0
    assert record(second.with_name("sub-a"))["seed"] == 7 and contents(second) == of_second
    assert {path.name for path in root.iterdir()} == {"dataset_description.json", "derivatives", "sub-a", "sub-b"}

    assert pgdk("reconstruct", second / "run.yaml", "-o", tmp_path / "again").code == 0
    repeated = pb.load(tmp_path / "again/sub-b/pet/sub-b_pet.nii.gz")
    np.testing.assert_array_equal(repeated.data, image)
    assert repeated.sidecar["AcquisitionMode"] == FACTS["AcquisitionMode"]
    assert pgdk("reconstruct", second / "run.yaml", "-o", tmp_path / "plain", "--no-bids").code == 0
    assert not list(root.rglob("*checkpoint*")) and not list(tmp_path.rglob("*lock"))


def test_subjects_run_side_by_side_but_one_subject_only_once(bids, tmp_path):
    with locked_by_another_run(tmp_path / "set/sub-a/pet", tmp_path / "set"):
        assert "another run" in bids("a").err
        assert bids("b").code == 0
    assert not (tmp_path / "set/run.yaml").exists()


def test_a_scanners_image_in_the_dataset_is_not_replaced(bids, tmp_path):
    folder = tmp_path / "set/sub-a/pet"
    folder.mkdir(parents=True)
    (folder / "sub-a_pet.nii.gz").write_bytes(b"the scanner's")
    (folder / "sub-a_pet.json").write_text(json.dumps({"ReconMethodParameterLabels": ["subsets", "iterations"]}))
    assert "no earlier result" in bids("a", "--overwrite").err
    assert (folder / "sub-a_pet.nii.gz").read_bytes() == b"the scanner's"


def test_a_repeat_names_the_input_that_has_changed(pgdk, scan, tmp_path):
    timing = tmp_path / "timing.json"
    timing.write_text(json.dumps({"FrameTimesStart": [0, 40], "FrameDuration": [40, 240]}))
    pgdk("reconstruct", scan, "-o", tmp_path / "out", *OSEM, "--frames", timing)
    hashes = {
        name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in (("input", scan), ("frames", timing))
    }
    assert record(tmp_path / "out")["sha256"] == hashes
    repeat = "reconstruct", tmp_path / "out/run.yaml", "-o", tmp_path / "again", "--overwrite"
    assert "changed" not in pgdk(*repeat).err

    other = tmp_path / "other.json"
    other.write_text(json.dumps({"FrameTimesStart": [0], "FrameDuration": [280]}))
    write_archive(scan, counts=archive(counts=3e5)["counts"].sum())
    done = pgdk(*repeat, "--frames", other)
    (warning,) = record(tmp_path / "again")["record"]["warnings"]
    assert done.code == 0 and "scan.npz (input) has changed" in warning and warning in done.err


def test_a_folder_of_poses_is_hashed_and_found_again_from_the_record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("poses/MAT_0000", "auto/MAT_0000", "out/run.yaml"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("input: ../scan.npz\nmotion: ../poses\n")
    before = input_hashes({"motion": "poses"})
    (tmp_path / "poses/MAT_0000").write_text("other")
    assert before["motion"] != input_hashes({"motion": "poses"})["motion"] and not input_hashes({"motion": "auto"})
    assert read_study(tmp_path / "out/run.yaml").options["motion"].samefile("poses")


def test_a_projection_just_below_zero_is_simulated_as_zero(monkeypatch):
    project = simulation._projector(24)
    monkeypatch.setattr(simulation, "_projector", lambda _size: lambda image: project(image) - np.float32(7e-10))
    activity = np.pad(two_tissues((8, 8)), ((8, 8), (8, 8), (0, 0)))
    counts = simulation.simulate_archive(activity, FRAMES, counts=1e5)["counts"]
    assert not counts[:, 0].any() and counts.sum() == pytest.approx(1e5, rel=0.02)


FORK = """
import os, sys
import pgdk_bridge as pb

def in_a_child():
    if os.fork() == 0:
        try:
            pb.reconstruct(pb.load(sys.argv[1]), method="osem", iterations=1)
            print("done", flush=True)
        except pb.InputError as error:
            print(error, flush=True)
        os._exit(0)
    assert os.wait()[1] == 0

from pgdk_bridge.workflow import reconstruct
in_a_child()
pb.reconstruct(pb.load(sys.argv[1]), method="osem", iterations=1)
import numba
print(numba.threading_layer(), flush=True)
in_a_child()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP ends a forked process")
def test_a_forked_child_works_or_is_told_why_not(scan):
    done = subprocess.run([sys.executable, "-c", FORK, scan], capture_output=True, text=True, check=True, timeout=300)
    before, layer, after = done.stdout.splitlines()
    assert before == "done"
    assert "spawn" in after if layer == "omp" else after == "done"
