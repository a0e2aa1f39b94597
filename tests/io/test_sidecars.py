"""Converters' words, BIDS inheritance, and the joining of frames and runs."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sidecar_files import AFFINE, FACTS, HALF_LIFE, RATE, left, save, timing, write_json

import pgdk_bridge as pb
from pgdk_bridge.core.acquisition import Acquisition
from pgdk_bridge.io.image import with_facts
from pgdk_bridge.io.sidecars.given_timing import with_timing
from pgdk_bridge.io.sidecars.inheritance import read_sidecar

DURATION = np.array([10.0, 10, 60, 300, 600, 600])
START = np.cumsum(DURATION) - DURATION
TIMING = timing(START, DURATION)
TRUTH = np.arange(1, 25, dtype=np.float32).reshape(2, 2, 1, 6)


def read(sidecar, data=TRUTH):
    return with_facts(data, AFFINE, sidecar, source="pet.json")


def assert_is_the_scan(image, start=START, duration=DURATION):
    np.testing.assert_allclose(image.data, TRUTH, rtol=1e-5)
    np.testing.assert_allclose([image.frames.start, image.frames.duration], [start, duration], atol=0.05)


@pytest.mark.parametrize("duration", [DURATION, np.full(6, 300.0)], ids=["uneven", "even"])
@pytest.mark.parametrize("per_second", [1, 1000])
@pytest.mark.parametrize("meaning", ["start", "middle", "mean activity"])
def test_reference_times_give_the_starts(meaning, per_second, duration):
    start = np.cumsum(duration) - duration
    into = {"start": 0, "middle": duration / 2, "mean activity": -np.log(left(0 * start, duration)) / RATE}[meaning]
    sidecar = {"FrameDuration": duration.tolist(), "FrameReferenceTime": ((start + into) * per_second).tolist()}
    assert_is_the_scan(read(sidecar | {"RadionuclideHalfLife": HALF_LIFE}), start, duration)


def test_a_late_scan_of_even_frames_needs_its_maker():
    times = 1800 + 300.0 * np.arange(6)
    sidecar = {"FrameDuration": 300, "FrameReferenceTime": times.tolist()}
    assert_is_the_scan(read(sidecar | {"Manufacturer": "GE MEDICAL SYSTEMS"}), times, [300] * 6)
    assert_is_the_scan(read(sidecar | {"Manufacturer": "Siemens"}), times - 150, [300] * 6)
    with pytest.warns(pb.InputWarning, match="taken as each frame's middle"):
        read(sidecar)


@pytest.mark.parametrize(
    ("scanner", "into_frame"),
    [
        ({"Manufacturer": "CPS"}, 0),
        ({"Manufacturer": "Siemens", "ManufacturersModelName": "HRRT"}, 0),
        ({"ManufacturersModelName": "Inveon MM Platform"}, 150),
        ({"Manufacturer": "Siemens"}, 150),
        ({"Manufacturer": "Siemens"}, -np.log(left(0, 300)[0]) / RATE),
    ],
)
def test_reference_times_mean_what_they_do_in_dicom(scanner, into_frame):
    start = 1800 + 300.0 * np.arange(6)
    sidecar = {"FrameDuration": 300, "FrameReferenceTime": (start + into_frame).tolist(), "TracerRadionuclide": "C11"}
    assert_is_the_scan(read(sidecar | scanner), start, [300] * 6)


def test_a_reference_time_of_0_is_a_start():
    assert_is_the_scan(read({"FrameDuration": 1, "FrameReferenceTime": list(range(6))}), range(6), [1] * 6)


def test_times_of_mean_activity_without_a_half_life():
    times = START - np.log(left(0 * START, DURATION)) / RATE
    assert_is_the_scan(read({"FrameDuration": DURATION.tolist(), "FrameReferenceTime": times.tolist()}))


def test_times_of_mean_activity_of_a_short_lived_nuclide_are_not_taken_for_starts():
    start = 300.0 * np.arange(6)
    times = start - np.log(left(0, 300, 597.9)) * 597.9 / np.log(2)
    frames = read({"FrameDuration": 300, "FrameReferenceTime": times.tolist(), "Manufacturer": "Siemens"}).frames
    np.testing.assert_allclose(frames.start, start, atol=5)


def test_starts_that_overlap_by_rounding_are_mended_as_in_ecat():
    assert_is_the_scan(read(timing(START - [0, 0.4, 0, 0.7, 0, 0], DURATION)))


def test_reference_times_keep_a_gap():
    start = START + np.array([0, 0, 0, 0, 500, 500])
    sidecar = {"FrameDuration": DURATION.tolist(), "FrameReferenceTime": (start + DURATION / 2).tolist()}
    assert_is_the_scan(read(sidecar), start)


def test_starts_that_became_0_at_midnight():
    sidecar = timing(START * (START < 100), DURATION) | {"FrameReferenceTime": (START + DURATION / 2).tolist()}
    with pytest.warns(pb.InputWarning, match="taken from FrameReferenceTime"):
        assert_is_the_scan(read(sidecar))


def test_starts_that_dcm2niix_broke_off_at_midnight(tmp_path):
    sidecar = timing(START[:2], DURATION) | {"FrameReferenceTime": (START + DURATION / 2).tolist()}
    text = json.dumps(sidecar | {"ConversionSoftware": "dcm2niix"}, indent="\t")
    (tmp_path / "pet.json").write_text(text.replace("\n\t]", ",\n\t]", 1))
    with pytest.warns(pb.InputWarning, match="taken from FrameReferenceTime"):
        assert_is_the_scan(pb.load(save(tmp_path / "pet.nii", TRUTH)))


@pytest.mark.parametrize(
    "sidecar",
    [
        {"FrameTimesStart": START.tolist(), "FrameTimesEnd": (START + DURATION).tolist()},
        {"FrameTimesStart": START.tolist(), "ActualFrameDuration": (1000 * DURATION).tolist()},
        timing(START / 60, DURATION * 1000) | {"FrameTimesStartUnits": "min", "FrameDurationUnits": "ms"},
    ],
)
def test_other_keys_of_timing_and_reading_them_again(sidecar):
    assert_is_the_scan(read(sidecar))
    assert_is_the_scan(read(read(sidecar).sidecar))


def test_starts_cut_to_whole_seconds():
    start = 2.5 * np.arange(6)
    assert_is_the_scan(read(timing(np.floor(start), [2.5] * 6)), start, [2.5] * 6)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ({"Units": "BQML", "DecayCorrection": "START"}, {"Units": "Bq/mL", "ImageDecayCorrectionTime": 0}),
        ({"RadionuclideTotalDose": 185e6}, {"InjectedRadioactivity": 185, "InjectedRadioactivityUnits": "MBq"}),
        ({"AcquisitionTime": "10:00:00", "RadiopharmaceuticalStartTime": "000000.00"}, {"InjectionStart": None}),
        ({"DecayCorrection": "NONE"}, {"ImageDecayCorrected": False}),
        ({"CorrectedImage": ["ATTN", "DECY"]}, {"ImageDecayCorrected": True}),
        ({"ImageDecayCorrected": "true", "InjectionStart": "30"}, {"ImageDecayCorrected": True, "InjectionStart": 30}),
        ({"Radionuclide": "^11^Carbon"}, {"TracerRadionuclide": "C11"}),
        (
            {"DecayCorrection": "ADMIN", "AcquisitionTime": "00:05:0.000", "RadiopharmaceuticalStartTime": "235500.00"},
            {"TimeZero": "00:05:00", "InjectionStart": -600, "ImageDecayCorrectionTime": -600},
        ),
        (
            {"DecayCorrection": "START", "SeriesTime": "16:20:00", "AcquisitionTime": "17:10:00"},
            {"ImageDecayCorrectionTime": -3000},
        ),
        (
            {"DecayCorrection": "START", "SeriesTime": "19:00:00", "AcquisitionTime": "17:10:00"},
            {"ImageDecayCorrectionTime": 0},
        ),
    ],
)
def test_converters_words(words, expected):
    sidecar = read(TIMING | words).sidecar
    assert {key: sidecar.get(key) for key in expected} == expected


def test_volumes_are_sorted_with_all_their_lists():
    order = [3, 0, 5, 1, 4, 2]
    sidecar = timing(START[order], DURATION[order]) | {"ScatterFraction": order, "ImageOrientationPatientDICOM": order}
    with pytest.warns(pb.InputWarning, match="sorted"):
        image = read(sidecar, TRUTH[..., order])
    assert_is_the_scan(image)
    assert (image.sidecar["ScatterFraction"], image.sidecar["ImageOrientationPatientDICOM"]) == (sorted(order), order)


@pytest.mark.filterwarnings("ignore:pet.json. the volumes are not stored")
@pytest.mark.parametrize("has_own_timing", [False, True])
def test_unsorted_timing_of_the_option_sorts_once(tmp_path, has_own_timing):
    order = [3, 0, 5, 1, 4, 2]
    unsorted = timing(START[order], DURATION[order])
    image = read(unsorted if has_own_timing else {}, TRUTH[..., order])
    assert_is_the_scan(with_timing(image, write_json(tmp_path / "timing.json", unsorted)))


@pytest.mark.filterwarnings("ignore:--frames differs")
@pytest.mark.parametrize(
    ("own_start", "injection", "given_start", "after_injection"),
    [(600, 600, 0, 0), (0, 30, 0, -30), (0, 0, 1800, 1800), (0, -1800, 1800, 1800), (600, 630, 600, -30)],
)
def test_the_injection_follows_the_options_clock(own_start, injection, given_start, after_injection):
    image = read(timing(START + own_start, DURATION) | {"InjectionStart": injection})
    timed = with_timing(image, pb.Frames(START + given_start, DURATION))
    assert timed.frames.start[0] - timed.sidecar["InjectionStart"] == after_injection


@pytest.mark.filterwarnings("ignore:pet.json. the volumes are not stored")
def test_the_option_overrules_a_sidecar_whose_order_is_wrong():
    image = read(timing(START[::-1], DURATION[::-1]))
    with pytest.warns(pb.InputWarning, match="as they are stored"):
        assert_is_the_scan(with_timing(image, pb.Frames(START, DURATION)))


def test_starts_that_fall_by_a_day_at_midnight_are_not_sorted():
    with pytest.warns(pb.InputWarning, match="midnight"):
        assert_is_the_scan(read(timing(START - 86400 * (START > 100), DURATION)))


def test_a_decay_time_for_each_frame():
    image = read(FACTS | TIMING | {"ImageDecayCorrectionTime": START.tolist()}, TRUTH * np.exp(-RATE * START))
    assert_is_the_scan(image)
    assert image.sidecar["ImageDecayCorrectionTime"] == 0


def test_listed_decay_factors_betray_a_second_decay_time():
    factors = 1 / left(START, DURATION)
    read(FACTS | TIMING | {"DecayFactor": factors.tolist()})
    factors[4:] *= np.exp(-RATE * START[4])
    with pytest.warns(pb.InputWarning, match="do not follow from one reference time.*frame 4"):
        read(FACTS | TIMING | {"DecayFactor": factors.tolist()})


def test_listed_decay_factors_contradict_the_stated_time():
    factors = 1 / left(START + 3000, DURATION)
    with pytest.warns(pb.InputWarning, match="correct to -3000 s"):
        read(FACTS | TIMING | {"DecayCorrection": "START", "DecayFactor": factors.tolist()})


def test_inheritance(tmp_path):
    root = tmp_path / "ds"
    image = save(root / "sub-01/ses-a/pet/sub-01_ses-a_trc-x_pet.nii.gz", TRUTH, {"InjectionStart": 5})
    write_json(tmp_path / "pet.json", {"TracerName": "outside the dataset"})
    write_json(root / "dataset_description.json", {})
    write_json(root / "pet.json", TIMING | {"Units": "kBq/mL", "InjectionStart": 1})
    write_json(root / "trc-x_pet.json", {"Units": "Bq/mL"})
    write_json(root / "trc-y_pet.json", {"Units": "nCi/mL"})
    write_json(root / "sub-01/sub-01_pet.json", {"ScanStart": 0})
    save(image.with_name("sub-01_ses-a_pet.nii.gz"), TRUTH, {"TracerName": "of another scan"})
    assert pb.load(image).sidecar == TIMING | {"Units": "Bq/mL", "InjectionStart": 5, "ScanStart": 0}
    write_json(root / "ses-a_pet.json", {"Units": "MBq/mL"})
    with pytest.raises(pb.InputError, match="both apply, and differ in Units"):
        pb.load(image)


def test_one_sidecar_for_several_blood_recordings(tmp_path):
    write_json(tmp_path / "sub-01_blood.json", {"WholeBloodAvail": True})
    assert read_sidecar(tmp_path / "sub-01_recording-manual_blood.tsv") == {"WholeBloodAvail": True}
    assert read_sidecar(tmp_path / "sub-02_recording-manual_blood.tsv") == {}


ZERO = START[4]  # of the second run
OWN_ZERO = np.exp(-RATE * ZERO)
LATER = {"TimeZero": "10:06:20", "InjectionStart": -ZERO}
DICOM = dict.fromkeys(FACTS) | {"Units": "BQML", "RadionuclideHalfLife": HALF_LIFE, "DecayCorrection": "START"}


def save_runs(folder, first, second, scale=1.0, zero=ZERO):
    return [
        save(folder / "run1.nii", TRUTH[..., :4], FACTS | timing(START[:4], DURATION[:4]) | first),
        save(folder / "run2.nii", TRUTH[..., 4:] * scale, FACTS | timing(START[4:] - zero, DURATION[4:]) | second),
    ]


RUNS = {
    "own zero": ({}, LATER, OWN_ZERO),
    "corrected to the injection": ({}, LATER | {"ImageDecayCorrectionTime": -ZERO}, 1),
    "not corrected": ({}, LATER | {"ImageDecayCorrected": False}, left(START[4:], DURATION[4:])),
    "no clock": ({"TimeZero": None}, LATER | {"TimeZero": None}, OWN_ZERO),
    "no injection": ({}, LATER | {"InjectionStart": None, "TracerRadionuclide": None}, OWN_ZERO),
    "midnight": ({"TimeZero": "23:58:00"}, {"TimeZero": "00:04:20", "InjectionStart": None}, OWN_ZERO),
    "dcm2niix": (DICOM | {"AcquisitionTime": "10:00:00.0"}, DICOM | {"AcquisitionTime": "10:06:20.0"}, OWN_ZERO),
    "dcm2niix to the injection": (
        DICOM | {"SeriesTime": "10:00:00", "DecayCorrection": "ADMIN"},
        DICOM | {"SeriesTime": "10:06:20", "DecayCorrection": "ADMIN"},
        1,
    ),
    "dcm2niix, both parts of one series": (
        DICOM | {"AcquisitionTime": "10:00:00.0"},
        DICOM | {"AcquisitionTime": "10:06:20.0", "DecayFactor": (1 / left(START, DURATION))[4:].tolist()},
        1,
    ),
    "one clock": ({}, {"ImageDecayCorrectionTime": ZERO}, OWN_ZERO, 0),
}


@pytest.mark.parametrize("name", RUNS)
def test_runs_are_brought_to_one_zero_in_any_order(tmp_path, name):
    paths = save_runs(tmp_path, *RUNS[name])
    for given_as in (paths, paths[::-1], tmp_path):
        image = pb.load(given_as)
        assert_is_the_scan(image)
        assert image.sidecar["ImageDecayCorrected"] and image.sidecar.get("ImageDecayCorrectionTime", 0) == 0
        assert image.sidecar.get("InjectionStart", 0) == 0


def test_runs_without_a_decay_time_are_joined_on_a_stated_assumption(tmp_path):
    unknown = {"ImageDecayCorrectionTime": None}
    with pytest.warns(pb.InputWarning, match="taken as corrected to its own time zero"):
        assert_is_the_scan(pb.load(save_runs(tmp_path, unknown, LATER | unknown, OWN_ZERO)))
    on_one_clock = pb.load(save_runs(tmp_path, unknown, unknown, zero=0))
    assert on_one_clock.acquisition.decay_time is None and "ImageDecayCorrectionTime" not in on_one_clock.sidecar


def test_joining_keeps_what_was_done_to_any_run(tmp_path):
    first = {"Corrections": {"Scatter": "none"}, "FailedChecks": ["A."], "Denoising": {"Settings": 1}}
    second = {"Corrections": {"Scatter": "simulated"}, "FailedChecks": ["B.", "A."], "MotionCorrection": "Rigid"}
    known = pb.load(save_runs(tmp_path, first, LATER | second, OWN_ZERO)).acquisition
    assert (known.failed_checks, known.denoising) == (("A.", "B."), {"Settings": 1})
    assert (known.corrections, known.motion_correction) == ({"Scatter": "none; simulated"}, "not stated; Rigid")


def test_a_run_on_the_next_day(tmp_path):
    second = {"TimeZero": "09:00:00", "InjectionStart": -82800, "TracerRadionuclide": "Zr89"}
    image = pb.load(save_runs(tmp_path, {"TracerRadionuclide": "Zr89"}, second, 0.5 ** (23 / 78.41)))
    assert_is_the_scan(image, [*START[:4], 82800, 83400])


def test_uncorrected_runs_stay_as_they_are(tmp_path):
    image = pb.load(save_runs(tmp_path, {"ImageDecayCorrected": False}, LATER | {"ImageDecayCorrected": False}))
    assert_is_the_scan(image)
    assert image.sidecar["ImageDecayCorrected"] is False


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {}, "each need their TimeZero"),
        ({}, {"TimeZero": "13:00:00"}, "not parts of one scan"),
        ({}, LATER | {"TracerRadionuclide": "F18"}, "its nuclide is F18"),
        ({}, LATER | {"Units": "kBq/mL"}, "its Units are"),
        ({}, {"FrameTimesStart": None, "FrameDuration": None}, "has no frame times"),
        ({"TracerRadionuclide": None}, LATER | {"TracerRadionuclide": None}, "nothing gives the half-life"),
    ],
)
def test_runs_that_cannot_be_joined(tmp_path, first, second, cause):
    with pytest.raises(pb.InputError, match=f"run2.nii.*{cause}"):
        pb.load(save_runs(tmp_path, first, second))


def test_runs_of_unknown_decay_state_draw_a_warning(tmp_path):
    with pytest.warns(pb.InputWarning, match="may be corrected to different times"):
        image = pb.load(save_runs(tmp_path, {}, LATER | {"ImageDecayCorrected": None}))
    assert "ImageDecayCorrected" not in image.sidecar


def test_frames_with_only_a_reference_time_each(tmp_path):
    for n in range(6):
        own = {"FrameDuration": DURATION[n], "FrameReferenceTime": START[n] + DURATION[n] / 2}
        save(tmp_path / f"f{n}.nii", TRUTH[..., n], DICOM | own | {"SeriesTime": "10:00:00"})
    assert_is_the_scan(pb.load(tmp_path))


def test_frames_whose_clock_and_start_both_count_on(tmp_path):
    for n in range(6):
        clock = "10:{:02.0f}:{:02.0f}".format(*divmod(START[n], 60))
        save(tmp_path / f"f{n}.nii", TRUTH[..., n], FACTS | timing(START[n], DURATION[n]) | {"TimeZero": clock})
    with pytest.warns(pb.InputWarning, match="FrameTimesStart counts on"):
        assert_is_the_scan(pb.load(tmp_path))


KEYS = [*FACTS, *TIMING, *DICOM, "FrameReferenceTime", "FrameTimesEnd", "ActualFrameDuration", "FrameDurationUnits"]
KEYS += ["Corrections", "FailedChecks", "Denoising", "InjectedRadioactivity", "BodyWeight", "CorrectedImage"]
KEYS += ["DecayFactor", "AcquisitionTime", "SeriesTime", "RadiopharmaceuticalStartTime", "Manufacturer"]
NUMBERS = st.sampled_from([0, -1, 1, 10, 600, 1e-300, 1e14, 10**400]) | st.floats()
WORDS = st.sampled_from(["START", "ADMIN", "NONE", "true", "n/a", "", "10:00:00", "235959.9", "F18", "ms", "7"])
VALUES = NUMBERS | WORDS | st.booleans() | st.lists(NUMBERS | WORDS | st.none(), max_size=3) | st.just({"a": []})
VALUES |= st.lists(NUMBERS, min_size=2, max_size=2)
CHANGES = st.dictionaries(st.sampled_from(KEYS), VALUES | st.none(), max_size=4)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(CHANGES, CHANGES, st.booleans())
def test_any_sidecars_give_an_image_or_an_input_error(tmp_path, first, second, by_reference_time):
    if by_reference_time:
        second = {"FrameTimesStart": None, "FrameReferenceTime": [300, 900]} | second
    paths = save_runs(tmp_path, first, LATER | second)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.InputWarning)
        for job in (lambda: pb.load(paths), lambda: with_timing(pb.load(paths[1]), tmp_path / "run2.json")):
            try:
                image = job()
            except pb.InputError:
                continue
            assert len(image.frames) == image.data.shape[-1]
            assert np.isfinite(image.data).all()


@pytest.mark.parametrize("evidence", ["SeriesTime", "DecayFactor"])
@pytest.mark.parametrize("corrected_to", [0 * START, START], ids=["to the scan", "each to itself"])
def test_frames_with_only_a_time_of_day_each(tmp_path, evidence, corrected_to):
    def clock(seconds):
        return "10:{:02.0f}:{:02.0f}".format(*divmod(seconds, 60))

    for n, time in enumerate(corrected_to):
        shown = {"SeriesTime": clock(time), "DecayFactor": 1 / left(START[n] - time, DURATION[n])[0]}
        own = {"FrameDuration": DURATION[n], "AcquisitionTime": clock(START[n]), evidence: shown[evidence]}
        save(tmp_path / f"f{n}.nii", TRUTH[..., n] * np.exp(-RATE * time), DICOM | own)
    assert_is_the_scan(pb.load(tmp_path))


def test_frames_that_do_not_show_their_decay_time_draw_a_warning(tmp_path):
    for n in range(6):
        own = {"FrameDuration": 60, "AcquisitionTime": f"10:0{n}:00", "FrameReferenceTime": 60 * n + 30}
        save(tmp_path / f"f{n}.nii", TRUTH[..., n], DICOM | own)
    with pytest.warns(pb.InputWarning, match="its own start or to the scan's"):
        assert_is_the_scan(pb.load(tmp_path), 60 * np.arange(6), np.full(6, 60))


def test_the_users_half_life_serves_the_joining(tmp_path):
    paths = save_runs(tmp_path, {"TracerRadionuclide": None}, LATER | {"TracerRadionuclide": None}, OWN_ZERO)
    assert_is_the_scan(pb.load(paths, half_life=HALF_LIFE))
    paths = save_runs(tmp_path, {"TracerRadionuclide": "F18"}, LATER | {"TracerRadionuclide": "F18"}, OWN_ZERO)
    with pytest.warns(pb.InputWarning, match=r"C11.*F18.*the option is used"):
        assert_is_the_scan(pb.load(paths, half_life=HALF_LIFE))


@pytest.mark.parametrize(
    ("start", "duration", "cause"),
    [(START, 1000 * DURATION, "durations are in milliseconds"), (START / 60, DURATION, "start times are in minutes")],
)
def test_one_list_in_another_unit_is_named(start, duration, cause):
    with pytest.warns(pb.InputWarning, match=cause):
        assert read(timing(start, duration)).frames is None


def test_frames_of_one_series_whose_factors_reach_only_to_their_starts(tmp_path):
    for n in range(6):
        own = {"AcquisitionTime": "10:{:02.0f}:{:02.0f}".format(*divmod(START[n], 60))}
        own |= timing(0, DURATION[n]) | {"DecayFactor": [np.exp(RATE * START[n])]}
        save(tmp_path / f"f{n}.nii", TRUTH[..., n], DICOM | own)
    assert_is_the_scan(pb.load(tmp_path))


def test_the_factor_of_one_frame_does_not_stand_in_for_an_unknown_decay_time(tmp_path):
    for n in range(6):
        own = timing(START[n], DURATION[n]) | {"ImageDecayCorrectionTime": None, "DecayFactor": np.exp(RATE * START[n])}
        save(tmp_path / f"f{n}.nii", TRUTH[..., n], FACTS | own)
    assert_is_the_scan(pb.load(tmp_path))


def test_a_half_life_in_words_gives_way_to_the_nuclide():
    with pytest.warns(pb.InputWarning, match="must be a number of seconds"):
        sidecar = read(TIMING | FACTS | {"RadionuclideHalfLife": "20.4 min"}).sidecar
    assert Acquisition.from_bids(sidecar).chosen_half_life() == HALF_LIFE
