"""Adaptive rows: weights between voxels whose time-activity curves differ significantly are cut.

itePGDK averages its weights over groups of frames, so a brief change that few groups hold is smoothed away. It then
shows in the residual y - K y, summed over a few voxels and frames. Frames are arrays of (voxels, frames) here.
"""

from typing import NamedTuple

import numpy as np

from ..compiled.pair_distances import FEATURES, raise_pair_distances
from ..compiled.sparse_product import multiply
from .noise import fit_noise, positive_level
from .region import KernelRows, Region
from .residuals import Misfit, Residuals
from .slabs import slabs


class Pass(NamedTuple):
    width: float  # FWHM of the residual's smoothing, in units of the resolution
    least_z: float = 0
    least_share: float = 0


# Each pass recovers a part of a change. EM restores a small rest, and more sharply than further cuts would.
_PASSES = (Pass(1.55), Pass(1.55), Pass(1.55, least_z=5, least_share=0.15))
# Denoising has no EM to restore contrast, so it adds three passes at a finer scale.
_FURTHER_PASSES = (Pass(0.75, least_z=7),) * 3
FINEST_RESOLUTION = 1.5  # voxels
# Soft threshold: a misfit's weight rises linearly from 0 at z = 4 to 1 at z = 5.
SIGNIFICANT_Z = 4.0
# Least effect size, as z times the relative misfit. Small misfits, which EM restores anyway, thus need a larger z.
_LEAST_Z_TIMES_SHARE = 0.7
_LEAST_Z_TIMES_SHARE_IN_3D = 0.4  # smoothing along a third axis dilutes a small change further
_LEAST_Z_TIMES_SHARE_OF_VOXEL = 1.5  # for a single voxel over the whole scan
_ANY_EFFECT_Z = 9.0  # from here on any effect size counts, so that the bias vanishes as the counts grow
# The unit of distance between two voxels' z-scores: 2.75, or half the largest z nearby if that is more.
_CUT_Z = 2.75
_CUT_SHARE_OF_PEAK = 0.5
# A rim voxel has under 0.8 of the mean activity within 2 FWHM. Its own tissue is at most 1.2 times as bright.
_RIM_SHARE = 0.8
_RIM_WIDTH = 2
_AS_DIM = 1.2
_LEAST_KEPT = 1e-6  # of a weight, so that a row never leaves the mask
_MOST_OWN_SHARE = 0.9
_MOST_Z_OF_ONE_FRAME = 3.0


def adapt_rows(region: Region, kernel: KernelRows, noisy: np.ndarray, *, keep_levels: bool = False) -> None:
    """Cut, in place, the weights through which `kernel` erases what the `noisy` frames show.

    `keep_levels` also cuts where it biases a small region in all frames alike. EM removes that bias; K y keeps it.
    """
    passes = _PASSES + _FURTHER_PASSES if keep_levels else _PASSES
    width_without_cuts = None
    for this_pass in passes:
        if this_pass.width == width_without_cuts:
            continue
        distances = _pair_distances(region, kernel, noisy, this_pass, keep_levels)
        if (distances > 0.5).any():
            _cut(region, kernel, distances)
        else:
            width_without_cuts = this_pass.width
        del distances  # makes room for the next pass
    _keep_persistent_extremes(region, kernel, noisy)


def denoised_frames(region: Region, kernel: KernelRows, noisy: np.ndarray) -> np.ndarray:
    """The product of the kernel and the `noisy` frames, in the whole region."""
    denoised = noisy.copy()
    denoised[region.rows] = multiply(region.matrix(*kernel), noisy)
    return denoised


def _pair_distances(
    region: Region, kernel: KernelRows, noisy: np.ndarray, this_pass: Pass, keep_levels: bool
) -> np.ndarray:
    """For each weight, the distance d between its two voxels' thresholded z-scores, at its largest over the runs."""
    denoised = denoised_frames(region, kernel, noisy)
    level = denoised.mean(1)
    residuals = Residuals(region, noisy, denoised, this_pass.width * region.resolution, overwrite_fit=True)
    del denoised
    distances = np.zeros(kernel.weights.shape, np.float32)
    features = np.zeros((region.size, FEATURES), np.float32)
    n_features = 0
    for _, misfit in residuals.each_run(with_level=keep_levels):
        feature = _thresholded_z(region, misfit, this_pass)
        if feature is None:
            continue
        features[region.rows, n_features % FEATURES] = feature
        n_features += 1
        if n_features % FEATURES == 0:
            raise_pair_distances(region.rows, kernel.neighbours, features, distances)
    raise_pair_distances(region.rows, kernel.neighbours, features, distances)
    _spare_dim_rims(region, kernel, level, distances)
    return distances


