"""The counts in the tails and across the body, as measured and as simulated."""

import numpy as np
from scipy import ndimage

from ...operators.lines import LineProjector
from .body import Body
from .coincidences import Coincidences, LorSample
from .scaling import Measurement

_MOST_EVENTS = 200_000  # of a frame, unless frames are few
_EVENTS_IN_ALL = 600_000
_ACTIVE = 0.25  # of the body's level; the haze of scatter around it is fainter
_PROFILE_BINS = 41
_LEAST_IN_PROFILE_BIN = 0.2  # of the fullest bin's efficiency


class Tails:
    """The LORs that pass clear of tissue and of activity, and so count only scatter and randoms.

    `counts` is a coarse image of the whole scan, times the sensitivity. It shows activity that the mu map lacks, such
    as an arm or a syringe. `possible` is a sample of all LORs.

    `efficiency` is the sum over the LORs that each of those stands for, and `tail_efficiency` is 0 outside the tails.
    `offsets` are the middles of a profile's bins: the LOR's radial distance from the body's centre, in mm.
    """

    def __init__(self, body: Body, counts: np.ndarray, possible: LorSample) -> None:
        smooth = ndimage.gaussian_filter(counts, 1.0)
        is_active = smooth > _ACTIVE * smooth[body.is_tissue].mean()
        self._grid = body.grid
        self._occupied = (ndimage.binary_dilation(body.is_tissue) | is_active).astype(np.float32)
        self._centre = (body.grid.origin + np.multiply(ndimage.center_of_mass(body.mu), body.grid.voxel_size))[:2]
        self._possible = possible
        self._is_tail = self._holds(possible)
        self.efficiency = possible.weight * possible.efficiency.astype(np.float64)
        self.tail_efficiency = self.efficiency * self._is_tail
        self._half_width = float(np.abs(self._offsets(possible)).max())
        self._bins = self._profile_bins(possible)
        self._bin_efficiency = np.bincount(self._bins, self.efficiency, _PROFILE_BINS)
        self._is_shown = self._bin_efficiency > _LEAST_IN_PROFILE_BIN * self._bin_efficiency.max()
        self.offsets = (((np.arange(_PROFILE_BINS) + 0.5) / _PROFILE_BINS * 2 - 1) * self._half_width)[self._is_shown]

    def measure(self, data: Coincidences, rng: np.random.Generator) -> tuple[Measurement, np.ndarray]:
        """The prompts minus the randoms of each frame, and their profile over the whole scan."""
        total, in_tails, variance = np.zeros((3, len(data.frames)))
        in_bins = np.zeros(_PROFILE_BINS)
        for frame in range(len(data.frames)):
            prompts = data.recorded(frame, max(_MOST_EVENTS, _EVENTS_IN_ALL // len(data.frames)), rng)
            counts = prompts.weight.astype(np.float64)
            tail_counts = counts[self._holds(prompts)]
            randoms = self._possible.weight * self._possible.randoms(frame).astype(np.float64)
            tail_randoms = randoms * self._is_tail
            total[frame] = counts.sum() - randoms.sum()
            in_tails[frame] = tail_counts.sum() - tail_randoms.sum()
            # Each sampled count is taken as one event, which overstates the variance where bins hold several.
            # The randoms are as noisy as the delays, and are summed over a sample of the LORs.
            variance[frame] = tail_counts @ tail_counts + tail_randoms.sum() + len(randoms) * tail_randoms.var()
            in_bins += np.bincount(self._profile_bins(prompts), counts, _PROFILE_BINS)
            in_bins -= np.bincount(self._bins, randoms, _PROFILE_BINS)
        return Measurement(total, in_tails, variance), self._evened(in_bins)

    def profile(self, rates: np.ndarray) -> np.ndarray:
        """The profile of `rates`, which are counts per unit of efficiency on each LOR of `possible`."""
        return self._evened(np.bincount(self._bins, self.efficiency * rates, _PROFILE_BINS))

    def _evened(self, counts: np.ndarray) -> np.ndarray:
        """As if all bins were equally efficient, since they hold unequal numbers of LORs."""
        efficiency = self._bin_efficiency[self._is_shown]
        return counts[self._is_shown] * efficiency.mean() / efficiency

    def _holds(self, lors: LorSample) -> np.ndarray:
        if not len(lors.start):
            return np.zeros(0, bool)
        start, end = lors.recorded_ends()
        return LineProjector(start, end, self._grid, copy=False)(self._occupied) == 0

    def _offsets(self, lors: LorSample) -> np.ndarray:
        """Positive for a line that passes the centre on the side of rising y."""
        x, y = (lors.start[:, :2] - self._centre).T
        dx, dy = (lors.end[:, :2] - lors.start[:, :2]).T
        return np.where(dx < 0, -1, 1) * (dx * y - dy * x) / np.maximum(np.hypot(dx, dy), 1e-6)

    def _profile_bins(self, lors: LorSample) -> np.ndarray:
        share = self._offsets(lors) / (2 * self._half_width) + 0.5
        return np.clip((share * _PROFILE_BINS).astype(np.intp), 0, _PROFILE_BINS - 1)
