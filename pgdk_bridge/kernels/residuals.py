"""Where, and in which frames, denoised frames differ from the data by more than noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..compiled.misfit import misfit_of_run
from ..operators.blur import FWHM_PER_SIGMA
from .noise import fit_noise, positive_level
from .region import Region
from .slabs import slabs

_VOXELS_PER_COEFFICIENT = 20
# A voxel's residual is clipped at 6 standard deviations plus 5 times the mean residual of its neighbours.
_SPIKE_DEVIATIONS = 6
_SHARPEST_PEAK = 5
_CENTRE_OF_ONE_VOXEL_BLUR = 1 / np.sqrt(2 * np.pi)


class Misfit(NamedTuple):
    """Data minus fit in each row, of shape (n_rows,): as a z-score, and as a fraction of the fit."""

    z: np.ndarray
    share: np.ndarray


def runs_of_frames(n_frames: int) -> list[slice]:
    """Runs of 1, 2, 3, 4, 6, 9, ... successive frames, up to 70% of the scan, that overlap by three quarters."""
    runs = []
    length = 1
    while length < 0.7 * n_frames:
        starts = {*range(0, n_frames - length, max(length // 4, 1)), n_frames - length}
        runs += [slice(start, start + length) for start in sorted(starts)]
        length = max(length + 1, int(1.5 * length))
    return runs


class RunSums:
    """Sums of (rows, frames) over any run of frames, in one subtraction."""

    def __init__(self, values: np.ndarray) -> None:
        self.totals = np.zeros((values.shape[1] + 1, len(values)))
        for slab in slabs(len(values), 32 * values.shape[1]):
            self.totals[1:, slab] = values[slab].T
        for frame in range(1, len(self.totals)):
            self.totals[frame] += self.totals[frame - 1]
        self.whole = self.totals[-1].astype(np.float32)

    def __getitem__(self, run: slice) -> np.ndarray:
        return (self.totals[run.stop] - self.totals[run.start]).astype(np.float32)


class Residuals:
    """Data minus fit, smoothed in space, and summed over runs of frames with weights of 1 / dispersion.

    Parameters
    ----------
    region
        The voxels to test.
    data, fit
        Frames of shape (region.size, n_frames), none of them empty.
    fwhm
        Of the smoothing, in voxels along each axis of the region.
    least_activity
        Of shape (n_rows, n_frames). A floor for the denominator of `Misfit.share`.
    overwrite_fit
        Whether `fit` may be overwritten, which saves an array of its size.
    """

    def __init__(
        self,
        region: Region,
        data: np.ndarray,
        fit: np.ndarray,
        fwhm: np.ndarray,
        least_activity: np.ndarray | None = None,
        *,
        overwrite_fit: bool = False,
    ) -> None:
        # This is where a build takes the most memory, so each array goes as soon as it has been used.
        smoothed_fit = region.blurred_rows(fit, fwhm)
        residual = np.subtract(data, fit, out=fit if overwrite_fit else None)
        # A persistent bias would inflate the noise and mask itself. The unsmoothed residual has more samples to fit it.
        ridge = _VOXELS_PER_COEFFICIENT * data.shape[1] / len(region.rows)
        noise = fit_noise(region, residual[region.rows], smoothed_fit, ridge=ridge)
        _winsorise_spikes(region, residual, np.sqrt(noise.variance))
        excess = region.blurred_rows(residual, fwhm)
        del residual
        # Divided by the dispersion, values are like Poisson counts: their variance is their level.
        dispersion = noise.refitted(region, excess @ noise.innovation).dispersion
        level = noise.level
        del noise
        activity = positive_level(smoothed_fit)
        del smoothed_fit
        scale = None if least_activity is None else RunSums(np.maximum(activity, least_activity) / dispersion)
        for values in (excess, activity, level):
            values /= dispersion
        del dispersion
        self._n_frames = data.shape[1]
        self._excess = RunSums(excess)
        del excess
        self._activity = RunSums(activity)
        del activity
        self._scale = scale or self._activity
        self._variance = RunSums(level)

    def of_level(self) -> Misfit:
        """The misfit of the whole scan."""
        excess = self._excess.whole
        # As for a run, a third of the excess in the variance corrects z for the skewness of counts.
        variance = np.maximum(self._variance.whole + excess / 3, 0.3 * self._variance.whole)
        return Misfit(excess / np.sqrt(np.maximum(variance, 1e-20)), excess / np.maximum(self._scale.whole, 1e-20))

    def of_run(self, run: slice) -> Misfit:
        """The misfit of a run of frames, after removing the relative bias that the voxel's other frames show."""
        totals = (sums.totals for sums in (self._excess, self._activity, self._scale, self._variance))
        return Misfit(*misfit_of_run(*totals, run.start, run.stop))

    def each_run(self, *, with_level: bool) -> Iterator[tuple[slice, Misfit]]:
        """The misfit of each run. That of the level comes last, as the run of all frames."""
        for run in runs_of_frames(self._n_frames):
            yield run, self.of_run(run)
        if with_level:
            yield slice(0, self._n_frames), self.of_level()


def _winsorise_spikes(region: Region, residual: np.ndarray, deviation: np.ndarray) -> None:
    """Clip, in place, residuals that are confined to one voxel. The scanner's PSF spreads any real signal."""
    own_share = _CENTRE_OF_ONE_VOXEL_BLUR ** np.count_nonzero(region.resolution)
    blurred = region.blurred_rows(residual, FWHM_PER_SIGMA)
    for slab in slabs(len(blurred), 8 * blurred[0].nbytes):
        own = residual[region.rows[slab]]
        around = (blurred[slab] - own_share * own) / max(1 - own_share, 0.1)
        limit = _SPIKE_DEVIATIONS * deviation[slab] + _SHARPEST_PEAK * np.maximum(around * np.sign(own), 0)
        residual[region.rows[slab]] = np.clip(own, -limit, limit)
