"""The option `guide`, from a file to a result folder."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from small_scans import with_noise

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.simulate.brain import brain_phantom
from pgdk_bridge.simulate.scan import simulate_archive
from pgdk_bridge.workflow.guide import read_guide

BRAIN = brain_phantom(48)
ARRAYS = simulate_archive(BRAIN.activity[..., 7::3], pb.Frames.parse("5x300"), counts=2e6)
SCAN = scan_from_arrays(ARRAYS)
TRUTH = BRAIN.activity[:, :, None, 7::3]
QUICK = {"iterations": 15, "rounds": 3, "psf": 1.5}


def mr_image(shift=0.0):
    """Twice as fine as the PET, with x reversed, and `shift` mm too far along x."""
    to_pet_voxels = [[-0.5, 0, 0, 47.25 + shift / 0.776], [0, 0.5, 0, -0.25], [0, 0, 1, 0], [0, 0, 0, 1]]
    return nib.Nifti1Image(brain_phantom(96).mr[::-1, :, None], SCAN.grid.affine @ to_pet_voxels)


def error_db(image, truth=TRUTH):
    return 10 * np.log10(np.square(image - truth).sum() / np.square(truth).sum())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", **ARRAYS)
    nib.save(mr_image(), "t1.nii.gz")
    return tmp_path


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def test_a_fine_oblique_guide_is_averaged_onto_the_grid():
    grid = pb.Grid((8, 8, 8), 3.0)
    affine = np.array([[0, 1, 0, -9.5], [-1, 0, 0, 19.5], [0, 0, 1, -19.5], [0, 0, 0, 1]])
    voxels = np.moveaxis(np.indices((40, 40, 40)), 0, -1)
    stripes = 5 * (-1) ** voxels[..., 0]
    values = nib.affines.apply_affine(affine, voxels) @ [1, 2, 3] + stripes
    values[20, 20, 20] = np.nan
    placed = read_guide(nib.Nifti1Image(values, affine), "4,0,0", grid.shape, grid).values
    expected = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1)) @ [1, 2, 3] - 4
    assert np.isnan(placed[:2]).all()
    np.testing.assert_allclose(placed[2:], expected[2:], atol=0.9)


def test_the_command_gains_and_records(folder, pgdk):
    done = pgdk("reconstruct", "scan.npz", "--guide", "t1.nii.gz", "--psf", 1.5, "--rounds", 3, "-o", "out")
    assert done.code == 0 and "guide" not in done.err
    image = pb.load("out/pet.nii.gz")
    assert error_db(image.data) < error_db(pb.reconstruct(SCAN, psf=1.5, rounds=3).image) - 1
    run = yaml.safe_load(Path("out/run.yaml").read_text())
    assert run["guide"] == "../t1.nii.gz" and len(run["sha256"]["guide"]) == 64
    assert run["record"]["guide"]["offset_mm"] < 0.2
    assert image.sidecar["AnatomicalGuide"]["Strength"] == 1
    assert re.search(r'OK</td><th><a href="#guide">', Path("out/report.html").read_text())


def test_a_guide_that_is_off_is_moved_and_its_transform_is_saved(folder, no_pictures, pgdk):
    found = pb.reconstruct(SCAN, guide=mr_image(shift=1.5), **QUICK)
    assert found.guide.strength == 1 and error_db(found.image) < error_db(pb.reconstruct(SCAN, **QUICK).image) - 0.5
    np.testing.assert_array_equal(pb.reconstruct(SCAN, **found.settings).image, found.image)
    found.save("out")
    saved = np.loadtxt("out/guide_transform.txt")
    np.testing.assert_allclose(saved[:3, 3], [-1.5, 0, 0], atol=0.15)
    np.testing.assert_allclose(pb.load("out/pet.nii.gz").sidecar["AnatomicalGuide"]["Transform"], saved, atol=1e-8)

    given = pb.reconstruct(SCAN, guide=mr_image(shift=1.5), guide_transform="out/guide_transform.txt", **QUICK)
    assert given.guide.moved_by is None and error_db(given.image) == pytest.approx(error_db(found.image), abs=0.3)
    # What is found comes on top of what is given.
    both = pb.reconstruct(SCAN, guide=mr_image(shift=1.5), guide_transform="0,1,0,0,0,3", **QUICK)
    np.testing.assert_allclose(both.guide.transform, saved, atol=0.15)


def test_denoise_saves_the_transform_only_while_it_holds(folder, no_pictures, pgdk):
    nib.save(nib.Nifti1Image(with_noise(TRUTH), SCAN.grid.affine), "pet.nii.gz")
    nib.save(mr_image(shift=2), "off.nii.gz")
    flags = ["-o", "out.nii.gz", "--overwrite", "--guide"]
    assert "The guide was moved by 2." in pgdk("denoise", "pet.nii.gz", *flags, "off.nii.gz").out
    np.testing.assert_allclose(np.loadtxt("out_guide_transform.txt")[:3, 3], [-2, 0, 0], atol=0.15)
    assert pgdk("denoise", "pet.nii.gz", *flags, "t1.nii.gz").code == 0
    assert not Path("out_guide_transform.txt").exists()


def test_a_guide_that_was_an_array_is_saved_for_the_repeat(folder, no_pictures, pgdk):
    result = pb.reconstruct(pb.load("scan.npz"), guide=np.roll(BRAIN.mr, 2, 1), guide_transform=[0, -1.552, 0], **QUICK)
    assert result.record["guide"]["strength"] == 1
    result.save("first")
    assert pgdk("reconstruct", "first/run.yaml", "-o", "second").code == 0
    np.testing.assert_allclose(pb.load("second/pet.nii.gz").data, result.image, rtol=1e-4, atol=1e-7)


def test_a_checkpoint_of_another_guide_is_not_used(tmp_path):
    first = pb.reconstruct(SCAN, guide=BRAIN.mr, checkpoint=tmp_path, **QUICK)
    second = pb.reconstruct(SCAN, guide=BRAIN.mr**2, checkpoint=tmp_path, **QUICK)
    assert np.abs(second.image - first.image).max() > 0.01 * first.image.max()


def test_a_static_scan_and_its_replicates():
    static = SCAN.merged([np.arange(5)])
    truth = TRUTH.mean(-1, keepdims=True)
    result = pb.reconstruct(static, guide=BRAIN.mr, psf=1.5, replicates=2, hold_out=0)
    assert max(map(error_db, [result.image, *result.replicates], [truth] * 3)) < error_db(result.osem, truth) - 2
    lesion = BRAIN.tissues["lesion"]
    assert result.image[lesion].mean() > 0.93 * result.osem[lesion].mean()


@pytest.mark.parametrize("frames", [slice(None), slice(4, 5)], ids=["dynamic", "static"])
def test_denoise(folder, no_pictures, pgdk, frames):
    truth = TRUTH[..., frames]
    noisy = with_noise(truth)
    nib.save(nib.Nifti1Image(noisy, SCAN.grid.affine), "pet.nii.gz")
    done = pgdk("denoise", "pet.nii.gz", "--guide", "t1.nii.gz", "-o", "out.nii.gz")
    assert done.code == 0 and "guide" not in done.err
    denoised = pb.load("out.nii.gz")
    assert error_db(denoised.data, truth) < error_db(noisy, truth) - 3
    assert denoised.sidecar["AnatomicalGuide"]["Strength"] == 1
    assert 'id="guide"' in Path("out_report.html").read_text()
    assert pgdk("denoise", "pet.nii.gz", "--guide", "t1.nii.gz", "-o", "t1.nii.gz", "--overwrite").code != 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"guide": mr_image(shift=100)}, r"misses the body.*own centre is at \(100, 0, 0\)"),
        ({"guide": np.pad(np.ones((2, 2)), (0, 46))}, "misses the body"),
        ({"guide": BRAIN.mr[1:]}, "must have the image's shape"),
        ({"guide": "absent.nii"}, "absent.nii"),
        ({"guide": nib.Nifti1Image(TRUTH, np.eye(4))}, "one volume, found 5"),
        ({"guide_transform": "1,2,3"}, "there is none"),
        ({"guide": BRAIN.mr, "guide_transform": np.diag([2, 2, 2, 1])}, "guide_transform: .*scales"),
    ],
)
def test_refusals_come_before_the_frames_are_reconstructed(options, cause, monkeypatch):
    monkeypatch.delattr("pgdk_bridge.recon.execution.engine.Engine.images")
    with pytest.raises(pb.InputError, match=cause):
        pb.reconstruct(SCAN, **options)
