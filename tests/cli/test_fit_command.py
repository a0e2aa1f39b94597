import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from fit_inputs import AFFINE, BINDING, BY_LABEL, LABELS, image, regions, save, table
from kinetic_truth import FAST_FRAMES, K2PRIME, SLOW_FRAMES, bolus, flow_curve, frame_means
from matplotlib.figure import Figure

import pgdk_bridge as pb
from pgdk_bridge.io.image import write_nifti
from pgdk_bridge.scanners.inveon.write import write_frames

FLOW = frame_means(FAST_FRAMES), flow_curve(0.6, 0.2, 0.3, 5, 1.5), flow_curve(1.4, 0.9, 0.8, 3, 4)
SAVE_PICTURE = Figure.savefig
pytestmark = pytest.mark.usefixtures("fit_folder")


def assert_map(name, first, second):
    found = nib.load(f"out/{name}.nii.gz")
    np.testing.assert_allclose(found.affine, AFFINE, atol=1e-6)
    np.testing.assert_allclose(found.get_fdata()[LABELS == 2], first, rtol=0.015)
    np.testing.assert_allclose(found.get_fdata()[LABELS == 3], second, rtol=0.015)
    assert np.isnan(found.get_fdata()[LABELS == 0]).all()


def test_srtm2_from_a_result_folder(pgdk, fit_folder, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", SAVE_PICTURE)
    write_nifti("result/pet.nii.gz", image())
    (fit_folder / "atlas.tsv").write_text("index\tname\n8\tcerebellum\n2\tstriatum $^$\n")
    done = pgdk("fit", "srtm2", "result", "--atlas", "atlas.nii", "--reference", "Cerebellum", "-o", "out")
    assert (done.code, "warning" in done.err) == (0, False)
    assert_map("bp", 3, 0.5)
    assert regions("bp") == pytest.approx({"cerebellum": 0, "striatum $^$": 3, "3": 0.5}, abs=0.02)
    assert regions("voxels") == {"cerebellum": 18, "striatum $^$": 18, "3": 6}
    record = json.loads((fit_folder / "out/fit.json").read_text())
    assert record["k2prime"] == pytest.approx(K2PRIME, rel=0.01)
    assert json.loads((fit_folder / "out/fit_se.json").read_text())["Units"] == "Bq/mL"
    assert (fit_folder / "out/fit.png").stat().st_size > 20_000


def test_srtm2_from_an_inveon_image(pgdk, fit_folder):
    data, keys = image().data, {"file_type": 5, "data_type": 4, "total_frames": 39, "decay_correction_applied": 1}
    keys |= {"calibration_units": 2, "calibration_factor": 1, "isotope_branching_fraction": 1, "subject_orientation": 2}
    keys |= {f"{axis}_dimension": n for axis, n in zip("xyz", LABELS.shape, strict=True)}
    keys |= {f"pixel_size_{axis}": 0.8 for axis in "xyz"}
    blocks = [
        {"frame_start": a, "frame_duration": b} for a, b in np.c_[SLOW_FRAMES.start, SLOW_FRAMES.duration].tolist()
    ]
    write_frames(fit_folder / "mouse.img", keys, zip(blocks, data.T.copy(), strict=True))
    save("atlas.nii", LABELS, pb.load("mouse.img").affine)
    assert pgdk("fit", "srtm2", "mouse.img", *BY_LABEL, "-o", "out").code == 0
    assert regions("bp") == pytest.approx({"8": 0, "2": 3, "3": 0.5}, abs=0.02)


def test_masks_may_be_flipped_and_one_bad_voxel_is_only_flagged(pgdk):
    spoiled = image()
    spoiled.data[1, 1, 0, 7] = np.nan
    write_nifti("pet.nii", spoiled)
    turned = nib.Nifti1Image(np.uint8(LABELS == 8), AFFINE).as_reoriented([[2, -1], [0, -1], [1, 1]])
    nib.save(turned, "turned.nii")
    done = pgdk("fit", "srtm2", "pet.nii", "--reference", "turned.nii", "--mask", "atlas.nii", "-o", "out")
    assert "1 of its 18 voxels have missing values" in done.err and "1 could not be fitted" in done.out
    assert_map("bp", 3, 0.5)
    assert nib.load("out/flags.nii.gz").get_fdata()[1, 1].tolist() == [1, 0, 0]


def test_decay_is_corrected_and_timing_can_be_given(pgdk):
    fine = np.linspace(SLOW_FRAMES.start, SLOW_FRAMES.end, 999)
    decayed = np.array(BINDING) * (0.5 ** (fine / 1223.4)).mean(axis=0)
    write_nifti("pet.nii", image(decayed, None, ImageDecayCorrected=False))
    arguments = "fit", "srtm2", "pet.nii", "--reference", "input.nii", "-o", "out"
    arguments += "--frames", "12x10,3x20,3x30,3x60,3x150,15x300"
    assert "--half-life" in pgdk(*arguments).err
    assert "in minutes" in pgdk(*arguments, "--half-life", 20.39).err
    assert "over the whole image" in pgdk(*arguments, "--half-life", 1223.4, "--weights", "counts").err
    assert_map("bp", 3, 0.5)


def test_srtm2_from_a_table_with_its_own_weights(pgdk, fit_folder, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", SAVE_PICTURE)
    weights, spoiled = np.arange(39) != 30, BINDING[1] + 500 * (np.arange(39) == 30)
    times = SLOW_FRAMES.start / 60, SLOW_FRAMES.end / 60
    table("tacs.tsv", "start[min]\tend[min]\tw\tref\tstriatum\tlost", *times, weights, BINDING[0], spoiled, 0 * spoiled)
    arguments = "fit", "srtm2", "tacs.tsv", "--reference", "ref", "--weights", "w", "-o", "out"
    assert "nothing says whether it is corrected for decay" in pgdk(*arguments).err
    assert pgdk(*arguments, "--decay-corrected").code == 0
    assert regions("bp") == pytest.approx({"striatum": 3, "lost": np.nan}, rel=0.01, nan_ok=True)
    written = sorted(path.name for path in (fit_folder / "out").iterdir())
    assert written == ["fit.json", "fit.png", "fitted_curves.json", "fitted_curves.tsv", "regions.tsv"]


def test_aath_from_a_left_ventricle_mask_replaces_an_earlier_fit(pgdk, fit_folder):
    write_nifti("pet.nii", image())
    write_nifti("fast.nii", image(FLOW, FAST_FRAMES))
    pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    arguments = "fit", "aath", "fast.nii", "--blood", "input.nii", "-o", "out"
    assert "--overwrite" in pgdk(*arguments).err
    assert pgdk(*arguments, "--overwrite").code == 0
    assert_map("flow", 0.6, 1.4)
    assert_map("k1", 0.2, 0.9)
    assert json.loads((fit_folder / "out/flow.json").read_text())["Units"] == "mL/min/cm^3"
    assert not (fit_folder / "out/bp.nii.gz").exists()


def test_bids_blood_is_matched_in_unit_clock_and_decay(pgdk, fit_folder):
    frames, to_injection = pb.Frames(FAST_FRAMES.start + 600, FAST_FRAMES.duration), 0.5 ** (600 / 1223.4)
    write_nifti("pet.nii", image(FLOW, frames, InjectionStart=600, ImageDecayCorrectionTime=600))
    times = np.arange(0, 200, 0.1)
    table("a_blood.tsv", "time\twhole_blood_radioactivity", times + 608, bolus(times) / 1000 / to_injection)
    arguments = "fit", "aath", "pet.nii", "--blood", "a_blood.tsv", "--atlas", "atlas.nii", "-o", "out"
    assert "--blood-units" in pgdk(*arguments).err
    (fit_folder / "a_blood.json").write_text('{"whole_blood_radioactivity": {"Units": "kBq/ml"}}')
    assert "corrected for decay to 600 s, but blood to 0 s" in pgdk(*arguments).err
    assert pgdk(*arguments, "--half-life", 1223.4).code == 0
    assert_map("flow", 0.6, 1.4)
    assert_map("delay", 1.5 - 8, 4 - 8)


def test_aath_from_a_column_warns_of_long_frames(pgdk):
    frames = pb.Frames.parse("36x5,3x200")
    curves = frame_means(frames), flow_curve(0.6, 0.2, 0.3, 5, 1.5, frames) * np.where(frames.end > 180, 2, 1)
    table("tacs.tsv", "frame_start\tframe_end\tLV\tbrain", frames.start, frames.end, *curves)
    arguments = "fit", "aath", "tacs.tsv", "--blood", "LV", "--decay-corrected", "-o", "out", "--overwrite"
    assert "consider --until 180" in pgdk(*arguments).err
    assert "frames last 5 s" in pgdk(*arguments, "--until", 180).err
    assert regions("k1") == pytest.approx({"brain": 0.2}, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pet.nii --reference small.nii", "small.nii: is on another grid: its shape is (6, 5, 3)"),
        ("pet.nii --reference moved.nii", "moved.nii: does not overlap the image"),
        ("pet.nii --reference input.nii --skip-frames 39", "39 is not among the frames, which are 0 to 38"),
        ("pet.nii --reference input.nii --skip-frames 3..5", "cannot read '3..5'"),
        ("pet.nii --reference input.nii --skip-frames 0-38", "leaves no frame"),
        ("pet.nii --reference empty.nii", "empty.nii: the region is empty"),
        ("pet.nii --reference atlas.nii", "for an atlas, give --atlas and a label"),
        ("pet.nii --reference pet.nii", "must be one volume"),
        ("pet.nii --reference air.nii --mask atlas.nii", "the reference curve holds no activity"),
        ("pet.nii --reference 8", "give its atlas with --atlas"),
        ("pet.nii --reference 8,9 --atlas atlas.nii", "no voxel with label '9'; it has 2, 3, 8"),
        ("pet.nii --reference 8 --atlas blurred.nii", "labels must be whole numbers"),
        ("pet.nii --reference input.nii --mask input.nii", "nothing lies outside the reference"),
        ("pet.nii --reference input.nii --frames 30x10", "has 39 frame(s), but --frames gives 30"),
        ("pet.nii --reference input.nii --until 30", "too few frames"),
        ("pet.nii --reference input.nii --units kBq/mL", "its unit is Bq/mL, but --units says kBq/mL"),
        ("pet.nii --reference input.nii --weights other", "--weights must be duration, uniform"),
        ("mouse.lst --reference input.nii", "run pgdk reconstruct first"),
        ("bare.nii --reference input.nii", "no frame timing. Give it with --frames"),
        ("ends.nii --reference input.nii", "FrameDuration holds end times"),
    ],
)
def test_refusals_write_nothing(pgdk, fit_folder, arguments, message):
    write_nifti("pet.nii", image())
    write_nifti("bare.nii", replace(image(), frames=None))
    ends = {"FrameTimesStart": SLOW_FRAMES.start.tolist(), "FrameDuration": SLOW_FRAMES.end.tolist()}
    write_nifti("ends.nii", image(frames=None, **ends))
    for name, volume in {"empty": 0 * LABELS, "air": LABELS == 0, "blurred": LABELS / 3}.items():
        save(f"{name}.nii", volume)
    save("small.nii", LABELS[1:] == 8, np.eye(4))
    save("moved.nii", LABELS == 8, AFFINE + 40 * np.eye(4, k=3))
    done = pgdk("fit", "srtm2", *arguments.split(), "-o", "out")
    assert done.code == 2 and message in done.err.split("error:")[-1]
    assert not (fit_folder / "out").exists()
