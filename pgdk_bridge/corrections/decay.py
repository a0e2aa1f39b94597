"""Radioactive decay, as one factor per frame."""

import numpy as np

from ..core.decay import check_within_reach
from ..core.decay import decay_constant as decay_constant
from ..core.frames import Frames, mean_decay


def with_decay(
    frame_factors: np.ndarray, frames: Frames, half_life: float, *, decay_to: float = 0.0, is_corrected: bool = False
) -> np.ndarray:
    """Multiply frame factors by the share of the activity at `decay_to` that is left, on average, in each frame.

    Parameters
    ----------
    frame_factors
        The factors without decay, of shape (n_frames,) or (1,).
    frames
        The frames, in seconds after the start of the scan.
    half_life
        The isotope's half-life in seconds.
    decay_to
        The time to which the image is corrected, in seconds after the start of the scan.
    is_corrected
        Whether the counts are already corrected to the start of the scan, so that only the step to `decay_to` is left.

    Returns
    -------
    ndarray of shape (n_frames,)
    """
    check_within_reach(np.concatenate([frames.start, frames.end, [0]]), decay_to, half_life)
    rate = decay_constant(half_life)
    left_since_start = np.ones(len(frames)) if is_corrected else mean_decay(frames, rate)
    return frame_factors * np.exp(rate * decay_to) * left_since_start
