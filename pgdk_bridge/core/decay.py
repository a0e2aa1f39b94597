"""Radioactive decay over frames: A(t) = A(0) exp(-rate t), with rate = ln 2 / half-life."""

import numpy as np

from .errors import InputError
from .frames import Frames

MOST_HALF_LIVES = 40  # times that lie further apart are in the wrong unit


def decay_constant(half_life: float) -> float:
    """The decay constant in 1/s, from the half-life in seconds."""
    return np.log(2) / half_life


def time_of_mean_activity(duration: np.ndarray, half_life: float) -> np.ndarray:
    """When a decaying source has a frame's mean activity: ln(rate T / (1 - exp(-rate T))) / rate after its start."""
    rate = decay_constant(half_life)
    return np.log(rate * duration / -np.expm1(-rate * duration)) / rate


def check_within_reach(times: np.ndarray, decay_time: float, half_life: float) -> None:
    """Refuse to correct for decay from these times to one that lies too many half-lives away. All are in seconds."""
    if np.abs(times - decay_time).max() > MOST_HALF_LIVES * half_life:
        raise InputError(
            f"with a half-life of {half_life:g} s, the frames lie over {MOST_HALF_LIVES} half-lives from "
            f"the time {decay_time:g} s that decay is corrected to; both are in seconds"
        )


def implied_decay_times(frames: Frames, factors: np.ndarray, half_life: float | None) -> list[np.ndarray]:
    """The time to which each frame's applied decay factor corrects it: t - ln(factor) / rate.

    `factors` (n_frames,) are NaN or 0 where none is stated, and `half_life` is in seconds. Scanners differ in t, so
    there are three results (n_frames,): for each frame's time of mean activity, its start and its middle. There are
    none if the factors say nothing.
    """
    is_stated = factors.shape == frames.start.shape and (np.isfinite(factors) & (factors > 0)).all()
    if not (is_stated and half_life) or frames.end[-1] - frames.start[0] > MOST_HALF_LIVES * half_life:
        return []
    rate = decay_constant(half_life)
    to_mean = time_of_mean_activity(frames.duration, half_life)
    # Equal factors are placeholders, unless they are those of frames that are each corrected to their own start.
    are_equal = len(frames) > 1 and np.ptp(factors) == 0
    if (factors == 1).all() or (are_equal and not np.allclose(factors, np.exp(rate * to_mean), rtol=0.002)):
        return []
    return [frames.start + offset - np.log(factors) / rate for offset in (to_mean, 0, frames.duration / 2)]
