"""Times of injection that are blank, contradicted or short of their date, in each format, and the user's own."""

from datetime import datetime

import numpy as np
import pytest
from dicom_files import Truth, changed, classic_series, tracers
from dicom_files import save as save_dicom
from image_files import STIR_HEADER, write_ecat, write_interfile
from sidecar_files import save, timing

import pgdk_bridge as pb
from pgdk_bridge.core.acquisition import Acquisition
from pgdk_bridge.io.image import write_nifti

ZR89 = 282276
DAY = 86400
SCAN = {"AcquisitionTime": "10:15:00", "RadionuclideHalfLife": 6586.2, **timing([0, 300], [300, 300])}


def from_dicom(folder, date_time, time, half_life=6586.2, begin=Truth.begin):
    datasets = changed(classic_series("ge", Truth(begin=begin)), DecayFactor=None)
    changed(tracers(datasets), RadiopharmaceuticalStartDateTime=date_time, RadiopharmaceuticalStartTime=time)
    changed(tracers(datasets), RadionuclideCodeSequence=None, RadionuclideHalfLife=half_life)
    return pb.load(save_dicom(folder / "dicom", datasets))


def from_sidecar(folder, date_time, time, half_life=6586.2, **more):
    facts = SCAN | {"RadiopharmaceuticalStartDateTime": date_time, "RadiopharmaceuticalStartTime": time}
    facts |= {"RadionuclideHalfLife": half_life, "AcquisitionDateTime": "2024-02-29T10:15:00.000000"}
    return pb.load(save(folder / "pet.nii", np.ones((2, 2, 2, 2)), facts | more))


@pytest.mark.parametrize("read", [from_dicom, from_sidecar])
@pytest.mark.parametrize(
    ("date_time", "time", "half_life", "expected"),
    [
        ("20240229091500", "091530", 6586.2, -3600),
        ("20240229000000", "091500", 6586.2, -3600),
        ("20240229091500", "000000", 6586.2, -3600),
        ("20240229000000", "000000", 6586.2, None),
        ("20240226091500", "091500", ZR89, -3 * DAY - 3600),
    ],
)
def test_the_time_that_was_entered_is_believed(tmp_path, read, date_time, time, half_life, expected):
    known = read(tmp_path, date_time, time, half_life).acquisition
    assert (known.injection_time, known.injection_doubt) == (expected, None)


def test_a_date_and_a_time_in_attributes_of_their_own(tmp_path):
    assert from_dicom(tmp_path, "20240226", "091500", ZR89).acquisition.injection_time == -3 * DAY - 3600


def test_times_that_an_anonymiser_has_all_set_to_midnight_are_blank(tmp_path):
    image = from_dicom(tmp_path, None, "000000", begin=datetime(2024, 2, 29))
    assert image.acquisition.injection_time is None


@pytest.mark.parametrize("read", [from_dicom, from_sidecar])
@pytest.mark.parametrize(
    ("date_time", "half_life", "doubt"),
    [
        ("20240229081500", 6586.2, "08:15:00 by Radiopharm.* 09:15:00 by Radiopharm"),
        (None, ZR89, "09:15:00 has no usable date"),
        ("19000101091500", ZR89, "09:15:00 has no usable date"),
    ],
)
def test_a_doubtful_time_is_left_out_also_after_saving(tmp_path, read, date_time, half_life, doubt):
    with pytest.warns(pb.InputWarning, match=doubt):
        image = read(tmp_path, date_time, "091500", half_life)
    write_nifti(tmp_path / "saved.nii", image)
    again = pb.load(tmp_path / "saved.nii").acquisition
    assert again.injection_time is None and "09:15:00" in again.injection_doubt


def test_an_injection_start_is_held_against_the_time_of_day(tmp_path):
    with pytest.warns(pb.InputWarning, match="10:15:00 by InjectionStart and at 09:15:00"):
        assert from_sidecar(tmp_path, None, "091500", InjectionStart=0).acquisition.injection_time is None
    assert from_sidecar(tmp_path, None, "091500", InjectionStart=-3590).acquisition.injection_time == -3590
    assert from_sidecar(tmp_path, None, "150000", InjectionStart=-60).acquisition.injection_time == -60


def test_activity_before_the_injection_contradicts_it(tmp_path):
    with pytest.warns(pb.InputWarning, match="400 s after the scan's start, but there is activity before"):
        assert from_sidecar(tmp_path, None, "102140").acquisition.injection_time is None
    with pytest.warns(pb.InputWarning, match="there is activity before"):
        assert pb.load(write_ecat(tmp_path / "pet.v", dose_start=1_700_000_100)).acquisition.injection_time is None
    empty_at_first = np.ones((2, 2, 2, 2)) * [0, 1]
    image = pb.load(save(tmp_path / "late.nii", empty_at_first, SCAN | {"RadiopharmaceuticalStartTime": "102140"}))
    assert image.acquisition.injection_time == 400


@pytest.mark.parametrize(
    ("dose", "injected", "zone", "expected"),
    [
        (0, "04:30:00", "+00:00", None),
        (2e8, "04:30:00", "+00:00", -5 * 3600),
        (0, "08:30:00", "+00:00", -3600),
        (2e8, "03:29:00", "-06:00", -60),
    ],
)
def test_interfile_times_with_their_zones_and_local_midnight(tmp_path, dose, injected, zone, expected):
    lines = f"""%study date (yyyy:mm:dd):=2022:07:12
        %study time (hh:mm:ss GMT+01:00):=10:30:00
        %tracer injection date (yyyy:mm:dd):=2022:07:12
        %tracer injection time (hh:mm:ss GMT{zone}):={injected}
        tracer activity at time of injection (Bq):={dose}"""
    assert pb.load(write_interfile(tmp_path / "pet.hv", STIR_HEADER + lines)).acquisition.injection_time == expected


def scan(half_life, day=datetime(2024, 3, 5).toordinal()):  # noqa: B008
    return Acquisition(frames=pb.Frames([0], [600]), time_zero=36000, day=day, half_life=half_life)


@pytest.mark.parametrize(
    ("text", "half_life", "expected"),
    [
        ("-3600", 6586.2, -3600),
        ("-62.5 min", 6586.2, -3750),
        ("9:00", 6586.2, -3600),
        ("09:00:30", 6586.2, -3570),
        ("-74h", ZR89, -74 * 3600),
        ("2024-03-02T08:00", ZR89, -74 * 3600),
        ("2024-03-02 08:00:00", ZR89, -74 * 3600),
        ("20240302080000", ZR89, -74 * 3600),
    ],
)
def test_the_forms_of_a_typed_injection(text, half_life, expected):
    assert scan(half_life).with_typed_injection(text, "--flag").injection_time == expected


@pytest.mark.parametrize(
    ("text", "known", "message"),
    [
        ("3600", scan(6586.2), "after the end of the scan; an injection an hour before time 0 is -3600"),
        ("2024-03-02T08:00", scan(6586.2), "too early"),
        ("08:00:00", scan(ZR89), "add the date"),
        ("2024-03-02T08:00", scan(ZR89, day=None), "states none for the scan"),
        ("2024-02-30T08:00", scan(ZR89), "must be seconds"),
    ],
)
def test_a_typed_injection_that_cannot_be_placed_is_refused(text, known, message):
    with pytest.raises(pb.InputError, match=message):
        known.with_typed_injection(text, "--flag")


def test_the_date_follows_a_clock_that_is_shifted_over_midnight():
    shifted = scan(ZR89).shifted(12 * 3600)
    assert shifted.with_typed_injection("2024-03-02T08:00", "--flag").injection_time == -62 * 3600