def _spare_dim_rims(region: Region, kernel: KernelRows, level: np.ndarray, distances: np.ndarray) -> None:
    """Leave the dim voxels beside a bright organ tied to their own tissue.

    Their residual is the organ's spill-over, which the kernel is right to take out. `level` is the mean denoised frame.
    """
    surroundings = region.blurred_rows(level[:, None], _RIM_WIDTH * region.resolution)[:, 0]
    rim = np.flatnonzero(level[region.rows] < _RIM_SHARE * surroundings)
    for slab in slabs(len(rim), 16 * distances.shape[1]):
        some = rim[slab]
        is_as_dim = level[np.maximum(kernel.neighbours[some], 0)] < _AS_DIM * level[region.rows[some], None]
        distances[some] *= ~is_as_dim


def _thresholded_z(region: Region, misfit: Misfit, this_pass: Pass) -> np.ndarray | None:
    """The soft-thresholded z-scores, in units of distance. None if no row is significant."""
    large = np.flatnonzero(np.abs(misfit.z) > max(SIGNIFICANT_Z, this_pass.least_z))
    size = np.abs(misfit.z[large])
    share = np.abs(misfit.share[large])
    least_product = _LEAST_Z_TIMES_SHARE_IN_3D if region.resolution.all() else _LEAST_Z_TIMES_SHARE
    excess = np.maximum(_discounted_z(size, share, least_product) - SIGNIFICANT_Z, size - _ANY_EFFECT_Z)
    weight = np.zeros_like(misfit.z)
    weight[large] = np.clip(excess, 0, 1) * (share > this_pass.least_share)
    if not weight[large].any():
        return None
    # The rim of a change is not significant by itself, but belongs to it.
    reach = np.ceil(region.resolution - 0.25)
    peak = region.nearby_maximum(np.abs(misfit.z) * (weight > 0), 2 * reach)
    return misfit.z * region.nearby_maximum(weight, reach) / np.maximum(_CUT_SHARE_OF_PEAK * peak, _CUT_Z)


def _discounted_z(z: np.ndarray, share: np.ndarray, least_product: float) -> np.ndarray:
    """`z`, lowered for small effects: it is significant only if z * share also exceeds `least_product`."""
    return np.minimum(z, SIGNIFICANT_Z * np.sqrt(z * share / least_product))


def _cut(region: Region, kernel: KernelRows, distances: np.ndarray) -> None:
    """Multiply each weight by exp(-d^4), and normalise the rows. `distances` are overwritten."""
    weights = kernel.weights
    kept = np.square(np.square(distances, out=distances), out=distances)
    kept = np.exp(np.negative(kept, out=kept), out=kept)
    weights *= np.maximum(kept, _LEAST_KEPT, out=kept)
    # A row that loses all its neighbours falls back on its own voxel.
    lost = np.maximum(1 - weights.sum(1), 0)
    _add_own_weight(region, kernel, lost / weights.shape[1])
    weights /= weights.sum(1, keepdims=True)


def _keep_persistent_extremes(region: Region, kernel: KernelRows, noisy: np.ndarray) -> None:
    """Raise a voxel's weight on itself if its residual is significant over the whole scan.

    The peak of a hot spot has only dimmer neighbours, and would become a hole. Clipping each frame's z rules out noise.
    """
    fit = multiply(region.matrix(*kernel), noisy)
    residual = noisy[region.rows] - fit
    # Where the kernel has lowered a voxel, its noise is that of its own mean, with the fit's time course.
    course = np.maximum(fit, 1e-20)
    course /= course.mean(1, keepdims=True)
    expected = np.maximum(fit, noisy[region.rows].mean(1, keepdims=True) * course)
    del fit, course
    deviation = np.sqrt(fit_noise(region, residual, expected, ridge=0.1).variance)
    # Weighted least squares for residual[v, t] = share[v] activity[v, t].
    snr = positive_level(expected) / deviation
    del expected
    z_of_frames = np.clip(residual / deviation, -_MOST_Z_OF_ONE_FRAME, _MOST_Z_OF_ONE_FRAME)
    z = np.abs((z_of_frames * snr).sum(1)) / np.linalg.norm(snr, axis=1)
    share = np.abs((residual / deviation * snr).sum(1)) / np.square(snr).sum(1)
    z = _discounted_z(z, share, _LEAST_Z_TIMES_SHARE_OF_VOXEL)
    own_share = np.clip(2 * (z / SIGNIFICANT_Z - 1), 0, _MOST_OWN_SHARE)
    kernel.weights[:] *= 1 - own_share[:, None]
    _add_own_weight(region, kernel, own_share)


def _add_own_weight(region: Region, kernel: KernelRows, added: np.ndarray) -> None:
    row, column = np.nonzero(kernel.neighbours == region.rows[:, None])
    kernel.weights[row, column] += added[row]
