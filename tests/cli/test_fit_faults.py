"""What an image says of itself: counts, clipping, motion, attenuation, the bed's passes and its clock."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from fit_inputs import BINDING, BY_LABEL, LABELS, image, regions, save, table
from kinetic_truth import SLOW_FRAMES, bolus, frame_means
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.io.image import write_nifti

pytestmark = pytest.mark.usefixtures("fit_folder")
BP = {"8": 0, "2": 3, "3": 0.5}
SRTM2 = "fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out", "--overwrite"
PATLAK = "fit", "patlak", "pet.nii", "--atlas", "atlas.nii", "--blood", "blood.tsv", "--t-star", 1500, "-o", "out"
SUVR = "fit", "suv", "pet.nii", *BY_LABEL, "-o", "out"


@pytest.fixture(autouse=True)
def blood(fit_folder):
    times = np.r_[0:180, 180:5401:30]
    table("blood.tsv", "time[s]\tplasma[Bq/mL]", times, bolus(times))


def trapping(frames):
    """Ki is 0.04."""
    return frame_means(frames, lambda t: 0.04 + 0.06 * np.exp(-0.25 * t / 60), step=0.1)


def volume(name):
    return nib.load(f"out/{name}.nii.gz").get_fdata()


@pytest.mark.parametrize("unit", ["CNTS", "PROPCNTS", "Counts", "counts per frame"])
def test_counts_are_divided_by_the_frame_lengths(pgdk, unit):
    write_nifti("pet.nii", image(BINDING * SLOW_FRAMES.duration, Units=unit))
    assert pgdk(*SRTM2).err == ""
    assert regions("bp") == pytest.approx(BP, abs=0.02)


def test_the_curves_decide_where_the_unit_fails(pgdk):
    write_nifti("pet.nii", image(Units="CNTS"))
    assert "taken as rates" in pgdk(*SRTM2).err
    assert regions("bp") == pytest.approx(BP, abs=0.02)
    write_nifti("pet.nii", image(BINDING * SLOW_FRAMES.duration, Units=None))
    done = pgdk(*SRTM2)
    assert done.code == 2 and "give --units counts" in done.err
    assert pgdk(*SRTM2, "--units", "counts").code == 0
    assert regions("bp") == pytest.approx(BP, abs=0.02)


def test_until_counts_from_the_injection(pgdk):
    late = pb.Frames(SLOW_FRAMES.start + 600, SLOW_FRAMES.duration)
    write_nifti("pet.nii", image(frames=late, InjectionStart=600))
    assert "0 (0 to 10 s)" in pgdk(*SRTM2, "--until", 1800, "--skip-frames", 0).out
    fitted = json.loads(Path("out/fit.json").read_text())["frames_from_injection"]
    assert fitted["FrameTimesStart"][-1] + fitted["FrameDuration"][-1] == 1800


def test_a_doubtful_injection_is_asked_for(pgdk):
    write_nifti("pet.nii", image(InjectionStartDoubt="two keys disagree"))
    assert "two keys disagree; give --injection-time" in pgdk(*SRTM2).err
    assert pgdk(*SRTM2, "--injection-time", 0).code == 0


@pytest.mark.parametrize("given", ["table", "reference"])
def test_fitted_curves_are_not_corrected_for_decay_twice(pgdk, given):
    late = pb.Frames(SLOW_FRAMES.start + 600, SLOW_FRAMES.duration)
    decayed = BINDING * (0.5 ** (np.linspace(late.start, late.end, 999) / 1223.4)).mean(axis=0)
    facts = {"ImageDecayCorrected": False, "TracerRadionuclide": "C11", "InjectionStart": 600, "Units": "counts"}
    write_nifti("pet.nii", image(decayed * late.duration, late, **facts))
    pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "first")
    arguments = "pet.nii", "--atlas", "atlas.nii", "--reference", "first/fitted_curves.tsv:8"
    if given == "table":
        arguments = "first/fitted_curves.tsv", "--reference", "8", "--time-unit", "s"
    assert pgdk("fit", "srtm2", *arguments, "-o", "out").err == ""
    assert [regions("bp")[name] for name in "23"] == pytest.approx([3, 0.5], abs=0.02)


@pytest.mark.parametrize("is_denoised", [False, True])
def test_clipped_voxels_and_their_regions_are_flagged(pgdk, is_denoised):
    labels = np.kron(LABELS, np.ones((3, 3, 3), int))
    curves = np.zeros((9, len(SLOW_FRAMES)))
    curves[[8, 2, 3]] = np.outer([0.2, 1, 0.4], trapping(SLOW_FRAMES) / trapping(SLOW_FRAMES).max() * 5e4)
    values = curves[labels] * np.random.default_rng(0).normal(1, 0.05, curves[labels].shape)
    write_nifti("clip.nii", replace(image(), data=np.minimum(values, 32767).astype(np.int16)))
    save("atlas.nii", labels)
    if is_denoised:
        assert "clipped at 32767" in pgdk("denoise", "clip.nii", "-o", "pet.nii", "--motion", "none").err
    assert "clipped at 32767" in pgdk(*PATLAK[:2], "pet.nii" if is_denoised else "clip.nii", *PATLAK[3:]).err
    assert regions("flags") == {"8": 0, "2": 8, "3": 0}
    np.testing.assert_array_equal(volume("flags") >= 8, labels == 2)


def test_a_clipped_input_flags_everything_but_not_outside_a_window(pgdk):
    curves = np.minimum(np.array(BINDING) * [[1.2], [0.1], [0.1]] * 32767 / BINDING[0].max(), 32767)
    write_nifti("pet.nii", image(curves))
    assert "the input has clipped values" in pgdk(*SRTM2, "--k2prime", 0.3).err
    assert all(int(flags) & 8 for flags in regions("flags").values())
    pgdk(*SUVR, "--start", 3000, "--overwrite")
    assert not any(regions("flags").values())


@pytest.mark.parametrize(
    ("facts", "flag"),
    [
        ({"FailedChecks": ["Motion: The body has moved."]}, 16),
        ({"AttenuationCorrection": "None"}, 16),
        ({"CorrectedImage": ["DECY", "NORM"]}, 16),
        ({"AttenuationCorrection": "CT", "MotionCorrection": "Rigid"}, 0),
    ],
)
def test_a_missing_correction_flags_every_result(pgdk, facts, flag):
    write_nifti("pet.nii", image(**facts))
    assert ("flag 16" in pgdk(*SRTM2).err) == bool(flag)
    assert set(regions("flags").values()) == set(volume("flags")[LABELS > 0]) == {flag}


def test_blood_samples_need_an_image_with_attenuation_correction(pgdk):
    write_nifti("pet.nii", image([trapping(SLOW_FRAMES)] * 3, AttenuationCorrection="none"))
    done = pgdk(*PATLAK)
    assert done.code == 2 and "--without-attenuation" in done.err
    assert pgdk(*PATLAK, "--without-attenuation").code == 0
    assert set(regions("flags").values()) == {16}


def sliding(n_planes):
    """The planes differ in level, as partial volume makes them. The lowest of the reference leave at frame 28."""
    data = image().data * np.where(LABELS == 8, [0.7, 1, 1.3], 1).astype(np.float32)[..., None]
    data[:3, :, :n_planes, 28:] = np.nan
    return replace(image(MotionCorrection="Rigid"), data=data)


def test_a_region_stays_whole_where_a_part_is_unseen(pgdk):
    write_nifti("pet.nii", sliding(1))
    done = pgdk(*SRTM2)
    assert done.err == "" and "of which 6 lack a value" in done.out
    assert regions("bp") == pytest.approx(BP, abs=0.02)
    assert regions("voxels_incomplete") == {"8": 6, "2": 0, "3": 0} and not any(regions("flags").values())
    assert np.isnan(volume("bp")[1, 1, 0]) and volume("flags")[1, 1].tolist() == [1, 0, 0]


def test_a_reference_that_is_hardly_seen_is_flagged_or_refused(pgdk):
    nearly = sliding(2)
    nearly.data[1, :, 2, 28:] = np.nan
    write_nifti("pet.nii", nearly)
    assert "under a quarter" in pgdk(*SRTM2).err
    assert set(regions("flags").values()) == {4}
    write_nifti("pet.nii", sliding(3))
    done = pgdk(*SRTM2)
    assert done.code == 2 and "--skip-frames 28,29," in done.err
    assert pgdk(*SUVR, "--start", 900, "--end", 1200, "--overwrite").code == 0
    assert regions("suvr")["2"] == pytest.approx(BINDING[1][24] / BINDING[0][24], rel=1e-4)


def test_a_head_that_slid_gives_the_bp_of_one_that_did_not(pgdk):
    x, y, z = np.indices((24, 24, 18)) - np.reshape([11.5, 11.5, 7], (3, 1, 1, 1))
    labels = np.select(
        [
            np.hypot(np.hypot(x / 6, (y + 5) / 4), (z + 4) / 3) < 1,
            np.hypot(np.hypot(np.abs(x) - 4, y - 3), z - 2) < 2.6,
            np.hypot(np.hypot(x / 9, y / 10), z / 7) < 1,
        ],
        [8, 2, 3],
    )
    curves = np.zeros((9, len(SLOW_FRAMES)))
    curves[[8, 2, 3]] = BINDING
    still = ndimage.gaussian_filter(curves[labels], (0.7, 0.7, 0.7, 0))
    still *= np.random.default_rng(0).normal(1, 0.03, still.shape)
    moved = np.where(np.arange(len(SLOW_FRAMES)) < 28, still, np.roll(still, -1, axis=2))
    affine = np.diag([4.0, 4, 4, 1])
    save("atlas.nii", labels[:, :, 2:-1], affine)
    for name, values in {"pet.nii": still, "moved.nii": moved}.items():
        write_nifti(name, replace(image(), data=values[:, :, 2:-1].astype(np.float32), affine=affine))
    pgdk(*SRTM2)
    expected = regions("bp")
    assert pgdk("denoise", "moved.nii", "-o", "pet.nii", "--overwrite").code == 0
    assert "warning" not in pgdk(*SRTM2).err
    assert regions("bp") == pytest.approx(expected, rel=0.03, abs=0.02)
    assert regions("voxels_incomplete")["8"] > 0 and not any(regions("flags").values())


def test_a_bed_position_is_fitted_at_its_own_times(pgdk):
    starts, delays = np.arange(6) * 900.0, [0, 300, 600]
    data = np.zeros((*LABELS.shape, 6), np.float32)
    for plane, delay in enumerate(delays):
        data[:, :, plane] = trapping(pb.Frames(starts + delay, [300] * 6))
    times = {"SliceDelay": [delays] * 6, "SliceDuration": [[300] * 3] * 6}
    write_nifti("pet.nii", replace(image(frames=pb.Frames(starts, [900] * 6), **times), data=data))
    done = pgdk(*PATLAK)
    assert done.code == 2 and "up to 600 s apart" in done.err and "--mask" in done.err
    save("bed.nii", LABELS * [0, 0, 1])
    assert pgdk(*PATLAK, "--mask", "bed.nii").err == ""
    assert regions("ki") == pytest.approx(dict.fromkeys(BP, 0.04), rel=0.01)
    other_bed = *PATLAK[:6], "input.nii", *PATLAK[7:], "--mask", "bed.nii", "--overwrite"
    assert "up to 600 s apart" in pgdk(*other_bed).err


def test_suvr_of_one_frame_needs_no_timing(pgdk):
    save("pet.nii", np.select([LABELS == 8, LABELS > 0], [2, 3]))
    assert pgdk(*SUVR).err == ""
    assert regions("suvr") == {"8": 1, "2": 1.5, "3": 1.5}


def test_blood_in_a_table_of_frames_may_lack_its_decay_correction(pgdk):
    write_nifti("pet.nii", image([trapping(SLOW_FRAMES)] * 3))
    decayed = frame_means(SLOW_FRAMES, step=0.1) * 0.5 ** (SLOW_FRAMES.mid / 6586.2)
    table("blood.tsv", "start[s]\tend[s]\taorta[Bq/mL]", SLOW_FRAMES.start, SLOW_FRAMES.end, decayed)
    assert "give --half-life" in pgdk(*PATLAK, "--blood-not-decay-corrected").err
    assert pgdk(*PATLAK, "--blood-not-decay-corrected", "--half-life", 6586.2).code == 0
    assert regions("ki")["2"] == pytest.approx(0.04, rel=0.02)
