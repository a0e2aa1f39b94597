"""Dead time, as one factor per frame."""

from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, warn
from ..core.frames import Frames

_LOWEST_FACTOR = 0.99
_HIGHEST_FACTOR = 20.0
_SAMPLES_PER_FRAME = 256


@dataclass(frozen=True)
class DeadTimeCurve:
    """Dead-time factors at points in time, between which they are interpolated linearly."""

    times: np.ndarray  # rising, in seconds after the start of the scan
    factors: np.ndarray  # on the counts, so 1.05 stands for a loss of 5%
    reach: float  # the seconds before the first point and after the last for which the curve still holds
    source: str  # where it comes from, for messages

    def live_share(self, frames: Frames, decay_constant: float) -> np.ndarray:
        """Each frame's live fraction: the mean of 1 / factor(t), weighted by exp(-decay_constant t), with t in s."""
        self._warn_if_not_covering(frames)
        steps = (np.arange(_SAMPLES_PER_FRAME) + 0.5) / _SAMPLES_PER_FRAME
        sample_times = frames.start[:, None] + frames.duration[:, None] * steps
        live = 1 / np.interp(sample_times, np.maximum.accumulate(self.times), self.factors)
        activity = np.exp(-decay_constant * (sample_times - sample_times[:, :1]))
        return np.average(live, axis=1, weights=activity)

    def _warn_if_not_covering(self, frames: Frames) -> None:
        slack = max(self.reach, 0.05 * (frames.end[-1] - frames.start[0]))
        if frames.start[0] < self.times[0] - slack or frames.end[-1] > self.times[-1] + slack:
            warn(
                f"{self.source}: the table covers {self.times[0]:g} to {self.times[-1]:g} s, and the frames "
                f"{frames.start[0]:g} to {frames.end[-1]:g} s; its nearest factor is used outside"
            )


def check_dead_time_factors(factors: np.ndarray) -> None:
    """Refuse values that cannot be factors on the counts, such as live fractions or large percentages."""
    if factors.min() < _LOWEST_FACTOR or factors.max() > _HIGHEST_FACTOR:
        raise InputError(
            f"dead-time factors multiply the counts, so 1.05 stands for a loss of 5%; they must lie between 1 and "
            f"{_HIGHEST_FACTOR:g}, found {factors.min():g} to {factors.max():g}"
        )
