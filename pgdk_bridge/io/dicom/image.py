"""A DICOM series as a dynamic image."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...core.acquisition import Acquisition
from ...core.errors import InputError, warn
from ...core.units import suv_type
from ..image import DynamicImage, with_injection_checked
from ..images.scanner_images import console_image, stated
from .arranging import Arrangement, arrange
from .facts import series_facts, series_names, tracer_facts
from .pixels import Pixels
from .series import Series
from .slices import Slice
from .timing import SeriesTiming, series_timing


@dataclass(frozen=True)
class CheckedSeries:
    """A complete series whose headers have been read. Its `image` holds zeros, and `subject` is what warnings name.

    The `factors`, of shape (n_frames, n_slices), bring all slices to the decay state that the image states.
    """

    subject: object
    arrangement: Arrangement
    image: DynamicImage
    factors: np.ndarray
    is_multi_bed: bool

    def read(self) -> DynamicImage:
        """The image with its values, in the unit that the sidecar names."""
        return with_injection_checked(self.subject, replace(self.image, data=_values(self.arrangement, self.factors)))


def check_series(subject: object, series: Series) -> CheckedSeries:
    """Put a series in order, and read its timing and facts."""
    arrangement = _arranged(subject, series)
    tracer = tracer_facts(subject, series.header)
    timing = series_timing(subject, series.header, arrangement, tracer.likely_half_life)
    known = series_facts(subject, series.header, arrangement, timing, tracer)
    if timing.is_multi_bed and not known.is_decay_corrected:
        factors = _bed_decay_factors(known)
        corrections = {**known.corrections, "Decay": "each slice for its own time, on reading"}
        known = replace(known, is_decay_corrected=True, decay_time=0.0, corrections=corrections)
    else:
        factors = _to_one_decay_time(arrangement, known)
    zeros = np.broadcast_to(np.float32(0), arrangement.shape)
    image = console_image(zeros, arrangement.affine, known, timing.problem, **series_names(series))
    _report_doubts(subject, timing, known)
    return CheckedSeries(subject, arrangement, image, factors, timing.is_multi_bed)


def _bed_decay_factors(known: Acquisition) -> np.ndarray:
    """The factors that correct each slice to time zero. Without them, slices of different beds cannot be compared."""
    by_slice = known.slice_frames()
    # The program that made an SUV may or may not have allowed for each bed's decay.
    is_unclear = known.is_decay_corrected is None or suv_type(known.unit or "")
    if is_unclear or by_slice is None or known.likely_half_life is None:
        needed = f"the {'half-life' if by_slice else 'times'} by which to correct it for decay"
        lacking = "that it is corrected for decay" if is_unclear else needed
        raise InputError(
            f"this is a multi-bed (whole-body) series that does not state {lacking}, so its slices cannot be "
            "compared; export it with decay correction"
        )
    return np.column_stack([replace(known, frames=frames).decay_factors(to=0.0) for frames in by_slice])


def _to_one_decay_time(arrangement: Arrangement, known: Acquisition) -> np.ndarray:
    """The factors for a series whose images are each corrected to a time of their own; 1 for any other."""
    moments = {image.corrected_to for frame in arrangement.frames for image in frame}
    if len(moments) == 1 or not known.is_decay_corrected:
        return arrangement.table(lambda _: 1.0)
    first, half_life = arrangement.frames[0][0].corrected_to, known.likely_half_life
    if half_life is None or first is None or None in moments:
        raise InputError("the frames are corrected for decay to different times, and cannot be brought to one")
    with np.errstate(over="ignore"):
        return np.exp2(arrangement.table(lambda image: (image.corrected_to or first).since(first)) / half_life)


def read_anatomy(subject: object, candidates: list[Series]) -> DynamicImage:
    """The one CT or MR series, without timing. A CT is in Hounsfield units."""
    if len(candidates) > 1:
        listed = "; ".join(
            f"{series.content} {series.header.count('SeriesNumber')}{series.summary()}" for series in candidates
        )
        raise InputError(f"there are {len(candidates)} CT or MR series; name one file of the one to take: {listed}")
    (series,) = candidates
    n_positions = len({image.position for image in series.slices.values()})
    if len(series.slices) > n_positions:
        raise InputError(
            f"this {series.content} series has {len(series.slices)} images at {n_positions} slice positions, such as "
            "several echoes or phases; export one volume"
        )
    arrangement = _arranged(subject, series)
    data = _values(arrangement, arrangement.table(lambda _: 1.0))
    sidecar = stated({"Modality": series.content, "KVP": series.header.if_readable("KVP")})
    return DynamicImage(data, arrangement.affine, sidecar=sidecar)


def _arranged(subject: object, series: Series) -> Arrangement:
    if series.faults:
        n_faulty = len(series.faults)
        raise InputError(f"{n_faulty} of the series' {series.n_files} file(s) cannot be read; {series.faults[0]}")
    damaged = ""
    if series.unreadable:
        damaged = f"{len(series.unreadable)} DICOM file(s) are damaged or cut short, such as {series.unreadable[0]}"
    try:
        arrangement = arrange(series.header, list(series.slices.values()))
    except InputError as error:
        if not damaged:
            raise
        raise InputError(f"{error}. {damaged}") from None
    if n_lacking := arrangement.slices_cut_off:
        found = f"{arrangement.shape[2]} of the {arrangement.shape[2] + n_lacking} slices that the header states"
        if damaged:
            raise InputError(f"there are only {found}. {damaged}")
        warn(f"{subject}: there are {found}. They are adjacent, and are read as a cropped series")
    if damaged:
        warn(f"{subject}: {damaged}; they are passed over")
    lacks_slope = np.isnan(arrangement.table(lambda image: image.slope))
    if lacks_slope.any() and not lacks_slope.all():
        raise InputError(f"{lacks_slope.sum()} of the {lacks_slope.size} images have no RescaleSlope")
    return arrangement


def _report_doubts(subject: object, timing: SeriesTiming, known: Acquisition) -> None:
    if timing.problem:
        warn(f"{subject}: {timing.problem}. The image is read without timing")
    if known.unit is None:
        warn(f"{subject}: the series states no unit")


def _values(arrangement: Arrangement, factors: np.ndarray) -> np.ndarray:
    """The values, as float32 of shape (columns, rows, n_slices, n_frames). Each file is read once."""
    by_file: dict[Pixels, list[tuple[int, int, Slice]]] = defaultdict(list)
    for frame, images in enumerate(arrangement.frames):
        for plane, image in enumerate(images):
            by_file[image.pixels].append((frame, plane, image))
    data = None
    for pixels, places in by_file.items():
        stored = pixels.read()
        if data is None:  # only now, since a compressed file bears out its shape by being decoded
            data = np.empty(arrangement.shape[::-1], np.float32)
        for frame, plane, image in places:
            slope = np.float64(1.0 if image.slope is None else image.slope)
            values = stored[image.number_in_file]
            with np.errstate(over="ignore", invalid="ignore"):
                data[frame, plane] = (values * slope + image.intercept) * factors[frame, plane]
            if not (np.isfinite(data[frame, plane]) | np.isnan(values)).all():  # NaN marks what was not seen
                raise InputError(f"slice {plane} of frame {frame} holds infinite values; is its slope right?")
    assert data is not None
    return data.T
