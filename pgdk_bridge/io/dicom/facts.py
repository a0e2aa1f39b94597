"""What a series says about the scan, under PET-BIDS names.

Only the keys named here reach an output, which keeps names, numbers, dates and UIDs out of it.
"""

from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ..images.scanner_images import (
    CLOCK_STEP,
    DAY,
    clock_text,
    decay_reference,
    dose_facts,
    half_life_of,
    nuclide_facts,
    stated,
    without_identifiers,
)
from ..sidecars.converters import LEAST_DOSE_IN_BQ, is_left_blank
from ..sidecars.units import unit_name
from .arranging import Arrangement
from .attributes import Attributes, Moment
from .series import Series
from .timing import Timing, is_ge

_MOST_HALF_LIVES = 10
_CORRECTIONS = {
    "Normalisation": ("NORM", "DetectorNormalizationCorrection"),
    "Attenuation": ("ATTN", "AttenuationCorrected"),
    "Scatter": ("SCAT", "ScatterCorrected"),
    "DeadTime": ("DTIM", "DeadTimeCorrected"),
    "Decay": ("DECY", "DecayCorrected"),
}
_DONE = "by the scanner's software"


def tracer_facts(series: Series) -> dict[str, Any]:
    """The tracer, its nuclide and dose, and the patient's weight."""
    tracer = _tracer(series.header)
    nuclide = tracer.inside("RadionuclideCodeSequence").text("CodeMeaning")
    name = tracer.text("Radiopharmaceutical") or tracer.inside("RadiopharmaceuticalCodeSequence").text("CodeMeaning")
    dose = tracer.if_readable("RadionuclideTotalDose") or 0.0
    dose_bq = dose if dose >= LEAST_DOSE_IN_BQ else dose * 1e6
    return {
        "TracerName": series.free_text(name),
        **nuclide_facts(nuclide, tracer.if_readable("RadionuclideHalfLife")),
        **dose_facts(dose_bq, series.header.if_readable("PatientWeight")),
    }


def sidecar_of(subject: object, series: Series, arrangement: Arrangement, timing: Timing) -> dict[str, Any]:
    """All facts of a series. Time zero is the start of its first frame, and what it does not say is left out."""
    header = series.header
    tracer = tracer_facts(series)
    half_life = half_life_of(tracer)
    injection = _injection_time(subject, header, timing, half_life)
    corrections = _corrections(header)
    facts = {
        "Manufacturer": _plain(header.text("Manufacturer")),
        "ManufacturersModelName": _plain(header.text("ManufacturerModelName")),
        "Units": _plain(_unit(header, arrangement)),
        **tracer,
        "TimeZero": clock_text(timing.zero.seconds) if timing.zero else None,
        "ScanStart": 0,
        "InjectionStart": injection,
        **_decay_facts(subject, header, arrangement, timing, half_life, injection),
        "AttenuationCorrection": corrections.get("Attenuation"),
        "ReconMethodName": _plain(header.text("ReconstructionMethod")),
        "Corrections": corrections or None,
    }
    return stated(facts)


def _plain(text: str) -> str:
    """Text that the scanner wrote. It is not searched for the patient's name, or the initials ML would spoil Bq/mL."""
    return without_identifiers(text, ())


def _tracer(header: Attributes) -> Attributes:
    return Attributes(*header.items("RadiopharmaceuticalInformationSequence")[:1], *header.datasets)


def _unit(header: Attributes, arrangement: Arrangement) -> str:
    units = {image.unit for frame in arrangement.frames for image in frame}
    if len(units) > 1:
        raise InputError("the images of this series differ in their Units")
    unit = unit_name(units.pop())
    suv_type = header.text("SUVType").upper()
    if unit == "g/mL" and suv_type not in ("", "BW") and suv_type.isalnum():
        return f"g/mL{{SUV{suv_type.lower()}}}"
    return unit


def _corrections(header: Attributes) -> dict[str, str]:
    applied = header.words("CorrectedImage")
    corrections = {}
    for name, (classic_word, enhanced_keyword) in _CORRECTIONS.items():
        answer = header.text(enhanced_keyword).upper()
        if applied or answer:
            corrections[name] = _DONE if classic_word in applied or answer == "YES" else "none"
    return corrections


