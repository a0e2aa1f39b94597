"""When the frames of a series start.

A classic image has two clocks. AcquisitionTime is the frame's start, but often in whole seconds, and on some consoles
the same for all frames. FrameReferenceTime has milliseconds, but a meaning that differs among vendors.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.clock import CLOCK_STEP, Moment
from ...core.errors import InputError, warn
from ...core.frames import Frames
from ..frame_times import most_seamless, starts_by_reference_time, without_rounding
from .arranging import Arrangement, NotDynamicError, is_whole_body, seconds_acquired
from .attributes import Attributes

_SAME_BED = 0.05  # of a frame's duration


@dataclass(frozen=True)
class SeriesTiming:
    """The times of a series, in seconds after the start of its first frame.

    Attributes
    ----------
    frames
        The frames, or None if the headers do not give them. `problem` then says why.
    zero
        The moment at which the first frame starts.
    series_starts
        The time from which FrameReferenceTime counts, under each of its meanings, the likeliest first.
    is_multi_bed
        Whether each frame is a pass over several bed positions.
    slice_delays, slice_durations
        The times of each slice of such passes, as in `Acquisition`.
    """

    frames: Frames | None
    zero: Moment | None
    series_starts: tuple[float, ...] = ()
    problem: str | None = None
    is_multi_bed: bool = False
    slice_delays: tuple[tuple[float, ...], ...] | None = None
    slice_durations: tuple[tuple[float, ...], ...] | None = None


def series_timing(
    subject: object, header: Attributes, arrangement: Arrangement, half_life: float | None
) -> SeriesTiming:
    """The timing of a series. `subject` is what a warning names, and `half_life` is in seconds."""
    slices = [image for frame in arrangement.frames for image in frame]
    reference = arrangement.table(lambda image: image.reference_time)
    acquired = seconds_acquired(slices).reshape(reference.shape)
    duration = arrangement.table(lambda image: image.duration)
    scanner = f"{header.text('Manufacturer')} {header.text('ManufacturerModelName')}".strip()
    # Some consoles write one AcquisitionTime for all bed positions, and some exports one FrameReferenceTime.
    clock_shows_beds = _slices_differ_in_time(acquired, duration)
    has_reference = np.ptp(reference) > 0 and not is_whole_body(header)
    is_multi_bed = _slices_differ_in_time(reference, duration) or (clock_shows_beds and not has_reference)
    slice_starts = acquired
    if is_multi_bed and not clock_shows_beds:
        slice_starts = _slice_starts(reference, duration, half_life, scanner)
    # The slice that was begun first stands for its frame.
    earliest = int(np.argmin(np.nan_to_num(slice_starts[0]))) if is_multi_bed else 0
    zero = arrangement.frames[0][earliest].acquired
    if np.isnan(duration if is_multi_bed else duration[:, earliest]).any():
        problem = "the series does not state how long its frames last"
        return SeriesTiming(None, zero, problem=problem, is_multi_bed=is_multi_bed)
    by_clock = acquired[:, earliest] - acquired[0, earliest]
    meanings = starts_by_reference_time(reference[:, earliest], duration[:, earliest], half_life, scanner, by_clock)
    by_reference = meanings[0] if meanings else None
    series_starts = tuple(round(-float(start[0]), 3) for start in meanings)
    if zero and series_starts and len(by_clock) > 1 and np.ptp(by_clock) == 0:
        zero = _first_start(header, zero, series_starts[0])
    timing = SeriesTiming(None, zero, series_starts, is_multi_bed=is_multi_bed)
    if is_multi_bed:
        return _with_passes(timing, slice_starts - slice_starts[0, earliest], duration)
    if is_whole_body(header) and len(duration) > 1:
        warn(f"{subject}: the header says that the bed moved, but all slices of a frame state one time, which is used")
    try:
        return replace(timing, frames=_frames(subject, by_clock, by_reference, duration[:, earliest]))
    except InputError as error:
        return replace(timing, problem=str(error))


def _slice_starts(reference: np.ndarray, duration: np.ndarray, half_life: float | None, scanner: str) -> np.ndarray:
    """When each slice starts by its FrameReferenceTime, with any zero. All have the shape (n_frames, n_slices)."""
    times, first, bed = np.unique(reference.ravel(), return_index=True, return_inverse=True)
    lengths = duration.ravel()[first]
    meanings = starts_by_reference_time(times, lengths, half_life, scanner) if np.isfinite(lengths).all() else []
    return meanings[0][bed].reshape(reference.shape) if meanings else reference


def _with_passes(timing: SeriesTiming, starts: np.ndarray, duration: np.ndarray) -> SeriesTiming:
    """Frames that each span a pass, from the times of its slices, of shape (n_frames, n_slices)."""
    first = starts.min(axis=1).round(3)
    delays = (starts - first[:, None]).round(3).clip(min=0)
    length = (delays + duration).max(axis=1).round(3)
    try:
        frames = Frames(without_rounding(first, length), length)
    except InputError:
        raise NotDynamicError(
            "this is a multi-bed (whole-body) series whose passes overlap in time, as when each bed position has "
            "frames of its own. Export each bed position as a series",
            kind="multi-bed image",
        ) from None
    return replace(
        timing,
        frames=frames,
        slice_delays=tuple(map(tuple, delays.tolist())),
        slice_durations=tuple(map(tuple, duration.tolist())),
    )


def _first_start(header: Attributes, acquired: Moment, series_start: float) -> Moment:
    """When the first frame starts, in an export that gives all frames the same AcquisitionTime."""
    series_time = header.moment("Series")
    is_start_of_series = series_time is not None and abs(series_time.since(acquired)) < CLOCK_STEP
    return replace(acquired, seconds=acquired.seconds - series_start) if is_start_of_series else acquired


def _slices_differ_in_time(times: np.ndarray, duration: np.ndarray) -> bool:
    """Whether the slices of any frame were taken at different times. Both have the shape (n_frames, n_slices)."""
    allowed = np.fmax(CLOCK_STEP, _SAME_BED * duration.max(axis=1))
    return bool((np.ptp(times, axis=1) > allowed).any())


def _frames(subject: object, by_clock: np.ndarray, by_reference: np.ndarray | None, duration: np.ndarray) -> Frames:
    if len(duration) == 1:
        return Frames([0], duration)
    candidates = []
    if np.ptp(by_clock) > 0:
        start = by_clock.round(6)
        candidates.append(start if (start % 1).any() else without_rounding(start, duration, least_gap=CLOCK_STEP))
    if by_reference is not None:
        candidates.append((by_reference - by_reference[0]).round(3))
    if not candidates:
        raise InputError("neither AcquisitionTime nor FrameReferenceTime tells when the frames start")
    start = most_seamless(candidates, duration)
    frames = Frames(without_rounding(start, duration), duration)
    if len(candidates) == 2 and np.ptp(candidates[0] - candidates[1]) > max(2 * CLOCK_STEP, _SAME_BED * duration.max()):
        used = "AcquisitionTime" if start is candidates[0] else "FrameReferenceTime"
        warn(
            f"{subject}: AcquisitionTime and FrameReferenceTime disagree on when the frames start; {used} is used. "
            "Check the times with `pgdk info`"
        )
    return frames
