"""The frames of a sidecar, as PET-BIDS gives them and as converters do."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.acquisition import Acquisition
from ...core.bids_keys import timing_keys
from ...core.clock import CLOCK_STEP
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import ROUNDING, Frames
from ...core.units import DAY, HOUR, SECONDS_PER
from ..frame_times import earliest_start, gaps, starts_by_reference_time, without_rounding
from .converters import DECAY_KEYS, with_bids_names

TIMING_KEYS = ("FrameTimesStart", "FrameDuration", "FrameTimesEnd", "ActualFrameDuration")
# The keys that have one value per frame.
PER_FRAME_KEYS = (
    *TIMING_KEYS,
    *("FrameReferenceTime", "DecayCorrectionFactor", "DecayFactor", "ScaleFactor"),
    *("ScatterFraction", "PromptRate", "RandomRate", "SinglesRate", "SliceDelay", "SliceDuration", "ClippedAt"),
)


def timing_of(sidecar: Mapping[str, Any], n_frames: int | None = None) -> tuple[Frames, np.ndarray]:
    """A sidecar's frames in order of time, and the place (n_frames,) of each in the sidecar's lists.

    It needs start times or FrameReferenceTime, and durations or end times. `n_frames` is the image's, if there is one.
    """
    if "FrameTimesStart" not in sidecar and "FrameReferenceTime" in sidecar:
        return _from_reference_times(sidecar, n_frames)
    start = _seconds_in(sidecar, "FrameTimesStart")
    duration = _durations(sidecar, start)
    if len(start) == len(duration) + 1 > 2 and n_frames in (None, len(duration)) and _ends_with_end(start, duration):
        warn("FrameTimesStart also holds the end of the last frame, which is left out")
        start = start[:-1]
    # On a scan past midnight, dcm2niix breaks the list off or fills it with zeros.
    if len(np.unique(start)) < len(duration) and "FrameReferenceTime" in sidecar:
        with suppress(InputError):  # the start times are then blamed below
            timing = _from_reference_times(sidecar, n_frames)
            warn("FrameTimesStart lacks a start for each frame, so the times are taken from FrameReferenceTime")
            return timing
    _check_counts({"FrameTimesStart": start, "FrameDuration": duration}, n_frames)
    start = _past_midnight(start, duration)
    order = np.argsort(start, kind="stable")
    return _frames(start[order], duration[order]), order


def with_timing_keys(sidecar: Mapping[str, Any], frames: Frames, order: np.ndarray) -> dict[str, Any]:
    """A sidecar with these frames in seconds, and with its other per-frame lists taken in this `order`."""
    timed = {key: value for key, value in sidecar.items() if key not in ("FrameTimesStartUnits", "FrameDurationUnits")}
    for key in (*PER_FRAME_KEYS, *DECAY_KEYS):
        if isinstance(timed.get(key), list) and len(timed[key]) == len(order):
            timed[key] = [timed[key][index] for index in order]
    return timed | timing_keys(frames)


def frame_at_time_of_day(sidecar: Mapping[str, Any]) -> Frames | None:
    """One frame from time 0, if the sidecar has a time of day and one duration, but no start time."""
    if "FrameTimesStart" not in sidecar and "AcquisitionTime" in sidecar:
        with suppress(InputError):  # it is reported for the joined image
            return Frames(0, _seconds_in(sidecar, "FrameDuration"))
    return None


def is_in_order(order: np.ndarray) -> bool:
    """Whether sorting by these indices would change nothing."""
    return bool((np.diff(order) > 0).all())


def _seconds_in(sidecar: Mapping[str, Any], key: str) -> np.ndarray:
    """The numbers of a key in seconds. Early PET-BIDS gave a unit in a key such as FrameDurationUnits."""
    if key not in sidecar:
        raise InputError(f"{key} is missing; frame timing needs FrameTimesStart and FrameDuration, in seconds")
    values = sidecar[key] if isinstance(sidecar[key], list | tuple | np.ndarray) else [sidecar[key]]
    if len(values) == 0:
        raise InputError(f"{key} is an empty list")
    for value in values:
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not -1e15 < value < 1e15:
            raise InputError(f"{key} must be a list of numbers (s), found {str(value)[:40]!r} in it")
    unit = str(sidecar.get(f"{key}Units", "s"))
    if unit.lower() not in SECONDS_PER:
        raise InputError(f"{key}Units must be s, ms or min, found {unit[:40]!r}")
    return np.array(values, dtype=np.float64) * SECONDS_PER[unit.lower()]


def are_end_times(start: np.ndarray, values: np.ndarray) -> bool:
    """Whether each of `values` lies between its frame's start and the next one's."""
    slack = ROUNDING * (values - start)[:-1]
    return len(start) > 1 and bool((values > start).all() and (values[:-1] <= start[1:] + slack).all())


def _durations(sidecar: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
    """`times` are the starts, or other times within the frames."""
    if "FrameDuration" not in sidecar and "ActualFrameDuration" in sidecar:
        duration = _seconds_in(sidecar, "ActualFrameDuration") / 1000  # DICOM's key, in ms
    elif "FrameDuration" not in sidecar and "FrameTimesEnd" in sidecar:
        start = _seconds_in(sidecar, "FrameTimesStart")
        end = _seconds_in(sidecar, "FrameTimesEnd")
        _check_counts({"FrameTimesStart": start, "FrameTimesEnd": end}, None)
        duration = end - start
    else:
        duration = _seconds_in(sidecar, "FrameDuration")
    # One number stands for all frames only where the times bear it out.
    is_one_number = len(duration) == 1 and not isinstance(sidecar.get("FrameDuration"), list)
    if is_one_number and np.allclose(np.diff(np.sort(times)), duration[0], rtol=0.02):
        return np.repeat(duration, len(times))
    return duration


def _ends_with_end(start: np.ndarray, duration: np.ndarray) -> bool:
    return bool(abs(start[-2] + duration[-1] - start[-1]) <= max(CLOCK_STEP / 2, ROUNDING * duration[-1]))


def _past_midnight(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Starts that were worked out from the time of day fall by a day at midnight. Such frames are not unsorted."""
    is_midnight = np.abs(gaps(start, duration) + DAY) < HOUR
    if np.count_nonzero(is_midnight) != 1:
        return start
    warn("FrameTimesStart falls by a day, which is taken as a scan that ran past midnight")
    return start + DAY * np.cumsum([False, *is_midnight])


