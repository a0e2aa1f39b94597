"""The frames of a sidecar, as PET-BIDS gives them and as converters do."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import ROUNDING, Frames, mean_decay
from ...corrections.decay import decay_constant
from .converters import DAY, number_in

TIMING_KEYS = ("FrameTimesStart", "FrameDuration", "FrameTimesEnd", "ActualFrameDuration")
# The keys that have one value per frame.
PER_FRAME_KEYS = (
    *TIMING_KEYS,
    *("FrameReferenceTime", "DecayCorrectionFactor", "DecayFactor", "ScaleFactor"),
    *("ScatterFraction", "PromptRate", "RandomRate", "SinglesRate"),
)
_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
_LONGEST_PAUSE = 3600.0  # s
_CLOCK_ERROR = 0.5  # s; scanners round the times of frames that follow each other without a gap


class Timing(NamedTuple):
    """The frames in order of time, and for each the place of its values in the sidecar's lists."""

    frames: Frames
    order: np.ndarray


def timing_of(sidecar: Mapping[str, Any], n_frames: int | None = None) -> Timing:
    """The timing that a sidecar gives, in whichever keys and order.

    Parameters
    ----------
    sidecar
        With start times or FrameReferenceTime, and with durations or end times.
    n_frames
        The number of volumes of the image, if there is one.

    Returns
    -------
    Timing
    """
    if "FrameTimesStart" not in sidecar and "FrameReferenceTime" in sidecar:
        return _from_reference_times(sidecar, n_frames)
    start = seconds_in(sidecar, "FrameTimesStart")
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
    return Timing(_frames(start[order], duration[order]), order)


def frames_from_sidecar(sidecar: Mapping[str, Any]) -> Frames:
    """The frames of a sidecar that lists them in order of time."""
    frames, order = timing_of(sidecar)
    if not is_in_order(order):
        raise InputError("the frames are out of order: the start times must increase")
    return frames


def is_in_order(order: np.ndarray) -> bool:
    """Whether sorting by these indices would change nothing."""
    return bool((np.diff(order) > 0).all())


def seconds_in(sidecar: Mapping[str, Any], key: str) -> np.ndarray:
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
    if unit.lower() not in _SECONDS_PER_UNIT:
        raise InputError(f"{key}Units must be s, ms or min, found {unit[:40]!r}")
    return np.array(values, dtype=np.float64) * _SECONDS_PER_UNIT[unit.lower()]


def are_end_times(start: np.ndarray, values: np.ndarray) -> bool:
    """Whether each of `values` lies between its frame's start and the next one's."""
    slack = ROUNDING * (values - start)[:-1]
    return len(start) > 1 and bool((values > start).all() and (values[:-1] <= start[1:] + slack).all())


def _durations(sidecar: Mapping[str, Any], times: np.ndarray) -> np.ndarray:
    """`times` are the starts, or other times within the frames."""
    if "FrameDuration" not in sidecar and "ActualFrameDuration" in sidecar:
        duration = seconds_in(sidecar, "ActualFrameDuration") / 1000  # DICOM's key, in ms
    elif "FrameDuration" not in sidecar and "FrameTimesEnd" in sidecar:
        start = seconds_in(sidecar, "FrameTimesStart")
        end = seconds_in(sidecar, "FrameTimesEnd")
        _check_counts({"FrameTimesStart": start, "FrameTimesEnd": end}, None)
        duration = end - start
    else:
        duration = seconds_in(sidecar, "FrameDuration")
    # One number stands for all frames only where the times bear it out.
    is_one_number = len(duration) == 1 and not isinstance(sidecar.get("FrameDuration"), list)
    if is_one_number and np.allclose(np.diff(np.sort(times)), duration[0], rtol=0.02):
        return np.repeat(duration, len(times))
    return duration


def _ends_with_end(start: np.ndarray, duration: np.ndarray) -> bool:
    return bool(abs(start[-2] + duration[-1] - start[-1]) <= max(_CLOCK_ERROR, ROUNDING * duration[-1]))


