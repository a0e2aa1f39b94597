"""Times that cannot belong to the curves, and times that can."""

import json

import numpy as np
import pytest
from fit_inputs import BINDING, BY_LABEL, image, regions, table
from kinetic_truth import FAST_FRAMES, SLOW_FRAMES, bolus, flow_curve, frame_means

import pgdk_bridge as pb
from pgdk_bridge.fitting.files import read_stored
from pgdk_bridge.fitting.options import FitSource
from pgdk_bridge.fitting.tables.curves import read_curves
from pgdk_bridge.fitting.timing_checks import check_length, timing_doubts
from pgdk_bridge.io.image import write_nifti
from pgdk_bridge.kinetics.model import FitProblem, ModelInput
from pgdk_bridge.kinetics.registry import kinetic_models
from pgdk_bridge.simulate.phantoms import mouse_phantom, torso_phantom

pytestmark = pytest.mark.usefixtures("fit_folder")
CURVES = np.array(BINDING)
START = SLOW_FRAMES.start
DURATION = SLOW_FRAMES.duration
LATE = START >= 1800
AROUND_GAP = (SLOW_FRAMES.end <= 660) | (START >= 3600)


def doubts(curves, frames, model="srtm2", blood=None):
    """The first curve is the input, unless there are samples of blood."""
    model = kinetic_models()[model]
    model_input = ModelInput(times=frames.mid, values=curves[0], is_sampled=False)
    if blood is not None:
        model_input = ModelInput(times=blood[0], values=blood[1], is_sampled=True)
    problem = FitProblem(
        curves=curves[1:],
        frames=frames,
        weights=frames.duration,
        unit=None,
        input=model_input,
        is_in_input=np.zeros(len(curves) - 1, bool),
        is_whole_image=False,
    )
    return check_length(frames, model) + timing_doubts(problem, model)


