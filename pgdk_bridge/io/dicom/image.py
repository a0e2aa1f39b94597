"""A DICOM series as a dynamic image."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...core.acquisition import Acquisition
from ...core.errors import InputError, warn
from ..image import DynamicImage
from .arranging import Arrangement, arrange
from .facts import sidecar_of, tracer_facts
from .pixels import Pixels
from .series import Series
from .slices import Slice
from .timing import SeriesTiming, series_timing

_COUNT_UNITS = ("counts", "proportional to counts")
# Frames that end before the injection may hold this share of the highest total activity, as noise or a residue.
_MOST_BEFORE_INJECTION = 0.2


@dataclass(frozen=True)
class CheckedSeries:
    """A complete series whose headers have been read. Its `image` holds zeros, and `subject` is what warnings name."""

    subject: object
    arrangement: Arrangement
    image: DynamicImage
    is_multi_bed: bool

    def read(self) -> DynamicImage:
        """The image with its values, in the unit that the sidecar names."""
        data = _values(self.arrangement, self._to_one_decay_time())
        self._check_injection_time(data)
        return replace(self.image, data=data)

    def _to_one_decay_time(self) -> np.ndarray:
        """Factors of shape (n_frames,) for a series whose files are each corrected to a time of their own."""
        moments = [frame[0].corrected_to for frame in self.arrangement.frames]
        if len(set(moments)) == 1 or not self.image.acquisition.is_decay_corrected:
            return np.ones(len(moments))
        known = [moment for moment in moments if moment is not None]
        half_life = self.image.acquisition.likely_half_life
        if half_life is None or len(known) < len(moments):
            raise InputError("the frames are corrected for decay to different times, and cannot be brought to one")
        with np.errstate(over="ignore"):
            return np.exp2(np.array([moment.since(known[0]) for moment in known]) / half_life)

    def _check_injection_time(self, data: np.ndarray) -> None:
        """The injection time is typed in from another clock, which may be minutes off the scanner's."""
        injection = self.image.acquisition.injection_time
        if injection is None or self.image.frames is None or not (before := self.image.frames.end <= injection).any():
            return
        totals = data.sum(axis=(0, 1, 2), dtype=np.float64)
        if totals[before].max() > _MOST_BEFORE_INJECTION * totals.max() > 0:
            warn(
                f"{self.subject}: the header puts the injection {injection:g} s after the start of the scan, but there "
                "is activity before that; the clocks may disagree, so check InjectionStart"
            )


def check_series(subject: object, series: Series) -> CheckedSeries:
    """Put a series in order, and read its timing and facts."""
    arrangement = _arranged(subject, series)
    tracer = tracer_facts(subject, series.header)
    timing = series_timing(subject, series.header, arrangement, tracer.likely_half_life)
    sidecar = sidecar_of(subject, series, arrangement, timing, tracer)
    zeros = np.broadcast_to(np.float32(0), arrangement.shape)
    image = DynamicImage(zeros, arrangement.affine, timing.frames, sidecar, timing.problem)
    _report_doubts(subject, timing, image.acquisition)
    return CheckedSeries(subject, arrangement, image, timing.is_multi_bed)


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
    data = _values(arrangement, np.ones(1))
    return DynamicImage(data, arrangement.affine, sidecar={"Modality": series.content})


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
    if damaged:
        warn(f"{subject}: {damaged}; they are passed over")
    lacks_slope = np.isnan(arrangement.table(lambda image: image.slope))
    if lacks_slope.any() and not lacks_slope.all():
        raise InputError(f"{lacks_slope.sum()} of the {lacks_slope.size} images have no RescaleSlope")
    return arrangement


def _report_doubts(subject: object, timing: SeriesTiming, known: Acquisition) -> None:
    if timing.is_multi_bed:
        if not known.is_decay_corrected:
            raise InputError(
                "this is a multi-bed (whole-body) series without decay correction, so its slices cannot be compared; "
                "export it with decay correction"
            )
        warn(
            f"{subject}: this is a multi-bed (whole-body) series, whose slices were taken at different times; "
            "it is read as one frame that spans the whole pass"
        )
    if timing.problem:
        warn(f"{subject}: {timing.problem}. The image is read without timing")
    unit = known.unit
    if unit is None:
        warn(f"{subject}: the series states no unit")
    elif unit in _COUNT_UNITS and timing.frames and np.ptp(timing.frames.duration) > 0:
        warn(f"{subject}: the unit is {unit!r}, not Bq/mL, so the values may grow with the length of a frame")


def _values(arrangement: Arrangement, frame_factors: np.ndarray) -> np.ndarray:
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
            with np.errstate(over="ignore", invalid="ignore"):
                data[frame, plane] = (stored[image.number_in_file] * slope + image.intercept) * frame_factors[frame]
            if not np.isfinite(data[frame, plane]).all():
                raise InputError(f"slice {plane} of frame {frame} holds NaN or infinite values; is its slope right?")
    assert data is not None
    return data.T