def _past_midnight(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Starts that were worked out from the time of day fall by a day at midnight. Such frames are not unsorted."""
    gaps = start[1:] - (start + duration)[:-1]
    is_midnight = np.abs(gaps + DAY) < _LONGEST_PAUSE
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
            return Frames(start, duration)
        except InputError:
            if _are_rounded(start, duration):
                return Frames(_without_rounding(start, duration), duration)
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


def _are_rounded(start: np.ndarray, duration: np.ndarray) -> bool:
    """Whether these are frames without gaps whose starts were cut to whole seconds, as DICOM's clock does."""
    error = np.abs(_without_rounding(start, duration) - start).max()
    return bool((start % 1 == 0).all() and duration.min() >= 1 and error < 1)


def _without_rounding(start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    return start[0] + np.cumsum(duration) - duration


def _from_reference_times(sidecar: Mapping[str, Any], n_frames: int | None) -> Timing:
    """FrameReferenceTime is a frame's start on GE scanners and near its middle on others, in s or in DICOM's ms."""
    times = seconds_in(sidecar, "FrameReferenceTime")
    duration = _durations(sidecar, times)
    _check_counts({"FrameReferenceTime": times, "FrameDuration": duration}, n_frames)
    if len(times) == 1:
        raise InputError("FrameTimesStart is missing, and one FrameReferenceTime does not tell when the frame starts")
    if duration.min() <= 0:
        raise InputError(f"FrameDuration must be positive, found {duration.min():g} s")
    order = np.argsort(times, kind="stable")
    duration = duration[order]
    readings = [
        (meaning, times[order] * unit - into_frame)
        for unit in (1.0, 1e-3)
        for meaning, into_frame in _times_into_frames(sidecar, duration).items()
    ]
    start = _likeliest_starts(readings, duration, str(sidecar.get("Manufacturer", "")))
    if abs(start[0]) < _tolerance(duration):
        start = start - start[0]
    for frame in range(1, len(start)):
        end_before = start[frame - 1] + duration[frame - 1]
        if abs(start[frame] - end_before) < _tolerance(duration):
            start[frame] = end_before
    with about("FrameReferenceTime and FrameDuration"):
        return Timing(Frames(start.round(6), duration), order)


def _times_into_frames(sidecar: Mapping[str, Any], duration: np.ndarray) -> dict[str, np.ndarray]:
    """How far into each frame its reference time lies, for each meaning that vendors give it."""
    into_frames = {"middle": duration / 2, "start": 0 * duration}
    half_life = number_in(sidecar, "RadionuclideHalfLife") or 0.0
    if half_life > duration.max() / 40 and duration.min() > 1e-6:
        rate = decay_constant(half_life)
        left = [mean_decay(Frames(0, seconds), rate)[0] for seconds in duration]
        into_frames["mean activity"] = -np.log(left) / rate
    return into_frames


def _tolerance(duration: np.ndarray) -> float:
    return min(_CLOCK_ERROR, duration.min() / 10)


def _likeliest_starts(readings: list[tuple[str, np.ndarray]], duration: np.ndarray, maker: str) -> np.ndarray:
    """The reading that leaves the least gaps. Frames of one length need the scan's start or its maker to decide."""

    def gaps(start: np.ndarray) -> np.ndarray:
        return start[1:] - (start + duration)[:-1]

    tolerance = _tolerance(duration)
    slack = tolerance + 0.02 * duration[:-1]  # the time of mean activity, where the half-life is not stated
    possible = [(meaning, start) for meaning, start in readings if (gaps(start) > -slack).all()]
    possible = [(meaning, start) for meaning, start in possible if start[0] > -tolerance - 0.02 * duration[0]]
    if not possible:
        raise InputError("FrameReferenceTime and FrameDuration fit no frames that follow each other without overlap")
    least = min(np.abs(gaps(start)).sum() for _, start in possible)
    best = {meaning: start for meaning, start in possible if np.abs(gaps(start)).sum() <= least + tolerance}
    earliest = min(best.values(), key=lambda start: abs(start[0]))
    if maker.upper().startswith("GE") and "start" in best:
        start = best["start"]
    elif len(best) == 1 or "start" not in best or abs(earliest[0]) < tolerance + 0.02 * duration[0]:
        start = earliest
    else:
        start = best.get("middle", earliest)
        if not maker:
            warn("FrameReferenceTime is taken as each frame's middle; on a GE scanner it is the start")
    if (np.abs(gaps(start)) < slack).all():
        return _without_rounding(start, duration)
    return start
