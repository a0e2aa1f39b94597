"""The files that a release wrote keep opening whole, and its run can be repeated."""

import json

import nibabel
import numpy as np
import pytest
import scipy.sparse
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import pgdk_bridge as pb


@pytest.fixture
def releases(shared):
    folders = [folder for folder in sorted((shared / "data/released").iterdir()) if folder.is_dir()]
    assert folders
    return folders


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def check_scan(path):
    scan = pb.load(path)
    with np.load(path) as file:
        stored = dict(file)
    assert_array_equal(scan.counts, stored.pop("counts"))
    assert_array_equal(scan.factors, stored.pop("factors"))
    assert_array_equal(scan.frames.start, stored.pop("frame_start"))
    assert_array_equal(scan.frames.duration, stored.pop("frame_duration"))
    grid = pb.Grid(tuple(stored.pop("image_shape")), tuple(stored.pop("voxel_size")))
    assert_allclose(scan.grid.affine, grid.affine)
    projector = pb.LineProjector(stored.pop("lor_start"), stored.pop("lor_end"), grid)
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    assert relative_error(scan.projector(image), projector(image)) < 1e-5
    assert not stored, "these arrays are not compared"


def check_kernel(path):
    kernel = pb.Kernel.load(path)
    assert (kernel.to_scipy() != scipy.sparse.load_npz(path)).nnz == 0
    with np.load(path) as stored:
        assert kernel.in_shape == tuple(stored["image_shape"])
        assert kernel.settings == json.loads(str(stored["settings"]))
        assert_array_equal(kernel.affine, stored["affine"])


def check_image(path):
    image = pb.load(path)
    stored = nibabel.load(path)
    assert_array_equal(image.data, stored.get_fdata(dtype=np.float32))
    assert_allclose(image.affine, stored.affine)


def check_sidecar(path):
    image = pb.load(path.with_suffix(".nii.gz"))
    stored = json.loads(path.read_text("utf-8"))
    assert_array_equal(image.frames.start, stored.pop("FrameTimesStart"))
    assert_array_equal(image.frames.duration, stored.pop("FrameDuration"))
    assert {key: image.sidecar[key] for key in stored} == stored


CHECKS = {
    "scan.npz": check_scan,
    "kernel.npz": check_kernel,
    "pet.nii.gz": check_image,
    "osem.nii.gz": check_image,
    "pet.json": check_sidecar,
}


def test_every_released_file_opens_whole(releases):
    for release in releases:
        files = [path for path in release.rglob("*") if path.is_file() and path.name != "run.yaml"]
        assert files
        for path in files:
            assert path.name in CHECKS, f"no check opens {path}"
            CHECKS[path.name](path)


def test_a_released_run_is_repeated_with_its_settings_by_todays_method(releases, pgdk, tmp_path):
    for release in releases:
        first = release / "result"
        again = tmp_path / release.name
        done = pgdk("reconstruct", first / "run.yaml", "-o", again)
        assert done.code == 0, done.err
        then, now = (yaml.safe_load((folder / "run.yaml").read_text("utf-8")) for folder in (first, again))
        (warning,) = (text for text in now["record"]["warnings"] if "release" in text)
        assert f"release {release.name}, and this is {pb.__version__}" in warning and warning in done.err

        stated = then.keys() - {"format_version", "input", "provider", "versions", "record", "adapt", "files"}
        assert set(then.get("files", ())) <= set(now["files"])
        assert {name: now[name] for name in stated} == {name: then[name] for name in stated}
        today = pb.reconstruct(pb.load(release / "scan.npz"), **{key: then[key] for key in stated - {"sha256"}})
        assert_array_equal(pb.load(again / "pet.nii.gz").data, today.image)
        assert today.settings["temporal"]
        assert relative_error(today.osem, pb.load(first / "osem.nii.gz").data) < 0.02
        assert_allclose(today.grid.affine, pb.load(first / "pet.nii.gz").affine)

        assert "release" not in pgdk("reconstruct", again / "run.yaml", "-o", again, "--overwrite").err
