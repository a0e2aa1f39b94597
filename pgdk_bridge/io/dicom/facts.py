"""The fields of a series' header on its tracer, its corrections and its decay."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.acquisition import MOST_HALF_LIVES_OF_UPTAKE, Acquisition
from ...core.clock import CLOCK_STEP, Moment
from ...core.errors import InputError, warn
from ...core.units import DAY, unit_name
from ..frame_times import is_ge
from ..images.scanner_images import console_sidecar, without_identifiers
from ..sidecars.converters import BY_SCANNER, DICOM_CORRECTIONS, dicom_dose
from .arranging import Arrangement
from .attributes import Attributes
from .series import Series
from .timing import SeriesTiming


def tracer_facts(subject: object, header: Attributes) -> Acquisition:
    """The nuclide, the dose and the patient's weight."""
    tracer = _tracer(header)
    return Acquisition().resolve(
        subject,
        nuclide=tracer.inside("RadionuclideCodeSequence").text("CodeMeaning"),
        half_life=tracer.if_readable("RadionuclideHalfLife"),
        dose=dicom_dose(tracer.if_readable("RadionuclideTotalDose")),
        body_weight=header.if_readable("PatientWeight"),
    )


def sidecar_of(
    subject: object, series: Series, arrangement: Arrangement, timing: SeriesTiming, known: Acquisition
) -> dict[str, Any]:
    """All facts of a series, of which those of the tracer are `known`. Time zero is the start of its first frame."""
    header = series.header
    tracer = _tracer(header)
    injected = tracer.date_time("RadiopharmaceuticalStartDateTime") or tracer.moment("RadiopharmaceuticalStart")
    known = replace(
        known,
        frames=timing.frames,
        scan_start=0,
        unit=_plain(_unit(header, arrangement)) or None,
        corrections=_corrections(header),
        recon_method=_plain(header.text("ReconstructionMethod")) or None,
    ).resolve(subject, started=timing.zero, injected=injected and timing.zero and _dated(injected, timing.zero, known))
    name = tracer.text("Radiopharmaceutical") or tracer.inside("RadiopharmaceuticalCodeSequence").text("CodeMeaning")
    return console_sidecar(
        _with_decay(subject, header, arrangement, timing, known),
        Manufacturer=_plain(header.text("Manufacturer")),
        ManufacturersModelName=_plain(header.text("ManufacturerModelName")),
        TracerName=series.free_text(name),
    )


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
    for name, (classic_word, enhanced_keyword) in DICOM_CORRECTIONS.items():
        answer = header.text(enhanced_keyword).upper()
        if applied or answer:
            corrections[name] = BY_SCANNER if classic_word in applied or answer == "YES" else "none"
    return corrections


def _dated(moment: Moment, zero: Moment, known: Acquisition) -> Moment:
    """The moment, without its date if that is impossible. Anonymisers shift some dates and not others."""
    longest_before = max(DAY / 2, MOST_HALF_LIVES_OF_UPTAKE * (known.likely_half_life or 0))
    return moment if -longest_before <= moment.since(zero) <= DAY / 2 else replace(moment, day=None)


def _with_decay(
    subject: object, header: Attributes, arrangement: Arrangement, timing: SeriesTiming, known: Acquisition
) -> Acquisition:
    words = {image.decay_correction for frame in arrangement.frames for image in frame}
    if len(words) > 1:
        raise InputError("the images of this series differ in their DecayCorrection")
    word = words.pop()
    is_listed = "DECY" in header.words("CorrectedImage")
    if word in ("NONE", "NO") and is_listed:
        warn(f"{subject}: DecayCorrection says that decay is not corrected, but CorrectedImage says that it is")
        return known
    if word in ("NONE", "NO"):
        return replace(known, is_decay_corrected=False)
    if word not in ("START", "ADMIN", "YES") and not is_listed:
        return known
    is_one_time = not timing.is_multi_bed and len({frame[0].corrected_to for frame in arrangement.frames}) == 1
    known = replace(known, is_decay_corrected=True, is_corrected_to_injection=word == "ADMIN").resolve(
        subject,
        decay_candidates=[] if word == "ADMIN" else _scan_starts(header, arrangement, timing, known),
        applied_factors=np.median(arrangement.table(lambda image: image.decay_factor), axis=1) if is_one_time else None,
    )
    if known.decay_time is None:
        warn(f"{subject}: decay is corrected to the injection, whose time is not stated")
    return known


def _scan_starts(header: Attributes, arrangement: Arrangement, timing: SeriesTiming, known: Acquisition) -> list[float]:
    """The times that the scanner may have taken as the start of the scan, the likeliest first."""
    if timing.zero is None:
        return [min((*timing.series_starts[:1], 0.0))]
    stated_moments = [arrangement.frames[0][0].corrected_to]
    if is_ge(header.text("Manufacturer")):
        stated_moments.append(header.date_time("GeScanDateTime"))
    if "SIEMENS" in header.text("Manufacturer").upper():
        stated_moments.append(header.date_time("SiemensDecayDateTime"))
    candidates = [
        round(_dated(moment, timing.zero, known).since(timing.zero), 3) for moment in stated_moments if moment
    ]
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
