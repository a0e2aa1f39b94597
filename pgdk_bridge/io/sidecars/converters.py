"""Sidecars in the words of DICOM, dcm2niix and PET2BIDS, put into those of PET-BIDS."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.acquisition import LEAST_DOSE, ROUNDED_FACTOR, Acquisition
from ...core.bids_keys import as_number
from ...core.clock import CLOCK_STEP, Moment, clock_seconds, clock_text, day_number
from ...core.decay import decay_constant, implied_decay_times
from ...core.errors import InputError, warn
from ...core.frames import Frames
from ...core.injection import with_possible_date
from ...core.nuclides import nuclide_name
from ...core.units import DAY, suv_type, suv_unit, unit_name

# These two hold one value, or a list with one for each frame.
DECAY_KEYS = ("ImageDecayCorrected", "ImageDecayCorrectionTime")
# These describe the scanner's decay correction, and are outdated by another.
APPLIED_DECAY_KEYS = ("DecayCorrection", "DecayCorrected", "DecayCorrectionFactor", "DecayFactor")
# Each correction's word in CorrectedImage, and its attribute in an enhanced image.
DICOM_CORRECTIONS = {
    "Normalisation": ("NORM", "DetectorNormalizationCorrection"),
    "Attenuation": ("ATTN", "AttenuationCorrected"),
    "Scatter": ("SCAT", "ScatterCorrected"),
    "DeadTime": ("DTIM", "DeadTimeCorrected"),
    "Decay": ("DECY", "DecayCorrected"),
}
BY_SCANNER = "by the scanner's software"
_OTHER_NAMES = {
    "Units": ("Unit",),
    "InjectedRadioactivityUnits": ("InjectedRadioactivityUnit",),
    "TracerRadionuclide": ("Radionuclide", "Isotope", "IsotopeName"),
    "RadionuclideHalfLife": ("IsotopeHalfLife",),
    "DecayCorrectionFactor": ("DecayFactor",),
    "BodyWeight": ("PatientWeight",),
    "BodyWeightUnits": ("PatientWeightUnits",),
    "ManufacturersModelName": ("ManufacturerModelName",),
}
_SINGLE_NUMBERS = ("ScanStart", "InjectionStart", "ImageDecayCorrectionTime", "RadionuclideHalfLife")
_YES_OR_NO = {"TRUE": True, "YES": True, "1": True, "FALSE": False, "NO": False, "0": False}
_IS_CORRECTED = {"START": True, "ADMIN": True, "NONE": False}
_PLAIN_UNIT = re.compile("[kMmnu\u00b5\u03bc]?(Bq|Ci)/m[lL]")
_NUMBER = re.compile(r"[+-]?([0-9]{1,15}\.?[0-9]*|\.[0-9]+)")
INJECTION_KEYS = ("RadiopharmaceuticalStartDateTime", "RadiopharmaceuticalStartTime")
_HEIGHT_KEYS = ("PatientSize", "PatientHeight")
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


def with_bids_names(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """A sidecar that also has each value under its PET-BIDS key, if it has it under another name only."""
    renamed = {key: sidecar[name] for key, names in _OTHER_NAMES.items() for name in names[::-1] if name in sidecar}
    return {**sidecar, **renamed, **sidecar}


def in_bids_words(subject: object, sidecar: Mapping[str, Any], frames: Frames | None) -> dict[str, Any]:
    """A sidecar with the PET-BIDS keys on unit, tracer, clock and decay that its other words imply.

    A PET-BIDS key that it has wins over other words. Its `frames` are in order of time, and warnings name `subject`.
    """
    facts = with_bids_names(without_identity(sidecar))
    facts = {key: value for key, value in facts.items() if key not in (*_HEIGHT_KEYS, "PatientSex")}
    if isinstance(facts.get("Units"), str) and not _PLAIN_UNIT.fullmatch(facts["Units"]):
        facts["Units"] = with_suv_type(unit_name(facts["Units"]), _word(facts, "SUVType"))
    if name := nuclide_name(facts.get("TracerRadionuclide")):
        facts["TracerRadionuclide"] = name
    first_start = frames.start[0] if frames else 0.0
    acquired = _first_frame(facts)
    time_zero = clock_seconds(facts.get("SeriesTime")) if acquired is None else acquired.seconds - first_start
    if time_zero is not None and "FrameDuration" in facts:
        facts.setdefault("TimeZero", clock_text(round(time_zero)))
    facts |= {key: _as_seconds(facts[key], facts) for key in _SINGLE_NUMBERS if key in facts}
    _add_corrections(facts)

    known = Acquisition.from_bids(facts, frames)
    if "half_life" in known.faults:
        warn(f"{subject}: {known.faults['half_life']}. It is not used")
        del facts["RadionuclideHalfLife"]
    candidates = []
    if _is_corrected_to_start(facts):
        start = _since_time_zero(facts.get("SeriesTime"), facts)
        # A series that starts after its first frame bears the time of its processing.
        if start is None or start > first_start + CLOCK_STEP or abs(start) < CLOCK_STEP:
            start = known.scan_start or 0.0
        candidates = [earlier_time_by_factor(facts, known, start)]
    started = None if known.time_zero is None else Moment(known.time_zero, private_facts(facts, frames).day)
    injected = {key: Moment.of(str(facts.get(key))) for key in INJECTION_KEYS}
    return known.resolve(
        subject,
        dose=dicom_dose(as_number(facts.get("RadionuclideTotalDose"))),
        started=started,
        injected=started and with_possible_dates(injected, started, known),
        decay_candidates=candidates,
        applied_factors=None if "decay_time" in known.faults else applied_factors(facts),
    ).to_bids(facts)


def private_facts(sidecar: Mapping[str, Any], frames: Frames | None) -> Acquisition:
    """The date of time zero, and the subject's height and sex, if a converter has kept them."""
    height = next(filter(None, (as_number(sidecar.get(key)) for key in _HEIGHT_KEYS)), None)
    acquired, zero = _first_frame(sidecar), clock_seconds(sidecar.get("TimeZero"))
    day = None
    if acquired and acquired.day and zero is not None:
        day = acquired.day + round((acquired.seconds - (frames.start[0] if frames else 0) - zero) / DAY)
    return Acquisition(day=day).resolve("", body_height=height, sex=_word(sidecar, "PatientSex"))


