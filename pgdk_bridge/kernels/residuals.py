"""Where, and in which frames, an estimate differs from the noisy frames by more than noise, and giving that back.

The residual y - x is smoothed in space and summed over runs of frames, with the weights of a matched filter for a
change by a constant factor. Frames are arrays of (voxels, frames) here.
"""

from typing import NamedTuple

import numpy as np

from ..compiled.runs import worst_runs
from .noise import FrameNoise, positive

_WIDTHS = (1.1, 3)  # FWHM of the smoothings, in units of the resolution
_FALSE_ALARMS = 0.05  # the chance that Gaussian noise alone is significant anywhere in a scan
_SKEW = 2.5
_SKEW_PER_RISE = 0.25
_PEAK_TIMES_FWHM = 0.94  # of a Gaussian of unit area
_MOST_OF_ONE_VOXEL = 0.5  # its share of the widely smoothed residual
_SURROUNDINGS = 6  # FWHM, in units of the resolution
_SHARE_OF_TIME_AVERAGE = 0.5
# A false restoration costs only some noise, so less evidence is needed for one than for a warning.
_RESTORED_Z = 0.9  # of the limit
_RESTORED_SKEW = 0.5  # about that of counts
_RESTORED_SHARE = 0.02
_PASSES = 2
_STEPS = 4  # of each pass. Adding the smoothed residual repeatedly undoes the smoothing (Van Cittert)


class Misfit(NamedTuple):
    """Each row's worst run of frames, from `start` to before `stop`. Above a `score` of 1 it is significant.

    `z` is the residual in standard deviations, and `share` as a fraction of the estimate. All have the shape (n_rows,).
    """

    score: np.ndarray
    z: np.ndarray
    share: np.ndarray
    start: np.ndarray
    stop: np.ndarray


