"""When the frames of a series start.

A classic image has two clocks. AcquisitionTime is the frame's start, but often in whole seconds, and on some consoles
the same for all frames. FrameReferenceTime has milliseconds, but marks the start of the frame on GE's scanners and the
HRRT, its middle on the Inveon, and the moment of its mean activity on Siemens's and Philips's. The meaning is therefore
taken from the series itself, as the one that agrees with the other clock or makes the frames follow each other.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames
from ..images.scanner_images import CLOCK_STEP, frames_without_overlap, time_of_mean_activity
from .arranging import Arrangement, multi_bed_error, seconds_acquired
from .attributes import Attributes, Moment

_NO_BETTER = 0.01  # s a frame; a smaller difference in fit says nothing
_SAME_BED = 0.05  # of a frame's duration


@dataclass(frozen=True)
class Timing:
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
        Whether the one frame is a pass over several bed positions.
    """

    frames: Frames | None
    zero: Moment | None
    series_starts: tuple[float, ...] = ()
    problem: str | None = None
    is_multi_bed: bool = False


def read_timing(subject: object, header: Attributes, arrangement: Arrangement, half_life: float | None) -> Timing:
    """The timing of a series. `subject` is what a warning names, and `half_life` is in seconds."""
    slices = [image for frame in arrangement.frames for image in frame]
    reference = arrangement.table(lambda image: image.reference_time)
    acquired = seconds_acquired(slices).reshape(reference.shape)
    duration = arrangement.table(lambda image: image.duration)
    # Some consoles write one AcquisitionTime for all bed positions, and some exports one FrameReferenceTime.
    slice_times = reference if np.ptp(reference) > 0 else acquired
    is_multi_bed = _slices_differ_in_time(slice_times, duration)
    if is_multi_bed and len(arrangement.frames) > 1:
        raise multi_bed_error()
    # The slice that was begun first stands for its frame.
    earliest = int(np.argmin(np.nan_to_num(slice_times[0])))
    zero = arrangement.frames[0][earliest].acquired
    if np.isnan(duration[:, earliest]).any():
        return Timing(None, zero, problem="the series does not state how long its frames last")
    by_clock = acquired[:, earliest] - acquired[0, earliest]
    meanings = _meanings(header, reference[:, earliest], duration[:, earliest], half_life)
    by_reference = _best_meaning(meanings, by_clock, duration[:, earliest])
    ranked = [] if by_reference is None else [by_reference, *meanings]
    series_starts = tuple(round(-float(start[0]), 3) for start in ranked)
    if zero and series_starts and len(by_clock) > 1 and np.ptp(by_clock) == 0:
        zero = _first_start(header, zero, series_starts[0])
    timing = Timing(None, zero, series_starts, is_multi_bed=is_multi_bed)
    if is_multi_bed:
        ends = slice_times[0] - slice_times[0, earliest] + duration[0]
        return replace(timing, frames=Frames([0], [np.nanmax(ends).round(3)]))
    try:
        return replace(timing, frames=_frames(subject, by_clock, by_reference, duration[:, earliest]))
    except InputError as error:
        return replace(timing, problem=str(error))


def _first_start(header: Attributes, acquired: Moment, series_start: float) -> Moment:
    """When the first frame starts, in an export that gives all frames the same AcquisitionTime."""
    series_time = header.moment("Series")
    is_start_of_series = series_time is not None and abs(series_time.since(acquired)) < CLOCK_STEP
    return replace(acquired, seconds=acquired.seconds - series_start) if is_start_of_series else acquired


def _slices_differ_in_time(times: np.ndarray, duration: np.ndarray) -> bool:
    """Whether the slices of any frame were taken at different times. Both have the shape (n_frames, n_slices)."""
    allowed = np.fmax(CLOCK_STEP, _SAME_BED * duration.max(axis=1))
    return bool((np.ptp(times, axis=1) > allowed).any())


def _meanings(
    header: Attributes, reference: np.ndarray, duration: np.ndarray, half_life: float | None
) -> list[np.ndarray]:
    """The frames' starts under each meaning of FrameReferenceTime, with this vendor's first."""
    if np.isnan(reference).any() or (np.diff(reference) <= 0).any():
        return []
    if_start = reference
    if_middle = reference - duration / 2
    if_mean = reference - time_of_mean_activity(duration, half_life) if half_life else if_middle
    maker = header.text("Manufacturer").upper()
    model = header.text("ManufacturerModelName").upper()
    # The middle of a frame cannot come before half of it has passed.
    is_too_early = if_mean[0] < -CLOCK_STEP
    if is_ge(header) or maker == "CPS" or "HRRT" in model or is_too_early:
        return [if_start, if_mean, if_middle]
    if "INVEON" in model:
        return [if_middle, if_mean, if_start]
    return [if_mean, if_middle, if_start]


def is_ge(header: Attributes) -> bool:
    """Whether GE made the scanner."""
    return re.match(r"GE\b|GE_|GEMS", header.text("Manufacturer").upper()) is not None


def _best_meaning(meanings: list[np.ndarray], by_clock: np.ndarray, duration: np.ndarray) -> np.ndarray | None:
    """Of the meanings that agree with the clock, or else of all, the one that leaves the fewest gaps and overlaps."""
    agreeing = [start for start in meanings if _agree(start, by_clock)]
    return _most_seamless(agreeing or meanings, duration) if meanings else None


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.ptp(first - second) <= CLOCK_STEP + 1e-3)


def _gaps(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The seconds from each frame's end to the next one's start; an overlap is negative."""
    return start[1:] - (start + duration)[:-1]


def _most_seamless(candidates: list[np.ndarray], duration: np.ndarray) -> np.ndarray:
    """The first of the starts under which the frames follow each other as closely as under any."""
    possible = [start for start in candidates if (_gaps(start, duration) >= -CLOCK_STEP).all()] or candidates
    # A scan may have true gaps of any length, so a long gap counts no more than a short one.
    misfits = [np.minimum(np.abs(_gaps(start, duration)), 2 * CLOCK_STEP).sum() for start in possible]
    good_enough = min(misfits) + _NO_BETTER * len(duration)
    return next(start for start, misfit in zip(possible, misfits, strict=True) if misfit <= good_enough)


def _frames(subject: object, by_clock: np.ndarray, by_reference: np.ndarray | None, duration: np.ndarray) -> Frames:
    if len(duration) == 1:
        return Frames([0], duration)
    candidates = []
    if np.ptp(by_clock) > 0:
        candidates.append(_without_rounding(by_clock, duration))
    if by_reference is not None:
        candidates.append((by_reference - by_reference[0]).round(3))
    if not candidates:
        raise InputError("neither AcquisitionTime nor FrameReferenceTime tells when the frames start")
    start = _most_seamless(candidates, duration)
    frames = frames_without_overlap(start, duration)
    if len(candidates) == 2 and np.ptp(candidates[0] - candidates[1]) > max(2 * CLOCK_STEP, _SAME_BED * duration.max()):
        used = "AcquisitionTime" if start is candidates[0] else "FrameReferenceTime"
        warn(
            f"{subject}: AcquisitionTime and FrameReferenceTime disagree on when the frames start; {used} is used. "
            "Check the times with `pgdk info`"
        )
    return frames


def _without_rounding(by_clock: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """If the clock has whole seconds only, a frame that starts within a second of the last one's end starts there."""
    start = by_clock.round(6)
    if (start % 1).any():
        return start
    for frame in range(1, len(start)):
        previous_end = start[frame - 1] + duration[frame - 1]
        if abs(start[frame] - previous_end) < CLOCK_STEP:
            start[frame] = previous_end
    return start