def _injection_time(subject: object, header: Attributes, timing: Timing, half_life: float | None) -> float | None:
    """The seconds from the start of the first frame to the injection."""
    tracer = _tracer(header)
    injected = tracer.date_time("RadiopharmaceuticalStartDateTime") or tracer.moment("RadiopharmaceuticalStart")
    if injected is None or timing.zero is None:
        return None
    seconds = _plausible_time(injected, timing.zero, half_life)
    if is_left_blank(injected.seconds, seconds):
        return None
    if timing.frames and seconds >= timing.frames.end[-1]:
        warn(f"{subject}: the header's injection time lies after the end of the scan, so it is left out")
        return None
    if injected.day is None and half_life and half_life > DAY / 4:
        warn(f"{subject}: the injection has a time but no date, and is taken to be within 12 hours of the scan")
    return seconds


def _plausible_time(moment: Moment, zero: Moment, half_life: float | None) -> float:
    """The seconds from `zero` to `moment`. Anonymisers shift some dates and not others; then only the clock counts."""
    seconds = moment.since(zero)
    longest_before = max(DAY / 2, _MOST_HALF_LIVES * (half_life or 0))
    if not -longest_before <= seconds <= DAY / 2:
        seconds = moment.by_clock_since(zero)
    return round(seconds, 3)


def _decay_facts(
    subject: object,
    header: Attributes,
    arrangement: Arrangement,
    timing: Timing,
    half_life: float | None,
    injection: float | None,
) -> dict[str, Any]:
    words = {image.decay_correction for frame in arrangement.frames for image in frame}
    if len(words) > 1:
        raise InputError("the images of this series differ in their DecayCorrection")
    word = words.pop()
    is_listed = "DECY" in header.words("CorrectedImage")
    if word in ("NONE", "NO") and is_listed:
        warn(f"{subject}: DecayCorrection says that decay is not corrected, but CorrectedImage says that it is")
        return {}
    if word in ("NONE", "NO"):
        return {"ImageDecayCorrected": False, "ImageDecayCorrectionTime": 0}
    if word not in ("START", "ADMIN", "YES") and not is_listed:
        return {}
    if word == "ADMIN":
        candidates = [] if injection is None else [injection]
    else:
        candidates = _scan_start_candidates(header, arrangement, timing, half_life)
    reference = candidates[0] if candidates else None
    if timing.frames and not timing.is_multi_bed:
        factors = np.median(arrangement.table(lambda image: image.decay_factor), axis=1)
        is_one_time = len({frame[0].corrected_to for frame in arrangement.frames}) == 1
        if is_one_time:
            reference = decay_reference(subject, timing.frames, factors, half_life, candidates)
    if word == "ADMIN" and injection is not None and reference != injection:
        warn(
            f"{subject}: DecayCorrection says that decay is corrected to the injection at {injection:g} s, which is "
            f"obeyed, but the decay factors correct to {reference:g} s; check the injection time"
        )
        reference = injection
    if reference is None:
        warn(f"{subject}: decay is corrected to the injection, whose time is not stated; SUVs cannot be relied on")
    return {"ImageDecayCorrected": True, "ImageDecayCorrectionTime": reference}


def _scan_start_candidates(
    header: Attributes, arrangement: Arrangement, timing: Timing, half_life: float | None
) -> list[float]:
    """The times that the scanner may have taken as the start of the scan, the likeliest first."""
    if timing.zero is None:
        return [min((*timing.series_starts[:1], 0.0))]
    stated_moments = [arrangement.frames[0][0].corrected_to]
    if is_ge(header):
        stated_moments.append(header.date_time("GeScanDateTime"))
    if "SIEMENS" in header.text("Manufacturer").upper():
        stated_moments.append(header.date_time("SiemensDecayDateTime"))
    candidates = [_plausible_time(moment, timing.zero, half_life) for moment in stated_moments if moment]
    series_moment = header.moment("Series")
    by_series_time = round(series_moment.since(timing.zero), 3) if series_moment else np.inf
    by_reference = timing.series_starts[0] if timing.series_starts else np.inf
    # Processing can overwrite SeriesTime, whereas FrameReferenceTime goes on counting from the true start.
    is_borne_out = any(abs(by_series_time - start) <= 2 * CLOCK_STEP for start in timing.series_starts)
    if abs(by_series_time) < CLOCK_STEP or is_borne_out:
        candidates.append(by_series_time)
    if by_reference < -CLOCK_STEP:
        candidates.append(by_reference)
    elif by_reference <= CLOCK_STEP:
        candidates.append(0.0)
    if -DAY / 2 < by_series_time < 0:
        candidates.append(by_series_time)
    return [*candidates, 0.0]
