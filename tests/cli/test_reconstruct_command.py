import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import yaml
from small_scans import FRAMES, archive, two_tissues, write_archive

import pgdk_bridge as pb
from pgdk_bridge.cli.main import build_app
from pgdk_bridge.operators.providers import best_provider
from pgdk_bridge.workflow.demo import run_demo
from pgdk_bridge.workflow.result_folder import RESULT_FILES

QUICK = "--rounds", 2, "--iterations", 3


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def test_the_result_folder_and_the_run_that_its_yaml_repeats(pgdk, tmp_path):
    scan, out = write_archive(tmp_path / "scan.npz", units="kBq/mL", origin=[-8.924, -8.924, 0]), tmp_path / "out"
    assert pgdk("reconstruct", scan, "-o", out, "--psf", 1.5, "--seed", 3, *QUICK).code == 0
    assert sorted(path.name for path in tmp_path.rglob("*")) == sorted(["scan.npz", "out", *RESULT_FILES])
    result = pb.reconstruct(pb.load(scan), psf=1.5, seed=3, rounds=2, iterations=3)
    np.testing.assert_array_equal(voxels(out / "pet.nii.gz"), result.image)
    np.testing.assert_array_equal(voxels(out / "osem.nii.gz"), result.osem)
    np.testing.assert_allclose(nib.load(out / "pet.nii.gz").affine[0], [0.776, 0, 0, -8.924], rtol=1e-6)
    sidecar, run = json.loads((out / "pet.json").read_text()), yaml.safe_load((out / "run.yaml").read_text())
    assert (sidecar["FrameDuration"], sidecar["Units"]) == (FRAMES.duration.tolist(), "kBq/mL")
    assert (run["provider"], run["neighbours"], run["seed"]) == (best_provider().name, 40, 3)

    assert pgdk("reconstruct", out / "run.yaml", "-o", tmp_path / "again").code == 0
    np.testing.assert_array_equal(voxels(tmp_path / "again/pet.nii.gz"), result.image)
    assert pgdk("reconstruct", out / "run.yaml", "-o", tmp_path / "paper", "--preset", "paper", *QUICK).code == 0
    paper = yaml.safe_load((tmp_path / "paper/run.yaml").read_text())
    assert (paper["refine"], paper["reference"], paper["psf"]) == (False, "kem", 1.5)
    reuse = "--kernel", out / "kernel.npz", "--psf", 1.5, "--iterations", 3
    assert pgdk("reconstruct", scan, "-o", tmp_path / "reused", *reuse).code == 0
    np.testing.assert_array_equal(voxels(tmp_path / "reused/pet.nii.gz"), result.image)


def test_a_result_is_replaced_only_when_asked_and_other_files_stay(pgdk, tmp_path):
    command = "reconstruct", write_archive(tmp_path / "scan.npz"), "-o", tmp_path
    assert pgdk(*command, *QUICK).code == 0
    first = (tmp_path / "pet.nii.gz").read_bytes()
    refused = pgdk(*command, "--method", "osem")
    assert refused.code == 2 and "--overwrite" in refused.err and (tmp_path / "pet.nii.gz").read_bytes() == first
    assert pgdk(*command, "--method", "osem", "--overwrite").code == 0
    assert (tmp_path / "scan.npz").exists() and not (tmp_path / "kernel.npz").exists()


def test_other_frames_and_another_grid(pgdk, tmp_path):
    grid = "--shape", 12, 12, 1, "--voxel-size", 1.552, 1.552, 0.776
    options = "--method", "osem", "--frames", "1x40,2x120", *grid
    assert pgdk("reconstruct", write_archive(tmp_path / "scan.npz"), "-o", tmp_path / "out", *options).code == 0
    means = two_tissues((24, 24)).mean((0, 1))
    expected = [means[:4].mean(), means[4:8].mean(), means[8:].mean()]
    np.testing.assert_allclose(voxels(tmp_path / "out/pet.nii.gz").mean((0, 1, 2)), expected, rtol=0.04)


COUNTS = archive()["counts"].astype(float)
BAD = {
    "frames first": ({"counts": np.moveaxis(COUNTS, -1, 0)}, (), "move the frames to the last axis"),
    "NaN": ({"counts": np.where(COUNTS > 90, np.nan, COUNTS)}, (), "NaN"),
    "negative": ({"counts": COUNTS - 1}, (), "negative"),
    "no counts": ({"counts": 0 * COUNTS}, (), "nothing to reconstruct"),
    "two frames": ({"counts": COUNTS * (np.arange(10) < 2)}, (), "at least 3 frames"),
    "a missing key": ({"lor_end": None}, (), "needs lor_end"),
    "an unknown key": ({"backgrund": COUNTS}, (), "backgrund"),
    "a later format": ({"format_version": 2}, (), "upgrade"),
    "overlapping frames": ({"frame_duration": FRAMES.end}, (), "overlap"),
    "a grid beside the lines": ({"origin": [500.0, 500, 500]}, (), "no line passes"),
    "an even window": ({}, ("--window", 10), "must be odd"),
    "an unknown method": ({}, ("--method", "fbp"), "itepgdk"),
    "too many subsets": ({}, ("--subsets", 500), "at most 30"),
    "too little memory": ({}, ("--memory", "100MB"), "needs about"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_one_message_and_writes_nothing(pgdk, tmp_path, case):
    changes, flags, cause = BAD[case]
    np.savez(tmp_path / "scan.npz", **{key: value for key, value in (archive() | changes).items() if value is not None})
    done = pgdk("reconstruct", tmp_path / "scan.npz", "-o", tmp_path / "out", *flags)
    assert done.code == 2 and done.err.count("error: ") == 1 and cause in done.err.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npz"]


def test_the_demo_beats_osem_and_draws_it(tmp_path):
    errors = run_demo(tmp_path, overwrite=False, size=64)
    assert errors["itePGDK"]["10 s frames"] < errors["OSEM"]["10 s frames"] - 4
    assert (tmp_path / "demo.png").read_bytes()[:4] == b"\x89PNG"


def commands(command, words=()):
    yield words
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*words, name))


def test_every_help_has_an_example(pgdk):
    from typer.main import get_command

    for words in commands(get_command(build_app())):
        assert "Example: " + " ".join(("pgdk", *words)) in " ".join(pgdk(*words, "--help").out.split()), words


def test_the_import_and_the_help_load_no_extra():
    script = """
import sys, pgdk_bridge
assert not {"numba", "numpy"} & set(sys.modules)
from pgdk_bridge.cli.main import main
try:
    main(["reconstruct", "--help"])
except SystemExit:
    sys.exit(" ".join({"torch", "distributed", "rattler", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "--psf" in done.stdout, done.stderr
