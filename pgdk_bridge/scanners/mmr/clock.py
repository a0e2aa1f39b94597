"""The time tags of a list-mode file, which tell where in it each millisecond begins."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames

TICKS_PER_SECOND = 1000
_LONGEST_STEP = 1000  # times the usual step between tags; a longer one at either end of the file is a damaged tag
_MOST_STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Clock:
    """Where in a file each time begins: `ticks[i]` ms after the first tag, at the word number `words[i]`.

    The ticks never fall, and the last is the end of what is read. The first tag is `start` s after the scan's start.
    """

    ticks: np.ndarray
    words: np.ndarray
    start: float

    @property
    def duration(self) -> float:
        """The time that the file covers, in seconds."""
        return int(self.ticks[-1]) / TICKS_PER_SECOND

    @property
    def pauses(self) -> np.ndarray:
        """The start and the end in s of each time whose tags are missing, and its events with them, as (n, 2)."""
        steps = np.diff(self.ticks)
        step = _usual_step(steps)
        words_per_tick = np.diff(self.words) / np.maximum(steps, 1)
        is_pause = (steps > 2 * step) & (words_per_tick < np.roll(words_per_tick, 1) / 2)
        ticks = np.column_stack([self.ticks[:-1][is_pause] + step, self.ticks[1:][is_pause]])
        return self.start + ticks / TICKS_PER_SECOND

    def words_at(self, seconds: np.ndarray) -> np.ndarray:
        """The numbers of the words at which these times, in seconds after the start of the scan, begin."""
        return self.words[np.searchsorted(self.ticks, self._ticks_at(seconds))]

    def time_of(self, words: np.ndarray) -> np.ndarray:
        """The time of these word numbers, in seconds after the start of the scan."""
        return self.start + np.interp(words, self.words, self.ticks) / TICKS_PER_SECOND

    def share_read(self, frames: Frames) -> np.ndarray:
        """The whole milliseconds that are read for each frame, over its duration."""
        n_ticks = self._ticks_at(frames.end) - self._ticks_at(frames.start)
        if not n_ticks.all():
            raise InputError(f"frame {n_ticks.argmin()} holds no whole millisecond, which is the step of the clock")
        return np.round(n_ticks / TICKS_PER_SECOND / frames.duration, 9)

    def _ticks_at(self, seconds: np.ndarray) -> np.ndarray:
        # Rounding twice puts the end of one frame and the start of the next on the same side of half a tick.
        return np.clip(np.round((seconds - self.start) * TICKS_PER_SECOND, 6).round(), 0, self.ticks[-1])


def clock_of(
    path: Path, ticks: np.ndarray, words: np.ndarray, *, n_words: int, stated_duration: float, start: float | None
) -> Clock:
    """The clock of two or more time tags, at `ticks` in ms and at these `words`. Damaged tags are left out.

    It ends at the last tag. Only where the header's `stated_duration` (s, or 0) says that the scan went on for just one
    more step, that step is known to be whole, and is kept up to `n_words`. `start` overrules the first tag's time (s).
    """
    is_sound = ~_is_stray(ticks)
    n_stray = len(ticks) - int(is_sound.sum())
    if n_stray > max(_MOST_STRAY_SHARE * len(ticks), 1):
        raise InputError(f"{path}: its time tags are in no order, so this is not the mMR's list mode, or is damaged")
    if n_stray:
        warn(f"{path}: {n_stray} time tag(s) are out of order and are passed over, so the file may be damaged")
        ticks = ticks[is_sound]
        words = words[is_sound]
    steps = np.diff(ticks)
    if (steps < 0).any():
        raise InputError(
            f"{path}: its clock runs backwards after {ticks[steps.argmin()] / TICKS_PER_SECOND:g} s; "
            "it may be two scans joined, or be damaged"
        )
    if not steps.any():
        raise InputError(f"{path}: its time tags are all alike, so it covers no time")
    step = _usual_step(steps)
    first_tick = int(ticks[0])
    ticks = ticks - first_tick
    words[0] = 0  # events before the first tag belong to the first moment
    if abs(ticks[-1] + step - stated_duration * TICKS_PER_SECOND) < 0.5:
        ticks = np.append(ticks, ticks[-1] + step)
        words = np.append(words, n_words)
    if start is None:
        start = first_tick / TICKS_PER_SECOND
        if first_tick > TICKS_PER_SECOND:
            warn(
                f"{path}: its first time tag is at {start:g} s, which is taken as time since the start of the scan; "
                "if the scan starts there, --assume first_tag_time=0"
            )
    return Clock(ticks, words, start)


def _usual_step(steps: np.ndarray) -> int:
    rising = steps[steps > 0]
    return int(np.median(rising)) if len(rising) else 1


def _is_stray(ticks: np.ndarray) -> np.ndarray:
    """The tags that do not lie between their neighbours. One damaged word would otherwise shift all later events."""
    is_stray = np.zeros(len(ticks), bool)
    if len(ticks) < 4:
        return is_stray
    before, tag, after = ticks[:-2], ticks[1:-1], ticks[2:]
    is_stray[1:-1] = (before <= after) & ((tag < before) | (tag > after))
    steps = np.diff(ticks)
    longest = _LONGEST_STEP * _usual_step(steps)
    is_stray[0] = not is_stray[1] and not 0 <= steps[0] <= longest
    is_stray[-1] = not is_stray[-2] and not 0 <= steps[-1] <= longest
    return is_stray