FAULTS = {
    "late window": (CURVES[:, LATE], START[LATE] - START[LATE][0], DURATION[LATE], "do not start at the injection"),
    "a minute late": (CURVES[:, 6:], START[6:] - 60, DURATION[6:], "do not start at the injection"),
    "stretched starts": (CURVES, 4.6 * START, DURATION, "a gap follows every frame: the starts lie 4.6 times"),
    "durations in minutes": (CURVES, START, DURATION / 60, "a gap follows every frame: the starts lie 60 times"),
    "long gap": (CURVES[:, AROUND_GAP], START[AROUND_GAP], DURATION[AROUND_GAP], "gap without frames from 600 to 3600"),
    "reversed": (CURVES[:, ::-1], START, DURATION, "reverse order"),
    "early injection": (CURVES * (START > 0), START + 1200, DURATION, "no activity until"),
    "late injection": (CURVES, START - 120, DURATION, "activity before the injection"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_timing_is_named_once_and_recorded(pgdk, fit_folder, fault):
    curves, start, duration, cause = FAULTS[fault]
    frames = pb.Frames(start, duration)
    noisy = np.repeat(curves, (1, 200, 200), axis=0)
    noisy[1:] *= np.random.default_rng(0).normal(1, 0.2, noisy[1:].shape)
    (doubt,) = doubts(noisy, frames)
    assert cause in doubt

    write_nifti("pet.nii", image(curves, frames))
    done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    assert cause in done.err
    assert "widen the ranges" not in done.err
    if done.code:
        assert cause in done.err.split("error:")[-1]
    else:
        assert cause in json.loads((fit_folder / "out/fit.json").read_text())["warnings"][0]


@pytest.mark.parametrize(("seconds", "unit"), [(1e-3, "milliseconds"), (60, "minutes")])
@pytest.mark.parametrize("model", ["srtm2", "aath"])
def test_a_slip_in_the_unit_of_time_is_refused_by_name(pgdk, model, seconds, unit):
    true = SLOW_FRAMES if model == "srtm2" else FAST_FRAMES
    frames = pb.Frames(true.start / seconds, true.duration / seconds)
    curves = np.ones((3, len(frames)))
    write_nifti("pet.nii", image(curves, frames, ImageDecayCorrected=False, TracerRadionuclide="C11"))
    done = pgdk("fit", model, "pet.nii", "--reference" if model == "srtm2" else "--blood", "input.nii", "-o", "out")
    assert done.code == 2
    assert f"probably {unit}" in done.err
    assert "k2" not in done.err
    assert "--" not in done.err


@pytest.mark.parametrize(
    ("shift", "cause"), [(0, None), (15, None), (300, "different zeros"), (-300, "before the inj")]
)
def test_blood_on_another_clock(shift, cause):
    times = np.arange(0, 5400.0)
    found = doubts(CURVES, SLOW_FRAMES, "logan", (times + shift, bolus(times)))
    assert [cause in doubt for doubt in found] == [True] * bool(cause)


def test_blood_from_the_injection_beside_frames_that_start_before_it():
    times = np.arange(0, 5400.0)
    frames = pb.Frames(np.r_[0, 150, START + 300], np.r_[150, 150, DURATION])
    (doubt,) = doubts(np.pad(CURVES, ((0, 0), (2, 0))), frames, "logan", (times, bolus(times)))
    assert "different zeros" in doubt


def test_ordinary_timing_raises_no_doubt():
    with_break = (START < 3600) | (START >= 4500)
    assert doubts(CURVES[:, with_break], pb.Frames(START[with_break], DURATION[with_break])) == []
    before_injection = pb.Frames(np.r_[-30, START], np.r_[30, DURATION])
    assert doubts(np.pad(CURVES, ((0, 0), (1, 0)), constant_values=1), before_injection) == []
    assert doubts(CURVES[:, LATE], pb.Frames(START[LATE] - 1800, DURATION[LATE]), "suv") == []
    flow = np.array([frame_means(FAST_FRAMES), flow_curve(0.6, 0.2, 0.3, 5, 1.5)])
    assert doubts(flow, FAST_FRAMES, "aath") == []
    for spec in ("60x60", "30x120", "6x30,3x60,10x300"):
        frames = pb.Frames.parse(spec)
        tissue = [frame_means(frames, lambda t, k2=k2: np.exp(-k2 * t / 60), step=0.1) for k2 in (0.6, 0.3, 0.1)]
        assert doubts(np.array(tissue), frames) == []


@pytest.mark.parametrize("make", [mouse_phantom, torso_phantom])
def test_the_phantoms_raise_no_doubt(make):
    phantom = make(32)
    curves = phantom.activity.reshape(-1, len(phantom.frames))
    for region in phantom.tissues.values():
        if region.any():
            assert doubts(np.vstack([phantom.activity[region].mean(axis=0), curves]), phantom.frames) == []


def test_measured_curves_raise_a_doubt_only_in_reverse(shared):
    folder = shared / "data/kinetics"
    files = [*folder.glob("srtm/[kms]*.tsv"), *folder.glob("gpl/pib_AD*.tsv"), folder / "gpl/mouse_fdg_tacs.tsv"]
    assert len(files) == 8
    for file in [*files, folder / "aath/kmap_wm.tsv"]:
        measured = read_curves(file)
        assert doubts(measured.values, measured.frames) == [], file
        assert "reverse order" in doubts(measured.values[:, ::-1], measured.frames)[0], file


def test_frames_are_left_out_by_number(pgdk):
    spoiled = CURVES.copy()
    spoiled[1, [3, 29, 30]] *= 3
    spoiled[0, 30] = np.nan
    table("tacs.tsv", "frame_start\tframe_end\tw\tref\ta\tb", START, SLOW_FRAMES.end, DURATION, *spoiled)
    arguments = "tacs.tsv", "--reference", "ref", "--weights", "w", "--decay-corrected", "-o", "out"
    done = pgdk("fit", "srtm2", *arguments, "--skip-frames", "3, 29-30")
    assert done.err == ""
    assert "Frames left out: 3 (30 to 40 s), 29 (2400 to 2700 s), 30 (2700 to 3000 s)" in done.out
    assert regions("bp") == pytest.approx({"a": 3, "b": 0.5}, rel=0.01)


def test_a_half_life_in_minutes_does_not_stop_a_fit_that_needs_none(pgdk):
    write_nifti("pet.nii", image(RadionuclideHalfLife=109.77))
    done = pgdk("fit", "srtm2", "pet.nii", *BY_LABEL, "-o", "out")
    assert done.code == 0
    assert "half-life in minutes" in done.err
    write_nifti("raw.nii", image(RadionuclideHalfLife=109.77, ImageDecayCorrected=False))
    assert pgdk("fit", "srtm2", "raw.nii", *BY_LABEL, "-o", "other").code != 0


def test_the_half_life_option_joins_a_folder_of_runs(fit_folder):
    (fit_folder / "runs").mkdir()
    for number, (part, time) in enumerate([(~LATE, 0), (LATE, 1800)]):
        frames = pb.Frames(START[part], DURATION[part])
        curves = CURVES[:, part] * 0.5 ** (time / 1223.4)
        write_nifti(f"runs/run{number}.nii", image(curves, frames, ImageDecayCorrectionTime=time))
    stored = read_stored(FitSource(path=fit_folder / "runs", half_life=1223.4))
    np.testing.assert_allclose(stored.image.data, image().data, rtol=1e-5)


def test_the_sidecar_of_a_table_may_have_a_converters_words(fit_folder):
    table("tacs.tsv", "frame_start\tframe_end\ta", START, SLOW_FRAMES.end, CURVES[0])
    (fit_folder / "tacs.json").write_text('{"DecayCorrection": "NONE", "Isotope": "C-11", "Units": "BQML"}')
    stored = read_stored(FitSource(path=fit_folder / "tacs.tsv"))
    assert stored.acquisition.is_decay_corrected is False
    assert stored.acquisition.chosen_half_life() == 1223.4
    assert stored.unit == "Bq/mL"
