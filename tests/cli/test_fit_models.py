"""Patlak, Logan, MRTM2 and SUV from the command line, and their pictures."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from kinetic_truth import SLOW_FRAMES, binding_curve, bolus, frame_means
from matplotlib.figure import Figure

import pgdk_bridge as pb
from pgdk_bridge.io.image import DynamicImage, write_nifti

LABELS = np.zeros((6, 4, 1), np.int16)
LABELS[1:3] = 1
LABELS[3:5] = 2
# One tissue that traps, with K1 = 0.1, k2 = 0.15 and k3 = 0.1, and one that does not, with K1 = 0.4 and k2 = 0.3.
TRAPPING = frame_means(SLOW_FRAMES, lambda t: 0.04 + 0.06 * np.exp(-0.25 * t / 60), step=0.1)
REFERENCE = binding_curve(1, 0)
BLOOD = "--atlas", "atlas.nii", "--blood", "blood.tsv", "--blood-units", "kBq/mL", "--time-unit", "s"
DOSE = {"InjectedRadioactivity": 5, "InjectedRadioactivityUnits": "mCi", "BodyWeight": 74}
STATIC_FRAMES = pb.Frames([3000], [600])


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """Work in an empty folder, and keep the figures in place of rendering them."""
    monkeypatch.chdir(tmp_path)
    kept = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: kept.append(figure))
    nib.save(nib.Nifti1Image(LABELS, np.eye(4)), "atlas.nii")
    times = np.r_[0:180, 180:5401:30]
    np.savetxt("blood.tsv", np.c_[times, bolus(times)], header="time\tplasma", comments="", delimiter="\t")
    return kept


def write_image(first, second, frames=SLOW_FRAMES, **sidecar):
    data = np.array([np.zeros(len(frames)), first, second])[LABELS]
    sidecar = {"Units": "kBq/mL", "ImageDecayCorrected": True, "InjectionStart": 0} | sidecar
    write_nifti(Path("pet.nii"), DynamicImage(data.astype(np.float32), np.eye(4), frames, sidecar))


def fit(pgdk, model, *arguments, source="pet.nii"):
    done = pgdk("fit", model, source, *arguments, "-o", "out")
    assert done.code == 0, done.err
    return done


def in_label(name, label):
    return nib.load(f"out/{name}.nii.gz").get_fdata()[label == LABELS]


def unit(name):
    return json.loads(Path(f"out/{name}.json").read_text())["Units"]


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def test_patlak_gives_ki_and_the_metabolic_rate(pgdk, figures):
    write_image(REFERENCE, TRAPPING)
    fit(pgdk, "patlak", *BLOOD, "--t-star", 1800, "--glucose", 5, "--lumped-constant", 0.8)
    np.testing.assert_allclose(in_label("ki", 2), 0.04, rtol=0.01)
    np.testing.assert_allclose(in_label("metabolic_rate", 2), 25, rtol=0.01)
    assert (unit("ki"), unit("metabolic_rate")) == ("mL/min/cm^3", "umol/min/100 cm^3")
    legend = panel(figures[0], "Patlak plot").get_legend()
    assert "fitted, from t* = 30 min" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize(("t_star", "is_straight"), [(60, False), (1800, True)])
def test_the_picture_shows_whether_the_late_points_are_straight(pgdk, figures, t_star, is_straight):
    write_image(TRAPPING, TRAPPING)
    fit(pgdk, "patlak", *BLOOD, "--t-star", t_star)
    minutes, percent = panel(figures[0], "Distance from the line").lines[0].get_data()
    assert minutes.min() == pytest.approx(t_star / 60, abs=2.5)
    assert (np.abs(percent).max() < 0.3) == is_straight


def test_a_negative_map_gets_a_scale_that_shows_it(pgdk, figures):
    write_image(REFERENCE, binding_curve(0.9, -0.4))
    fit(pgdk, "mrtm2", "--atlas", "atlas.nii", "--reference", 1, "--k2prime", 0.3)
    np.testing.assert_allclose(in_label("bp", 2), -0.4, rtol=0.01)
    assert panel(figures[0], "Binding potential").images[0].get_clim() == pytest.approx((-0.4, 0.4), rel=0.02)
    assert panel(figures[0], "Relative delivery").images[0].get_clim()[0] == 0


def test_logan_from_a_table(pgdk):
    columns = np.c_[SLOW_FRAMES.start, SLOW_FRAMES.end, frame_means(SLOW_FRAMES, step=0.1), binding_curve(1, 2)]
    np.savetxt("curves.tsv", columns, header="start[s]\tend[s]\theart\tputamen", comments="", delimiter="\t")
    fit(pgdk, "logan", "--blood", "heart", "--decay-corrected", "--t-star", 900, source="curves.tsv")
    (row,) = csv.DictReader(Path("out/regions.tsv").read_text().splitlines(), delimiter="\t")
    assert float(row["vt"]) == pytest.approx(4, rel=0.01)


def test_suv_of_one_frame_from_the_sidecar(pgdk):
    write_image([2.5], [10], STATIC_FRAMES, **DOSE)
    fit(pgdk, "suv")
    np.testing.assert_allclose(in_label("suv", 2), 4, rtol=1e-5)  # 185 MBq in 74 kg are 2.5 kBq/g
    assert unit("suv") == "g/mL"


def test_suv_matches_the_decay_of_the_image_to_the_injection(pgdk):
    write_image([2.5], [10], pb.Frames([0], [600]), InjectionStart=-3000, ImageDecayCorrectionTime=0, **DOSE)
    fit(pgdk, "suv", "--half-life", 6000)
    np.testing.assert_allclose(in_label("suv", 2), 4 * np.sqrt(2), rtol=1e-5)


@pytest.mark.parametrize("injected", ["-3000", "23:30:00"])
def test_suv_takes_the_injection_time_that_the_sidecar_lacks(pgdk, injected):
    facts = {"InjectionStart": None, "TimeZero": "00:20:00", "ImageDecayCorrectionTime": 0}
    write_image([2.5], [10], pb.Frames([0], [600]), **facts, **DOSE)
    fit(pgdk, "suv", "--half-life", 6000, "--injection-time", injected)
    np.testing.assert_allclose(in_label("suv", 2), 4 * np.sqrt(2), rtol=1e-5)


def test_suv_of_an_image_that_is_corrected_to_the_injection_needs_no_injection_time(pgdk):
    write_image([2.5], [10], STATIC_FRAMES, InjectionStart=None, DecayCorrection="ADMIN", **DOSE)
    fit(pgdk, "suv")
    np.testing.assert_allclose(in_label("suv", 2), 4, rtol=1e-5)


def test_assumptions_and_the_images_history_reach_the_outputs(pgdk):
    history = {"MotionCorrection": "Rigid", "Denoising": {"Method": "itePGDK"}, "FailedChecks": ["The head moved."]}
    write_image([2.5], [10], STATIC_FRAMES, InjectionStart=None, CorrectedImage=["DECY", "ATTN"], **history)
    done = fit(pgdk, "suv", "--atlas", "atlas.nii", "--reference", 1)
    record, sidecar = (json.loads(Path("out", name).read_text()) for name in ("fit.json", "suvr.json"))
    assert record["injection_time"] is None and "InjectionStart" not in record["acquisition"]
    assert "injection is taken to be at time 0" in record["assumptions"][0] and record["assumptions"][0] in done.out
    assert "The head moved." in done.err and "The head moved." in record["warnings"][0]
    for written in (sidecar, record["acquisition"]):
        assert {key: written[key] for key in history} == history
        assert written["Corrections"]["Scatter"] == "none" != written["AttenuationCorrection"]


def test_the_decay_time_that_is_assumed_for_blood_is_stated(pgdk):
    write_image(REFERENCE, TRAPPING, ImageDecayCorrectionTime=0)
    done = fit(pgdk, "patlak", *BLOOD, "--t-star", 1800, "--decay-corrected")
    record = json.loads(Path("out/fit.json").read_text())
    assumed = record["input"]
    assert "blood samples are taken to be corrected for decay to time 0" in assumed and assumed in done.out
    assert record["options"]["blood_units"] == "kBq/mL"


def test_the_placeholder_of_an_uncorrected_image_is_no_decay_time(pgdk):
    facts = {"ImageDecayCorrected": False, "ImageDecayCorrectionTime": 0, "InjectionStart": -3000}
    write_image([2.5], [10], pb.Frames([0], [600]), **facts, **DOSE)
    done = pgdk("fit", "suv", "pet.nii", "--decay-corrected", "--half-life", 6000, "-o", "out")
    assert done.code == 2 and "needs the time to which decay is corrected" in done.err


def test_suvr_weights_frames_by_their_share_of_the_window_and_needs_no_dose(pgdk):
    write_image([9, 2, 2, 9], [np.nan, 3, 6, 9], pb.Frames.parse("4x600"))
    done = fit(pgdk, "suv", "--atlas", "atlas.nii", "--reference", 1, "--start", 900, "--end", 1800)
    np.testing.assert_allclose(in_label("suvr", 2), 2.5, rtol=1e-5)
    assert "Only the ratio is computed" in done.out
    assert not Path("out/suv.nii.gz").exists()


def test_suv_notices_a_weight_in_grams(pgdk):
    write_image([400], [800], STATIC_FRAMES)
    assert "check the units" not in fit(pgdk, "suv", "--dose", 10, "--body-weight", 0.025).err
    assert "check the units" in fit(pgdk, "suv", "--dose", 10, "--body-weight", 25, "--overwrite").err


@pytest.mark.parametrize(
    ("arguments", "sidecar", "message"),
    [
        (("patlak", "--t-star", 1800), {}, "--blood"),
        (("logan", *BLOOD), {}, "--t-star"),
        (("logan", *BLOOD, "--t-star", 5000), {}, "too few frames after t*"),
        (("patlak", *BLOOD, "--t-star", 1800), {"Units": "counts"}, "cannot convert kBq/mL to counts"),
        (("patlak", *BLOOD, "--t-star", 1800, "--glucose", 5), {}, "needs both --glucose"),
        (("patlak", *BLOOD, "--t-star", 1800, "--glucose", 90, "--lumped-constant", 1), {}, "90 mg/dL is 5 mmol/L"),
        (("suv", "--half-life", 0), DOSE, "half_life is '0.0', but it must be greater than 0"),
        (("suv",), DOSE, "give the window with --start"),
        (("suv", "--start", 5000, "--end", 6000), DOSE, "does not lie within the scan"),
        (("suv", "--start", 3000), {}, "needs the injected dose"),
        (("suv", "--start", 3000, "--dose", 5), {}, "needs the body weight"),
        (
            ("suv", "--start", 3000),
            DOSE | {"InjectedRadioactivityUnits": "mg"},
            "Units is 'mg', which cannot be converted",
        ),
        (("suv", "--start", 3000), DOSE | {"InjectionStart": "n/a"}, "give --injection-time"),
        (("suv", "--start", 3000), DOSE | {"InjectionStart": -60}, "states no ImageDecayCorrectionTime"),
        (("suv", "--injection-time", "10:00:00"), DOSE, "states no TimeZero"),
        (("suv", "--injection-time", "noon"), DOSE, "must be seconds"),
        (("suv", "--start", 3000), DOSE | {"Units": "counts"}, "cannot convert counts to Bq/mL"),
        (("suv", "--start", 3000), DOSE | {"ImageDecayCorrectionTime": 600}, "give --half-life"),
    ],
)
def test_refusals_name_their_cause(pgdk, arguments, sidecar, message):
    write_image(REFERENCE, TRAPPING, **sidecar)
    done = pgdk("fit", arguments[0], "pet.nii", *arguments[1:], "-o", "out")
    assert done.code != 0
    assert message in " ".join(done.err.split())
    assert not Path("out/regions.tsv").exists()
