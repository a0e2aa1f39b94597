"""Connected patches of voxels in which a noisy map has a level of its own."""

import numpy as np
from scipy import ndimage

from .model import Voxels

# The quartiles of a normal distribution lie this many standard deviations from its centre.
_QUARTILE = 0.6745
_FEWEST_VOXELS = 4
_TOLERANCE_IN_NOISE = 3.0


def smoothed(curves: np.ndarray, voxels: Voxels, width: float) -> np.ndarray:
    """The `curves` (n_voxels, n_frames) under a spatial Gaussian, which lowers them at the edge of the mask.

    `width` is its standard deviation, in units of the voxel's shortest side.
    """
    if width == 0:
        return curves
    volume, where = _empty_box(voxels.indices, 0.0)
    sigma = np.where(np.array(volume.shape) > 1, width * voxels.size.min() / voxels.size, 0)
    result = np.empty(curves.shape, np.float32)
    for frame in range(curves.shape[1]):
        volume[where] = curves[:, frame]
        result[:, frame] = ndimage.gaussian_filter(volume, sigma, mode="constant")[where]
    return result


def noise_level(values: np.ndarray, indices: np.ndarray, distance: int) -> float:
    """The SD of the noise in a map of `values` (n_voxels,), from the median absolute difference of distant voxels.

    A kernel gives neighbours the same noise and makes each curve smooth, so neither the next voxel nor the residual
    of a fit tells how noisy a map is. The median ignores NaN, and the pairs that straddle a true edge. The pairs lie
    `distance` voxels apart, or a quarter of a short axis. Without any pair the result is 0.
    """
    volume, where = _empty_box(indices, np.nan)
    volume[where] = values
    differences = []
    for axis, length in enumerate(volume.shape):
        step = np.clip(length // 4, 1, distance)
        along = np.moveaxis(volume, axis, 0)
        differences.append(np.abs(along[step:] - along[:-step]).ravel())
    joined = np.concatenate(differences)
    joined = joined[np.isfinite(joined)]
    return float(np.median(joined) / _QUARTILE / np.sqrt(2)) if joined.size else 0.0


def split(
    rows: np.ndarray, values: np.ndarray, noise: np.ndarray, least: float, indices: np.ndarray
) -> list[np.ndarray]:
    """Divide some voxels into patches, in each of which the values agree.

    A patch splits off where several voxels differ from the median by `least`, and by more than noise alone would make
    any of n voxels differ: sqrt(2 ln n) standard deviations, and at least 3. It takes in the adjoining voxels beyond
    1.5 standard deviations and half of `least`, and is then divided in the same way.

    `rows` selects from `values`, their `noise` (n_voxels,) and `indices` (n_voxels, 3). A NaN never splits off. Of the
    patches' rows, the first are what is left when the others have split off, and need not be connected.
    """
    own_values = values[rows]
    if np.isnan(own_values).all():
        return [rows]
    tolerance = np.maximum(_TOLERANCE_IN_NOISE * noise[rows], least)
    deviation = (own_values - np.nanquantile(own_values, 0.5, method="nearest")) / tolerance
    beyond_chance = np.maximum(np.sqrt(2 * np.log(len(rows))) * noise[rows] / tolerance, 1)
    stays = np.ones(len(rows), bool)
    patches = []
    for signed in (deviation, -deviation):
        volume, where = _empty_box(indices[rows], False)
        volume[where] = signed > 0.5
        labels = ndimage.label(volume)[0][where]
        for label in np.flatnonzero(np.bincount(labels[signed > beyond_chance]) >= _FEWEST_VOXELS):
            is_adjoining = labels == label
            # A blurred edge lies at half of the height. Voxels below that would dilute the patch.
            half_height = np.percentile(signed[is_adjoining], 90) / 2
            is_in_patch = is_adjoining & (signed > min(half_height, 1))
            stays[is_in_patch] = False
            patches += split(rows[is_in_patch], values, noise, least, indices)
    return [rows[stays], *patches]


def _empty_box(indices: np.ndarray, fill: float) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The smallest volume that holds the voxels, and their index into it."""
    shifted = indices - indices.min(axis=0)
    return np.full(shifted.max(axis=0) + 1, fill), tuple(shifted.T)