def _check_counts(lists: Mapping[str, np.ndarray], n_frames: int | None) -> None:
    for key, values in lists.items():
        if n_frames not in (None, len(values)):
            raise InputError(f"{key} lists {len(values)} frame(s), but the image has {n_frames}")
    (first_key, first), (second_key, second) = lists.items()
    if len(first) != len(second):
        raise InputError(f"{first_key} has {len(first)} values, but {second_key} has {len(second)}")


def _frames(start: np.ndarray, duration: np.ndarray) -> Frames:
    with about("FrameTimesStart and FrameDuration"):
        try:
            return Frames(without_rounding(start, duration), duration)
        except InputError:
            if slip := _slip_of_unit(start, duration):
                raise InputError(f"the frames overlap, probably because {slip}; both must be in seconds") from None
            if not are_end_times(start, duration):
                raise
    raise InputError(
        "FrameDuration holds end times, not durations, so the frames overlap: "
        f"the last frame starts at {start[-1]:g} s and is said to last {duration[-1]:g} s. "
        "Subtract FrameTimesStart from FrameDuration"
    )


def _slip_of_unit(start: np.ndarray, duration: np.ndarray) -> str | None:
    """Words for the unit in which one of the lists would make the frames follow each other."""
    slips = {1000: "the durations are in milliseconds", 60: "the start times are in minutes"}
    for factor, words in slips.items():
        if len(start) > 1 and duration.min() > 0 and 0.9 < np.median(factor * np.diff(start) / duration[:-1]) < 1.1:
            return words
    return None


def _from_reference_times(sidecar: Mapping[str, Any], n_frames: int | None) -> tuple[Frames, np.ndarray]:
    """The frames by FrameReferenceTime, which is in seconds or in DICOM's ms."""
    times = _seconds_in(sidecar, "FrameReferenceTime")
    duration = _durations(sidecar, times)
    _check_counts({"FrameReferenceTime": times, "FrameDuration": duration}, n_frames)
    if len(times) == 1:
        raise InputError("FrameTimesStart is missing, and one FrameReferenceTime does not tell when the frame starts")
    if duration.min() <= 0:
        raise InputError(f"FrameDuration must be positive, found {duration.min():g} s")
    order = np.argsort(times, kind="stable")
    times, duration = times[order], duration[order]
    if (np.diff(times) > 500 * np.minimum(duration[:-1], duration[1:])).all():  # as ms, they leave room for the frames
        times = times / 1000
    sidecar = with_bids_names(sidecar)
    known = Acquisition.from_bids(sidecar)
    scanner = f"{sidecar.get('Manufacturer', '')} {sidecar.get('ManufacturersModelName', '')}".strip()
    meanings = starts_by_reference_time(times, duration, known.likely_half_life, scanner)
    tolerance = min(CLOCK_STEP / 2, duration.min() / 10)
    if not meanings or meanings[0][0] < earliest_start(duration):
        raise InputError("FrameReferenceTime and FrameDuration fit no frames that follow each other without overlap")
    start = meanings[0]
    if abs(start[0]) < tolerance:
        start = start - start[0]
    elif not scanner and start is not times and np.ptp(duration) < tolerance:
        warn("FrameReferenceTime is taken as each frame's middle; on a GE scanner it is the start")
    with about("FrameReferenceTime and FrameDuration"):
        return Frames(without_rounding(start.round(6), duration, least_gap=tolerance), duration), order
