"""The record of a scan's facts: its resolver, and PET-BIDS as its serialisation."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from sidecar_files import FACTS, HALF_LIFE, left

import pgdk_bridge as pb
from pgdk_bridge.core.acquisition import Acquisition
from pgdk_bridge.core.clock import Moment

FRAMES = pb.Frames([0, 600, 3000], [60, 300, 600])
STARTED = datetime(2024, 3, 1, 10, 15)
HISTORY = {
    "Corrections": {"Attenuation": "from a CT", "Scatter": "none"},
    "AttenuationCorrection": "from a CT",
    "ReconMethodName": "itePGDK",
    "MotionCorrection": "Rigid",
    "Denoising": {"Method": "itePGDK"},
    "TemporalDenoising": "none",
    "AnatomicalGuide": {"Strength": 1},
    "FailedChecks": ["The head moved."],
}


def test_every_fact_survives_its_serialisation():
    sidecar = FACTS | HISTORY | {"InjectedRadioactivity": 185, "InjectedRadioactivityUnits": "MBq", "BodyWeight": 70}
    acquisition = Acquisition.from_bids(sidecar)
    assert (acquisition.time_zero, acquisition.dose, acquisition.failed_checks) == (36000, 185e6, ("The head moved.",))
    assert acquisition.to_bids() == sidecar


def test_blank_fields_stay_unknown_and_are_not_written():
    blank = Acquisition().resolve("x", unit="", nuclide="Unknown", half_life=0, dose=0, started=Moment.of(0))
    assert blank == Acquisition.from_bids({"InjectionStart": "n/a"}) == Acquisition()
    assert blank.to_bids() == {}


def test_only_what_changed_is_written_into_a_sidecar():
    sidecar = {"InjectedRadioactivity": 5, "InjectedRadioactivityUnits": "mCi", "InjectionStart": 3, "Other": 1}
    acquisition = Acquisition.from_bids(sidecar | {"BodyWeight": 25, "BodyWeightUnits": "g"})
    assert (acquisition.dose, acquisition.body_weight) == pytest.approx((185e6, 0.025))
    changed = replace(Acquisition.from_bids(sidecar), injection_time=None, nuclide="F18").to_bids(sidecar)
    del sidecar["InjectionStart"]
    assert changed == sidecar | {"TracerRadionuclide": "F18"}


def test_a_faulty_value_is_unknown_and_is_refused_where_it_is_needed():
    acquisition = Acquisition.from_bids({"InjectionStart": "soon"})
    assert acquisition.injection_time is None
    with pytest.raises(pb.InputError, match="InjectionStart in the sidecar must be a number of seconds, found 'soon'"):
        acquisition.check_readable("injection_time")


def injection_time(seconds):
    injected = Moment.of(STARTED + timedelta(seconds=seconds))
    known = Acquisition(frames=FRAMES)
    return known.resolve("x", half_life=HALF_LIFE, started=Moment.of(STARTED), injected=injected).injection_time


def test_an_injection_is_believed_from_ten_half_lives_before_the_scan_until_its_end():
    assert [injection_time(seconds) for seconds in (-12000, 0, 3500)] == [-12000, 0, 3500]
    assert injection_time(-10.25 * 3600) is None  # midnight
    for seconds in (-12500, 3600):
        with pytest.warns(pb.InputWarning, match="left out"):
            assert injection_time(seconds) is None


@pytest.mark.parametrize(("candidates", "expected"), [([0, -900], -900), ([0], -900), ([-901], -901)])
def test_the_applied_factors_choose_the_decay_time(candidates, expected):
    known = Acquisition(frames=FRAMES, nuclide="C11", is_decay_corrected=True)
    factors = 1 / left(FRAMES.start + 900, FRAMES.duration)
    assert known.resolve("x", decay_candidates=candidates, applied_factors=factors).decay_time == expected


def test_decay_factors_from_each_state():
    uncorrected = Acquisition(frames=FRAMES, nuclide="C11", is_decay_corrected=False)
    assert uncorrected.decay_factors(to=100) == pytest.approx(1 / left(FRAMES.start - 100, FRAMES.duration))
    late = replace(uncorrected, is_decay_corrected=True, decay_time=HALF_LIFE)
    np.testing.assert_allclose(late.decay_factors(to=0), 2)
    with pytest.raises(pb.InputError, match="nothing gives the half-life"):
        replace(uncorrected, nuclide=None).decay_factors(to=0)
    with pytest.raises(pb.InputError, match="to which time"):
        replace(late, decay_time=None).decay_factors(to=0)
