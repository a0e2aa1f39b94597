"""Sidecars in the words of DICOM, dcm2niix and PET2BIDS, put into those of PET-BIDS."""

import re
from collections.abc import Mapping
from typing import Any

from ...core.errors import warn
from ...corrections.nuclides import nuclide_name
from .units import unit_name

DAY = 86400.0
_HOUR = 3600.0
LEAST_DOSE_IN_BQ = 1e4  # a smaller number is in MBq, as enhanced images and some classic ones write it
_OTHER_NAMES = {
    "Units": ("Unit",),
    "InjectedRadioactivityUnits": ("InjectedRadioactivityUnit",),
    "TracerRadionuclide": ("Radionuclide", "Isotope", "IsotopeName"),
    "RadionuclideHalfLife": ("IsotopeHalfLife",),
    "DecayCorrectionFactor": ("DecayFactor",),
    "ManufacturersModelName": ("ManufacturerModelName",),
}
_SINGLE_NUMBERS = ("ScanStart", "InjectionStart", "ImageDecayCorrectionTime", "RadionuclideHalfLife")
_YES_OR_NO = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_IS_CORRECTED = {"START": True, "ADMIN": True, "NONE": False}
_PLAIN_UNIT = re.compile("[kMmnu\u00b5\u03bc]?(Bq|Ci)/m[lL]")
_NUMBER = re.compile(r"[+-]?([0-9]{1,15}\.?[0-9]*|\.[0-9]+)")
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5]?[0-9]):([0-5]?[0-9](?:\.[0-9]*)?)")
_DICOM_CLOCK = re.compile(r"([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9](?:\.[0-9]*)?)")
_FREE_TEXT = ("SeriesDescription", "StudyDescription", "ProtocolName", "ImageComments")
_PERSONAL = re.compile(
    r"(other)?(patient|subject)s?_?(names?|ids?|birth.*|address|comments)|(dateof)?birth(date)?|accessionnumber"
    r"|study_?id|.*(physician|operator)s?_?name|(?-i:.*UID)|.*(instance|reference)_?uid",
    re.IGNORECASE,
)


def without_identity(facts: Mapping[str, Any]) -> dict[str, Any]:
    """A sidecar without the keys that name a person or lead to one: names, IDs, dates of birth and UIDs."""

    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [cleaned(item) for item in value]
        return without_identity(value) if isinstance(value, dict) else value

    names = " ".join(str(facts.get(key, "")) for key in ("PatientName", "PatientID"))
    words_of_names = re.findall(r"[^\W_]{3,}", names.casefold())

    def is_personal(key: str) -> bool:
        if key in _FREE_TEXT:
            return any(word in str(facts[key]).casefold() for word in words_of_names)
        return _PERSONAL.fullmatch(key) is not None

    return {key: cleaned(value) for key, value in facts.items() if not is_personal(key)}


def in_bids_words(sidecar: Mapping[str, Any], first_start: float = 0.0) -> dict[str, Any]:
    """A sidecar with the PET-BIDS keys on unit, nuclide, clock and decay that its other words imply.

    Parameters
    ----------
    sidecar
        As a converter wrote it. A PET-BIDS key that it has wins over other words.
    first_start
        The start of the first frame in seconds, which is the moment that AcquisitionTime names.

    Returns
    -------
    dict
    """
    facts = without_identity(sidecar)
    for key, other_names in _OTHER_NAMES.items():
        for other in other_names:
            if other in facts:
                facts.setdefault(key, facts[other])
    if isinstance(facts.get("Units"), str) and not _PLAIN_UNIT.fullmatch(facts["Units"]):
        facts["Units"] = unit_name(facts["Units"])
    if name := nuclide_name(facts.get("TracerRadionuclide")):
        facts["TracerRadionuclide"] = name
    _add_time_zero(facts, first_start)
    for key in _SINGLE_NUMBERS:
        if key in facts:
            facts[key] = _as_seconds(facts[key], facts)
    _drop_unreadable_half_life(facts)
    _add_injection(facts)
    _add_dose(facts)
    _add_decay_state(facts)
    _add_decay_time(facts, first_start)
    return facts


def clock_seconds(value: Any) -> float | None:
    """Seconds since midnight of "10:35:00" or DICOM's "103500.000", or None for anything else."""
    if not isinstance(value, str):
        return None
    found = _CLOCK.fullmatch(value.strip()) or _DICOM_CLOCK.fullmatch(value.strip())
    if not found:
        return None
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])


