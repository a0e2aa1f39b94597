"""The fields of a series' header on its tracer, its corrections and its decay."""

from dataclasses import replace

import numpy as np

from ...core.acquisition import Acquisition
from ...core.clock import CLOCK_STEP, Moment, day_number
from ...core.errors import InputError, warn
from ...core.injection import with_possible_date
from ...core.units import DAY, unit_name
from ..frame_times import is_ge
from ..images.scanner_images import without_identifiers
from ..sidecars.converters import (
    BY_SCANNER,
    DICOM_CORRECTIONS,
    INJECTION_KEYS,
    dicom_dose,
    with_possible_dates,
    with_suv_type,
)
from .arranging import Arrangement
from .attributes import Attributes
from .series import Series
from .timing import SeriesTiming


def tracer_facts(subject: object, header: Attributes) -> Acquisition:
    """The nuclide, the dose and the patient's size and sex."""
    tracer = _tracer(header)
    return Acquisition().resolve(
        subject,
        nuclide=tracer.inside("RadionuclideCodeSequence").text("CodeMeaning"),
        half_life=tracer.if_readable("RadionuclideHalfLife"),
        dose=dicom_dose(tracer.if_readable("RadionuclideTotalDose")),
        body_weight=header.if_readable("PatientWeight"),
        body_height=header.if_readable("PatientSize"),
        sex=header.text("PatientSex"),
    )


def series_facts(
    subject: object, header: Attributes, arrangement: Arrangement, timing: SeriesTiming, known: Acquisition
) -> Acquisition:
    """All facts of a series, of which those of the tracer are `known`. Time zero is the start of its first frame."""
    tracer = _tracer(header)
    known = replace(
        known,
        frames=timing.frames,
        slice_delays=timing.slice_delays,
        slice_durations=timing.slice_durations,
        scan_start=0,
        unit=_plain(_unit(header, arrangement)) or None,
        corrections=_corrections(header),
        recon_method=_plain(header.text("ReconstructionMethod")) or None,
    ).resolve(
        subject,
        started=timing.zero,
        injected=timing.zero and with_possible_dates(_injections(tracer), timing.zero, known),
    )
    if timing.is_multi_bed and len(arrangement.frames) == 1 and known.injection_time == 0:
        doubt = "the header puts the injection at the very start of the one whole-body pass, as for a form left empty"
        known = known.doubting_injection(subject, doubt)
    return _with_decay(subject, header, arrangement, timing, known)


def series_names(series: Series) -> dict[str, str]:
    """The sidecar's names of the scanner and the tracer."""
    tracer = _tracer(series.header)
    name = tracer.text("Radiopharmaceutical") or tracer.inside("RadiopharmaceuticalCodeSequence").text("CodeMeaning")
    return {
        "Manufacturer": _plain(series.header.text("Manufacturer")),
        "ManufacturersModelName": _plain(series.header.text("ManufacturerModelName")),
        "TracerName": series.free_text(name),
    }


def _injections(tracer: Attributes) -> dict[str, Moment | None]:
    """The injection by each of its two attributes. The one for date and time may hold the date alone."""
    with_date, time_only = INJECTION_KEYS
    dated = tracer.date_time(with_date)
    clock = tracer.moment("RadiopharmaceuticalStart") if tracer.text(time_only) else None
    if clock and not dated:
        clock = replace(clock, day=day_number(tracer.text(with_date)))
    return {with_date: dated, time_only: clock}


def _plain(text: str) -> str:
    """Text that the scanner wrote. It is not searched for the patient's name, or the initials ML would spoil Bq/mL."""
    return without_identifiers(text, ())


def _tracer(header: Attributes) -> Attributes:
    return Attributes(*header.items("RadiopharmaceuticalInformationSequence")[:1], *header.datasets)


def _unit(header: Attributes, arrangement: Arrangement) -> str:
    units = {image.unit for frame in arrangement.frames for image in frame}
    if len(units) > 1:
        raise InputError("the images of this series differ in their Units")
    return with_suv_type(unit_name(units.pop()), header.text("SUVType"))


def _corrections(header: Attributes) -> dict[str, str]:
    applied = header.words("CorrectedImage")
    corrections = {}
    for name, (classic_word, enhanced_keyword) in DICOM_CORRECTIONS.items():
        answer = header.text(enhanced_keyword).upper()
        if applied or answer:
            corrections[name] = BY_SCANNER if classic_word in applied or answer == "YES" else "none"
    return corrections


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
    return replace(known, is_decay_corrected=True, is_corrected_to_injection=word == "ADMIN").resolve(
        subject,
        decay_candidates=[] if word == "ADMIN" else _scan_starts(header, arrangement, timing, known),
        applied_factors=np.median(arrangement.table(lambda image: image.decay_factor), axis=1) if is_one_time else None,
    )


def _scan_starts(header: Attributes, arrangement: Arrangement, timing: SeriesTiming, known: Acquisition) -> list[float]:
    """The times that the scanner may have taken as the start of the scan, the likeliest first."""
    if timing.zero is None:
        return [min((*timing.series_starts[:1], 0.0))]
    stated_moments = [arrangement.frames[0][0].corrected_to]
    if is_ge(header.text("Manufacturer")):
        stated_moments.append(header.date_time("GeScanDateTime"))
    if "SIEMENS" in header.text("Manufacturer").upper():
        stated_moments.append(header.date_time("SiemensDecayDateTime"))
    dated = [with_possible_date(moment, timing.zero, known.likely_half_life) for moment in stated_moments if moment]
    candidates = [round(moment.since(timing.zero), 3) for moment in dated]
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