class ResidualTest:
    """The test of `noisy` frames against an `estimate`, both (n_rows, n_frames), smoothed by `width` FWHM.

    Attributes
    ----------
    limit
        The z that is significant after Bonferroni's correction for all places and runs.
    """

    def __init__(self, noise: FrameNoise, noisy: np.ndarray, estimate: np.ndarray, width: float) -> None:
        self._region, self._noisy = noise.region, noisy
        self._fwhm = width * noise.resolution
        expected = self._region.local_mean(estimate, self._fwhm)
        self._activity, level = positive(expected), noise.level(expected)
        self._residual = self._smooth(noisy - estimate)
        self._weights = self._activity / noise.variance(self._residual, level, width)
        # In nearly empty tissue a single count is a large spike, so little of the level's offset counts here.
        self._skew_level = level - 0.9 * (self._activity - np.maximum(expected, 0))
        # Beside a bright organ, or before the tracer arrives, a large share of next to nothing does not matter.
        self._scale = np.maximum(self._activity, self._region.local_mean(estimate, _SURROUNDINGS * noise.resolution))
        np.maximum(self._scale, _SHARE_OF_TIME_AVERAGE * self._activity.mean(1, keepdims=True), out=self._scale)
        self._runs = runs_of_frames(noisy.shape[1])
        n_places = max(len(noisy) / np.prod(np.maximum(self._fwhm, 1)), 1)
        self.limit = float(np.sqrt(2 * np.log(n_places * len(self._runs) / _FALSE_ALARMS)))
        self._drop_spikes(estimate, _WIDTHS[-1] * noise.resolution)

    def _drop_spikes(self, estimate: np.ndarray, fwhm: np.ndarray) -> None:
        """Leave out values that are significant alone, in one voxel and one frame. A scanner blurs any real signal."""
        is_spike = self._residual * np.sqrt(self._weights / self._activity) > _RESTORED_Z * self.limit
        if is_spike.any():
            residual = self._noisy - estimate
            own_share = np.prod(_PEAK_TIMES_FWHM / fwhm[fwhm > 0])
            around = self._region.blurred_rows(self._region.spread(residual), fwhm)
            is_spike &= own_share * residual > _MOST_OF_ONE_VOXEL * around
            is_spike &= is_spike.sum(1, keepdims=True) == 1
        if is_spike.any():
            self._noisy = np.where(is_spike, estimate, self._noisy)
            self._residual = self._smooth(self._noisy - estimate)

    def misfit(self, least_z: float, least_share: float, least_skew: float = _SKEW) -> Misfit:
        """The score is min(|z| / least_z, |share| / least_share).

        Counts are skewed, and EM's spikes more so. A value that lies r times the level too high has 1 + s r times the
        variance. The skew s is r / 4, from `least_skew` to 2.5: a spike is far higher than a bolus.
        """
        weights = self._weights
        rise = np.maximum(self._residual, 0) / self._skew_level
        rise *= np.clip(_SKEW_PER_RISE * rise, least_skew, _SKEW)
        variance = weights * self._activity * (1 + rise)
        sums = weights * self._residual, variance, weights * self._scale
        score, z, share, run = worst_runs(*sums, self._runs, least_z, least_share)
        return Misfit(score, z, share, *self._runs[run.astype(int)].T)

    def give_back(self, estimate: np.ndarray) -> np.ndarray:
        """Add to `estimate`, in place, the residual of each significant place and run. Returns a mask of those rows."""
        frames = np.arange(estimate.shape[1])
        floor = min(self._noisy.min(), 0)
        changed = np.zeros(len(estimate), bool)
        for _ in range(_PASSES):
            misfit = self.misfit(_RESTORED_Z * self.limit, _RESTORED_SHARE, _RESTORED_SKEW)
            if misfit.score.max() <= 1:
                break
            in_run = (misfit.score > 1) & (frames[:, None] >= misfit.start) & (frames[:, None] < misfit.stop)
            # The rim of a change is not significant by itself, but belongs to it.
            gate = np.stack([self._region.nearby_maximum(frame, np.round(self._fwhm / 2)) for frame in in_run], 1)
            rows = np.flatnonzero(gate.any(1))
            for _ in range(_STEPS):
                estimate[rows] = np.maximum(estimate[rows] + self._correction(rows, gate[rows]), floor)
                self._residual = self._smooth(self._noisy - estimate)
            changed[rows] = True
        return changed

    def _correction(self, rows: np.ndarray, gate: np.ndarray) -> np.ndarray:
        """A noisy frame takes the common factor of the frames in its `gate`, and a quiet one its own residual."""
        residual, weights, activity = self._residual[rows], gate * self._weights[rows], self._activity[rows]
        share = (weights * residual).sum(1, keepdims=True) / (weights * activity).sum(1, keepdims=True)
        common = gate * share * activity
        squared_snr = np.square(share / 2) * weights * activity
        return np.asarray(common + squared_snr / (1 + squared_snr) * (residual - common))

    def _smooth(self, rows: np.ndarray) -> np.ndarray:
        """Not normalised at the mask's border, where few voxels would be as noisy as one."""
        return self._region.blurred_rows(self._region.spread(rows), self._fwhm)


def give_back(noise: FrameNoise, noisy: np.ndarray, estimate: np.ndarray) -> int:
    """Restore in `estimate`, in place, what it has lost of the `noisy` rows. Returns the number of rows changed."""
    changed = [ResidualTest(noise, noisy, estimate, width).give_back(estimate) for width in _WIDTHS]
    return int(np.any(changed, 0).sum())


def runs_of_frames(n_frames: int) -> np.ndarray:
    """The start and stop of runs of 1, 2, 3, 4, 6, 9, ... frames that overlap by three quarters, and of all frames."""
    runs = [(0, n_frames)]
    length = 1
    while length < 0.7 * n_frames:
        starts = {*range(0, n_frames - length, max(length // 4, 1)), n_frames - length}
        runs += [(start, start + length) for start in sorted(starts)]
        length = max(length + 1, int(1.5 * length))
    return np.array(runs)
