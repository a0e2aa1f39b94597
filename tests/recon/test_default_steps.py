"""The default's own steps in a whole job, and the options that turn them off."""

import json
import re

import nibabel as nib
import numpy as np
import pytest
from small_scans import archive

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.scanners.common.resolution import resolution_of_crystals
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import simulate_scan

WITHOUT_STEPS = {"refine": False, "temporal": False, "follow_voxel_size": False}


def test_a_burst_is_kept_and_a_kernel_that_erases_it_is_caught():
    mouse = mouse_phantom(56)
    x, y = np.indices((56, 56))
    spot = np.hypot(x - 28, y - 8) < 2.6
    activity = mouse.activity.copy()
    activity[spot, 27:29] *= 2
    scan = simulate_scan(activity, mouse.frames, counts=1e7)

    def change(image):
        curve, unchanged = image[:, :, 0][spot].mean(0), mouse.activity[spot].mean(0)
        return curve[27:29].sum() / unchanged[27:29].sum() / (curve[29:].sum() / unchanged[29:].sum()) - 1

    result = pb.reconstruct(scan, psf=1.5)
    assert change(result.image) > 0.9 * change(result.osem)
    # This kernel also leaks the blood's peak into the tissue beside the heart, which may draw a warning of its own.
    with pytest.warns(pb.InputWarning, match="disagrees with the data"):
        plain = pb.reconstruct(scan, psf=1.5, **WITHOUT_STEPS)
    assert change(plain.image) < 0.8 * change(plain.osem)
    assert any(spot[place.voxel[:2]] for place in plain.agreement.significant)
    assert re.search("disagrees with the data .* in frames 27 to 28: OSEM is .* higher", str(plain.record["warnings"]))


def test_the_filter_is_apart_from_the_kernel_and_is_recorded():
    scan = scan_from_arrays(archive())
    with_step, without = (pb.reconstruct(scan, rounds=2, temporal=temporal) for temporal in (None, False))
    assert (with_step.kernel.to_scipy() != without.kernel.to_scipy()).nnz == 0
    assert not np.array_equal(with_step.image, without.image)
    assert with_step.sidecar["TemporalComponents"] >= 1 and without.sidecar["TemporalDenoising"] == "none"
    np.testing.assert_array_equal(pb.reconstruct(scan, kernel=with_step.kernel, temporal=False).image, without.image)


def test_the_papers_preset_has_none_of_the_steps():
    settings = pb.reconstruct(scan_from_arrays(archive()), preset="paper", rounds=1, iterations=1).settings
    assert WITHOUT_STEPS.items() <= settings.items()


def test_an_option_that_the_method_does_not_read_and_an_absurd_psf():
    scan = scan_from_arrays(archive())
    with pytest.warns(pb.InputWarning, match="osem does not read neighbours, rounds"):
        pb.reconstruct(scan, method="osem", iterations=1, rounds=3, neighbours=5)
    with pytest.raises(pb.InputError, match=r"psf is 1e\+09 mm"):
        pb.reconstruct(scan, psf=1e9)


def test_denoise_leaves_no_hole_and_writes_its_report_and_settings(pgdk, shared, tmp_path):
    given = shared / "data/faults/hot_spot/pet.nii.gz"
    assert pgdk("denoise", given, "-o", tmp_path / "out.nii.gz").code == 0
    before, after = (nib.load(path).get_fdata()[24, 15, 0, -1] for path in (given, tmp_path / "out.nii.gz"))
    assert after == pytest.approx(before, rel=0.2)
    assert "Agreement with the data" in (tmp_path / "out_report.html").read_text("utf-8")
    done = json.loads((tmp_path / "out.json").read_text("utf-8"))["Denoising"]
    assert done["Version"] == pb.__version__ and done["Settings"]["rounds"] == 3


def test_a_denoised_image_no_longer_claims_plain_osem(pgdk, tmp_path):
    pb.reconstruct(scan_from_arrays(archive()), method="osem", iterations=3).save(tmp_path / "osem")
    assert pgdk("denoise", tmp_path / "osem/pet.nii.gz", "-o", tmp_path / "out.nii", "--rounds", 1).code == 0
    assert json.loads((tmp_path / "out.json").read_text())["ReconMethodName"] == "OSEM, then denoised by itePGDK"


def test_the_scanners_resolution_is_modelled_unless_another_is_given():
    scan = scan_from_arrays(archive())
    quick = {"method": "osem", "iterations": 2}
    unknown = pb.reconstruct(scan, **quick)
    assert unknown.settings["psf"] == 0 and "give the scanner's FWHM" in unknown.record["resolution_model"]
    stated = pb.reconstruct(scan, psf=1.5, **quick)
    scan.resolution = 2.1  # (2.1 / 1.25)^2 = 1.5^2 + 0.776^2
    known = pb.reconstruct(scan, **quick)
    np.testing.assert_array_equal(known.image, stated.image)
    assert "1.5 mm FWHM, from the scanner's resolution of 2.1" in known.record["resolution_model"]
    np.testing.assert_array_equal(pb.reconstruct(scan, psf=0, **quick).image, unknown.image)
    assert pb.reconstruct(scan, preset="paper", **quick).settings["psf"] == 0


@pytest.mark.parametrize(("pitch", "diameter", "measured"), [(1.59, 161, 1.6), (4.1, 656, 4.3)], ids=["Inveon", "mMR"])
def test_a_derived_resolution_is_somewhat_finer_than_the_measured_one(pitch, diameter, measured):
    angles, planes = np.meshgrid(np.arange(0, 2 * np.pi - 0.01, 2 * pitch / diameter), np.arange(8) * pitch)
    centres = np.stack([diameter / 2 * np.cos(angles), diameter / 2 * np.sin(angles), planes], -1).reshape(-1, 3)
    assert 0.7 * measured < resolution_of_crystals(centres) < measured