def _first_frame(sidecar: Mapping[str, Any]) -> Moment | None:
    """When the first frame starts."""
    dated = Moment.of(str(sidecar.get("AcquisitionDateTime")))
    seconds = clock_seconds(sidecar.get("AcquisitionTime"))
    day = dated.day if dated else day_number(_word(sidecar, "AcquisitionDate"))
    return dated if seconds is None else Moment(seconds, day)


def with_possible_dates(moments: Mapping[str, Moment | None], started: Moment, known: Acquisition) -> dict[str, Moment]:
    """The moments that are stated, each without its date if that is impossible."""
    half_life = known.likely_half_life
    return {key: with_possible_date(moment, started, half_life) for key, moment in moments.items() if moment}


def with_suv_type(unit: str, kind: str) -> str:
    """The unit, with DICOM's SUVType in it: GML alone does not tell body weight from lean body mass."""
    return suv_unit(kind.lower()) if suv_type(unit) == "bw" and kind.isalnum() else unit


def dicom_dose(dose: float | None) -> float | None:
    """RadionuclideTotalDose in Bq. A number too small for that is in MBq, as enhanced and some classic images have."""
    return dose * 1e6 if dose and dose < LEAST_DOSE else dose


def applied_factors(sidecar: Mapping[str, Any]) -> np.ndarray:
    """The decay factors that a sidecar lists as applied, with NaN for one that is no number."""
    listed = sidecar.get("DecayCorrectionFactor", [])
    return np.array([as_number(factor) for factor in (listed if isinstance(listed, list) else [listed])], float)


def earlier_time_by_factor(sidecar: Mapping[str, Any], known: Acquisition, time: Any) -> Any:
    """The decay time of a single frame, whose factor may show that its series started before `time`, in seconds."""
    frames, half_life = known.frames, known.likely_half_life
    if not (frames and len(frames) == 1 and half_life and time is not None and _is_corrected_to_start(sidecar)):
        return time
    implied = implied_decay_times(frames, applied_factors(sidecar), half_life)
    is_earlier = implied and decay_constant(half_life) * (time - implied[0][0]) > ROUNDED_FACTOR
    return round(float(implied[0][0]), 1) if is_earlier else time


def is_corrected_to_unnamed_start(sidecar: Mapping[str, Any]) -> bool:
    """Whether decay is corrected to the start of a series, and no time of day says when that was."""
    return _is_corrected_to_start(sidecar) and "SeriesTime" not in sidecar


def decay_states(sidecar: Mapping[str, Any], n_frames: int) -> list[dict[str, Any]]:
    """Each frame's own decay keys, if the sidecar lists them by frame; otherwise none."""
    lists = {key: sidecar[key] for key in DECAY_KEYS if isinstance(sidecar.get(key), list)}
    for key, values in lists.items():
        if len(values) != n_frames:
            raise InputError(f"{key} lists {len(values)} frame(s), but the image has {n_frames}")
    return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)]


def _is_corrected_to_start(sidecar: Mapping[str, Any]) -> bool:
    return _word(sidecar, "DecayCorrection") == "START"


def _since_time_zero(clock: Any, facts: Mapping[str, Any]) -> float | None:
    moment, zero = Moment.of(str(clock)), Moment.of(str(facts.get("TimeZero")))
    return moment.since(zero) if moment and zero else None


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


def _add_corrections(facts: dict[str, Any]) -> None:
    applied = re.findall("[A-Z]+", _word(facts, "CorrectedImage"))
    if applied:
        done = {name: BY_SCANNER if word in applied else "none" for name, (word, _) in DICOM_CORRECTIONS.items()}
        facts.setdefault("Corrections", done)
    if _YES_OR_NO.get(_word(facts, "AttenuationCorrected")) is False:
        facts.setdefault("AttenuationCorrection", "none")
    by_other_keys = _YES_OR_NO.get(_word(facts, "DecayCorrected"), "DECY" in applied or None)
    by_dicom = _IS_CORRECTED.get(_word(facts, "DecayCorrection"), by_other_keys)
    stated = _YES_OR_NO.get(_word(facts, "ImageDecayCorrected"))
    if stated is not None:
        facts["ImageDecayCorrected"] = stated
        if by_dicom not in (None, stated):
            warn(f"ImageDecayCorrected is {str(stated).lower()} and is obeyed, but DICOM's keys say the opposite")
    elif by_dicom is not None:
        facts.setdefault("ImageDecayCorrected", by_dicom)


def _word(facts: Mapping[str, Any], key: str) -> str:
    return str(facts.get(key) if facts.get(key) is not None else "").strip().upper()
