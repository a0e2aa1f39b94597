"""Frame timing."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import numbers
from .errors import InputError

MAX_FRAMES = 100_000
# Times that were rounded when written may overlap by this share of a frame.
ROUNDING = 2e-3
_SPEC_PART = re.compile(r"(?:(?P<count>\d{1,9})\s*[x*\u00d7]\s*)?(?P<seconds>\d+\.?\d*|\.\d+)\s*s?", re.IGNORECASE)


@dataclass(frozen=True, init=False, eq=False)
class Frames:
    """The timing of a dynamic scan. Frames are in order and may have gaps, but never overlap.

    Parameters
    ----------
    start : array_like, shape (n_frames,)
        When each frame starts, in seconds.
    duration : array_like, shape (n_frames,)
        How long each frame lasts, in seconds.

    Attributes
    ----------
    start, duration : ndarray, shape (n_frames,)
        Read-only float64 copies of the parameters.

    Raises
    ------
    InputError
        If a duration is not positive, or frames overlap or are out of order.
    """

    start: np.ndarray
    duration: np.ndarray

    def __init__(self, start: Any, duration: Any) -> None:
        start = np.array(numbers("frame start", start, dtype=np.float64), ndmin=1)
        duration = np.array(numbers("frame duration", duration, dtype=np.float64), ndmin=1)
        if start.ndim != 1 or start.shape != duration.shape or start.size == 0:
            raise InputError(
                f"frames need one start and one duration each, found shapes {start.shape} and {duration.shape}"
            )
        if (duration <= 0).any():
            frame = int(np.argmax(duration <= 0))
            raise InputError(f"frame duration must be positive, found {duration[frame]:g} s in frame {frame}")
        _check_order(start, duration)
        start.flags.writeable = False
        duration.flags.writeable = False
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "duration", duration)

    @classmethod
    def parse(cls, spec: str) -> "Frames":
        """Frames that follow each other without gaps, from time 0.

        Parameters
        ----------
        spec : str
            Groups of count x seconds, separated by commas, as in "12x10,3x20,9x300". A number alone is one frame.

        Returns
        -------
        Frames
        """
        durations: list[float] = []
        for part in spec.split(","):
            match = _SPEC_PART.fullmatch(part.strip())
            count = int(match["count"] or 1) if match else 0
            if not match or count == 0:
                raise InputError(f"frames: cannot read {part.strip()!r}; write count x seconds, as in 12x10,3x20")
            if len(durations) + count > MAX_FRAMES:
                raise InputError(f"frames: {spec!r} gives more than {MAX_FRAMES} frames")
            durations += [float(match["seconds"])] * count
        starts = np.cumsum([0.0, *durations[:-1]])
        return cls(starts, durations)

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return f"Frames({len(self)} from {self.start[0]:g} s to {self.end[-1]:g} s)"

    @property
    def end(self) -> np.ndarray:
        """When each frame ends, in seconds, of shape (n_frames,)."""
        return self.start + self.duration

    @property
    def mid(self) -> np.ndarray:
        """The middle of each frame, in seconds, of shape (n_frames,)."""
        return self.start + self.duration / 2


def _check_order(start: np.ndarray, duration: np.ndarray) -> None:
    end = start + duration
    overlaps = end[:-1] - start[1:] > ROUNDING * np.minimum(duration[:-1], duration[1:])
    if not overlaps.any():
        return
    frame = int(overlaps.argmax())
    message = (
        f"frames overlap or are out of order: frame {frame} ends at {end[frame]:g} s, "
        f"but frame {frame + 1} starts at {start[frame + 1]:g} s"
    )
    if len(start) > 2 and np.allclose(duration[:-1], start[1:], rtol=ROUNDING):
        message += "; the durations look like end times"
    raise InputError(message)


def mean_decay(frames: Frames, rate: float) -> np.ndarray:
    """The mean of exp(-rate t) over each frame, of shape (n_frames,), for a decay constant in 1/s."""
    return np.exp(-rate * frames.start) * -np.expm1(-rate * frames.duration) / (rate * frames.duration)


def run_in_words(first: int, last: int) -> str:
    """Successive frames as messages name them: "frame 9", or "frames 3 to 5"."""
    return f"frame {first}" if first == last else f"frames {first} to {last}"
