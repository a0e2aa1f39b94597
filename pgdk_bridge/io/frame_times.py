"""Frames from the times that scanners write: times that were rounded, and DICOM's FrameReferenceTime.

DICOM leaves it to the vendor which moment of a frame FrameReferenceTime marks. It is the start on GE's scanners and the
HRRT, the middle on the Inveon, and the time of mean activity on Siemens's and Philips's. So the meaning is inferred
from the times themselves, and the scanner's name only breaks a tie.
"""

import re
from collections.abc import Callable

import numpy as np

from ..core.clock import CLOCK_STEP
from ..core.decay import MOST_HALF_LIVES, time_of_mean_activity
from ..core.errors import InputError, warn
from ..core.files import about
from ..core.frames import ROUNDING, Frames
from ..core.nuclides import HALF_LIVES

_NO_BETTER = 0.01  # s a frame; a smaller difference in fit says nothing
_ROUNDED_MINUTES = 0.9  # s; three times, each rounded to 0.01 minutes


def frames_or_problem(subject: object, read: Callable[[], Frames | None]) -> tuple[Frames | None, str | None]:
    """What `read` gives; or, with a warning, why an image is left without frames."""
    try:
        with about(subject):
            return read(), None
    except InputError as error:
        warn(f"{error}. The image is read without timing")
        return None, str(error)


def gaps(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The seconds from each frame's end to the next one's start; an overlap is negative."""
    return start[1:] - (start + duration)[:-1]


def without_rounding(start: np.ndarray, duration: np.ndarray, *, least_gap: float = 0.0) -> np.ndarray:
    """The starts in seconds, where a frame that overlaps the last by up to a second starts at its end instead.

    So does one that follows it within `least_gap` seconds, or within a second if whole seconds made frames overlap.
    """
    allowed = ROUNDING * np.minimum(duration[:-1], duration[1:])
    if not (start % 1).any() and (gaps(start, duration) < -allowed).any():
        least_gap = CLOCK_STEP
    mended = start.astype(np.float64)
    for frame in np.flatnonzero(np.diff(start) > 0):
        gap = start[frame + 1] - (mended[frame] + duration[frame])
        if abs(gap) < least_gap or -CLOCK_STEP <= gap < -allowed[frame]:
            mended[frame + 1] = mended[frame] + duration[frame]
    return start if np.array_equal(mended, start) else mended.round(6)


def without_rounded_minutes(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The durations in seconds, cut where one overlaps the next frame only by rounding, as 10 s is to 0.17 minutes.

    Here the durations are at fault. Moving the starts, as `without_rounding` does, would add up their errors.
    """
    overlap = -np.r_[gaps(start, duration), 0]
    is_rounding = (overlap > ROUNDING * duration.min()) & (overlap <= np.minimum(_ROUNDED_MINUTES, duration / 4))
    return np.where(is_rounding, duration - overlap, duration)


def is_ge(scanner: str) -> bool:
    """Whether the name of a scanner's maker, perhaps followed by its model, is GE's."""
    return re.match(r"GE\b|GE_|GEMS", scanner.upper()) is not None


def starts_by_reference_time(
    times: np.ndarray, duration: np.ndarray, half_life: float | None, scanner: str, by_clock: np.ndarray | None = None
) -> list[np.ndarray]:
    """The starts under each meaning of FrameReferenceTime, the likeliest first; none unless the `times` increase.

    All arrays are in seconds, of shape (n_frames,). Without a `half_life`, those of F-18 and C-11 are tried for the
    time of mean activity. `scanner` is the maker and the model, if stated. A meaning that agrees with the starts
    `by_clock`, from AcquisitionTime with any zero, is preferred.
    """
    if np.isnan(times).any() or (np.diff(times) <= 0).any():
        return []
    half_lives = [half_life] if half_life else [HALF_LIVES["F18"], HALF_LIVES["C11"]]
    usable = [each for each in half_lives if duration.min() > 1e-6 and duration.max() < MOST_HALF_LIVES * each]
    if_mean = [times - time_of_mean_activity(duration, each) for each in usable]
    if_middle = times - duration / 2
    # A time of mean activity lies an irrational time after the start, so it does not give whole seconds as a middle.
    gives_whole_seconds = not (if_middle.round(3) % 1).any()
    is_middle_likelier = gives_whole_seconds or not (half_life and scanner) or "INVEON" in scanner.upper()
    within = [if_middle, *if_mean] if is_middle_likelier else [*if_mean, if_middle]
    # The times count from the start of the series: no frame starts before that, and the first usually with it.
    within.sort(key=lambda start: abs(start[0]) > CLOCK_STEP / 2)
    is_too_early = times[0] == 0 or max(start[0] for start in within) < earliest_start(duration)
    marks_start = is_too_early or is_ge(scanner) or re.search(r"^CPS\b|HRRT", scanner.upper())
    meanings = [times, *within] if marks_start else [*within, times]
    agreeing = [start for start in meanings if by_clock is not None and np.ptp(start - by_clock) <= CLOCK_STEP + 1e-3]
    return [most_seamless(agreeing or meanings, duration), *meanings]


def earliest_start(duration: np.ndarray) -> float:
    """How far before 0 a series may seem to start, in seconds: by rounding, and by a wrong time of mean activity."""
    return -CLOCK_STEP - 0.02 * duration[0]


def most_seamless(candidates: list[np.ndarray], duration: np.ndarray) -> np.ndarray:
    """The first of the starts under which the frames follow each other as closely as under any."""
    possible = [start for start in candidates if (gaps(start, duration) >= -CLOCK_STEP).all()] or candidates
    # A scan may have true gaps of any length, so a long gap counts no more than a short one.
    misfits = [np.minimum(np.abs(gaps(start, duration)), 2 * CLOCK_STEP).sum() for start in possible]
    good_enough = min(misfits) + _NO_BETTER * len(duration)
    return next(start for start, misfit in zip(possible, misfits, strict=True) if misfit <= good_enough)