def within_half_a_day(seconds: float) -> float:
    """The difference of two times of day, taken the short way round midnight."""
    return (seconds + DAY / 2) % DAY - DAY / 2


def number_in(facts: Mapping[str, Any], key: str) -> float | None:
    """The value of a key, if it is one number."""
    value = facts.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        return None
    return float(value)


def _add_time_zero(facts: dict[str, Any], first_start: float) -> None:
    if "TimeZero" in facts or "FrameDuration" not in facts:
        return
    acquired = clock_seconds(facts.get("AcquisitionTime"))
    zero = clock_seconds(facts.get("SeriesTime")) if acquired is None else acquired - first_start
    if zero is not None:
        minutes, seconds = divmod(round(zero) % round(DAY), 60)
        facts["TimeZero"] = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def _since_time_zero(clock: Any, facts: Mapping[str, Any]) -> float | None:
    moment = clock_seconds(clock)
    zero = clock_seconds(facts.get("TimeZero"))
    if moment is None or zero is None:
        return None
    return within_half_a_day(moment - zero)


def _as_seconds(value: Any, facts: Mapping[str, Any]) -> Any:
    """A number that was written as text, as a list of one, or as a time of day. Anything else stays."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, str):
        return value
    if _NUMBER.fullmatch(value.strip()):
        return float(value)
    since_zero = _since_time_zero(value, facts)
    return value if since_zero is None else since_zero


def _drop_unreadable_half_life(facts: dict[str, Any]) -> None:
    stated = facts.get("RadionuclideHalfLife")
    if isinstance(stated, str) and stated != "n/a":
        warn(f"RadionuclideHalfLife must be a number of seconds, found {stated[:40]!r}. It is not used")
        del facts["RadionuclideHalfLife"]


def _add_injection(facts: dict[str, Any]) -> None:
    clock = facts.get("RadiopharmaceuticalStartTime")
    injected = _since_time_zero(clock, facts)
    if injected is not None and not is_left_blank(clock_seconds(clock), injected):
        facts.setdefault("InjectionStart", injected)


def is_left_blank(time_of_day: float | None, after_scan_start: float) -> bool:
    """Whether an injection time is the midnight that consoles write if none was entered. Both are in seconds."""
    return time_of_day == 0 and not -3 * _HOUR < after_scan_start < _HOUR


def _add_dose(facts: dict[str, Any]) -> None:
    """DICOM's dose is in Bq, but a number too small for that is in MBq."""
    dose = number_in(facts, "RadionuclideTotalDose") or 0.0
    if dose > 0 and "InjectedRadioactivity" not in facts:
        facts["InjectedRadioactivity"] = dose / 1e6 if dose >= LEAST_DOSE_IN_BQ else dose
        facts["InjectedRadioactivityUnits"] = "MBq"


def _add_decay_state(facts: dict[str, Any]) -> None:
    by_dicom = _IS_CORRECTED.get(_word(facts, "DecayCorrection").upper())
    if by_dicom is None:
        by_dicom = _YES_OR_NO.get(_word(facts, "DecayCorrected").lower())
    if by_dicom is None and "DECY" in _word(facts, "CorrectedImage"):
        by_dicom = True
    stated = _YES_OR_NO.get(_word(facts, "ImageDecayCorrected").lower())
    if stated is not None:
        facts["ImageDecayCorrected"] = stated
        if by_dicom not in (None, stated):
            warn(f"ImageDecayCorrected is {str(stated).lower()} and is obeyed, but DICOM's keys say the opposite")
    elif by_dicom is not None:
        facts.setdefault("ImageDecayCorrected", by_dicom)


def _add_decay_time(facts: dict[str, Any], first_start: float) -> None:
    correction = _word(facts, "DecayCorrection").upper()
    time = None
    if correction == "ADMIN":
        time = number_in(facts, "InjectionStart")
    elif correction == "START":
        time = _since_time_zero(facts.get("SeriesTime"), facts)
        # A series that starts after its first frame bears the time of its processing.
        if time is None or time > first_start + 1 or abs(time) < 1:
            time = number_in(facts, "ScanStart") or 0.0
    if time is not None:
        facts.setdefault("ImageDecayCorrectionTime", time)


def _word(facts: Mapping[str, Any], key: str) -> str:
    return str(facts.get(key, "")).strip()
