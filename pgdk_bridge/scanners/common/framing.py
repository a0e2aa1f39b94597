"""The frames that a list-mode file can fill, and the checks of what it has lost."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames

# The share of a frame by which it may outlast the file: one tick more than the first, but never more than the second.
_END_SLACK = 2e-3
_MOST_SLACK = 5e-3
_LEAST_SHARE = 1e-3  # of a frame, for it to count as recorded
_TOLERATED_SHARE = 0.99
_TOLERATED_STRAYS = 1e-3  # of the events


def check_strays(path: Path, n_strays: int, n_events: int, what: str, *, refused_share: float, maker: str) -> None:
    """Warn of events that name `what`, which the scanner does not have, and refuse a file with many."""
    strays = f"{path}: {n_strays} of {n_events} events name {what}"
    if n_strays > refused_share * n_events:
        raise InputError(f"{strays}, so the header does not belong to them, or this is not {maker} list mode")
    if n_strays > _TOLERATED_STRAYS * n_events:
        warn(f"{strays}, and are left out")


def recorded_share(path: Path, frames: Frames, pauses: np.ndarray) -> np.ndarray:
    """The share of each frame that the file has recorded, of shape (n_frames,), which scales its expected counts.

    `pauses` (n, 2) are the starts and the ends of the times without data, in s. A frame that lies in one is empty.
    """
    overlaps = np.minimum(frames.end[:, None], pauses[:, 1]) - np.maximum(frames.start[:, None], pauses[:, 0])
    lost = np.maximum(overlaps, 0).sum(1)
    share = 1 - lost / frames.duration
    if (is_empty := share < _LEAST_SHARE).any():
        warn(
            f"{path}: nothing was recorded in {is_empty.sum()} frame(s), first in frame {is_empty.argmax()}, so they "
            "are 0; leave them out of --frames"
        )
    elif share.min() < _TOLERATED_SHARE:
        warn(
            f"{path}: nothing was recorded for {lost.sum():.3g} s, and for {1 - share.min():.0%} of frame "
            f"{share.argmin()}; a frame is the mean of its recorded time"
        )
    return np.where(is_empty, 1, share)


def recorded_frames(path: Path, asked: Frames | None, *, first: float, last: float, tick: float) -> Frames:
    """The frames `asked` for, cut to the time that a file covers, since a rate needs the true duration.

    Its events run from `first` to `last`, in s after the start of the scan, on a clock whose step is `tick` s. Frames
    that are cut draw a warning, and empty ones are dropped. None asks for one frame of the whole file.
    """
    if asked is None:
        return Frames([first], [last - first])
    slack = np.minimum(_END_SLACK * asked.duration + tick, _MOST_SLACK * asked.duration)
    start = np.where(asked.start < first - slack, first, asked.start)
    end = np.where(asked.end > last + slack, last, asked.end)
    none_is_cut = (start == asked.start).all() and (end == asked.end).all()
    if none_is_cut and start[-1] < last and end[0] > first:
        return asked
    kept = np.minimum(end, last) - np.maximum(start, first) > np.minimum(slack, (last - first) / 2)
    covered = f"{path}: the file covers {first:g} to {last:g} s"
    wanted = f"the frames run from {asked.start[0]:g} to {asked.end[-1]:g} s"
    if not kept.any():
        raise InputError(f"{covered}, but {wanted}")
    warn(f"{covered}, but {wanted}; they are cut to fit, which leaves {kept.sum()} of {len(asked)}")
    return Frames(start[kept], (end - start)[kept])
