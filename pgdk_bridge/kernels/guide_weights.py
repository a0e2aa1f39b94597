"""A guide in a kernel: a feature of the neighbour search, and a factor exp(-strength d^2 / 2 + tilt d) on each weight.

Here d is the two voxels' difference in the guide, in units of a local bandwidth. Rows stay averages of the PET.
"""

import numpy as np

from .guide import Guide, is_volume
from .region import KernelRows, Region

# Differences are scaled by the guide's standard deviation within so many FWHM. Its unit and a bias field cancel.
_SURROUNDINGS = 10
_TISSUE_WIDTH = 0.25  # of that spread: the standard deviation of the Gaussian
_LEAST_SPREAD = 0.5  # of the median spread, so that the texture of an even organ does not pass for tissues
_LEAST_WIDTH_IN_NOISE = 2
_BALANCE_SLACK = 0.5  # in widths of the Gaussian
_BALANCE_STEPS = 4
# The least effective sample size of a row. A tiny structure in the guide would otherwise keep all its noise.
_FEWEST_VOXELS = 16
MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_ROWS_PER_BLOCK = 2048


def guide_rows(region: Region, kernel: KernelRows, guide: Guide | None) -> None:
    """Shift, in place, each row's weights towards the neighbours that are like its voxel in the guide.

    Parameters
    ----------
    region
        The voxels that have rows.
    kernel
        Its rows sum to 1, before and after.
    guide
        Weights from and to the voxels where it is not known stay as they are. None changes nothing.
    """
    values = _in_region(region, guide)
    if values is None or guide is None:
        return
    is_known = np.isfinite(values[region.rows])
    widths = _tissue_widths(region, values)
    for first in range(0, len(region.rows), _ROWS_PER_BLOCK):
        block = first + np.flatnonzero(is_known[first : first + _ROWS_PER_BLOCK])
        own = values[region.rows[block], None]
        differences = (values[np.maximum(kernel.neighbours[block], 0)] - own) / widths[block, None]
        kernel.weights[block] = _guided(kernel.weights[block], differences, guide.strength)


def guide_feature(region: Region, guide: Guide | None) -> np.ndarray | None:
    """The guide as one more frame of the neighbour search, of shape (region.size,). None if it is not used.

    It is in units of its usual spread, times its strength. Where it is unknown it is flat, so the PET alone chooses.
    In a plane a row takes nearly all of its window, and what the guide would leave out, the fit needs.
    """
    values = _in_region(region, guide)
    if values is None or guide is None or not is_volume(region.shape):
        return None
    spread = np.median(_tissue_widths(region, values)[np.isfinite(values[region.rows])]) / _TISSUE_WIDTH
    feature = (values - np.nanmedian(values[region.rows])) * np.float32(np.sqrt(guide.strength) / spread)
    return np.nan_to_num(feature)


def _in_region(region: Region, guide: Guide | None) -> np.ndarray | None:
    """The guide's value in each voxel of the region, or None if it is used in no row."""
    if guide is None or guide.strength == 0:
        return None
    values = region.crop(guide.tissues.reshape(*region.image_shape, 1))[:, 0]
    return values if np.isfinite(values[region.rows]).any() else None


def _tissue_widths(region: Region, values: np.ndarray) -> np.ndarray:
    """For each row, the difference in the guide up to which voxels count as one tissue. `values` fill the region."""
    in_rows = values[region.rows]
    is_known = np.isfinite(in_rows)
    centred = np.where(is_known, in_rows - np.median(in_rows[is_known]), 0)
    moments = np.stack([is_known, centred, np.square(centred)], -1)
    count, total, squares = region.blurred_rows(region.spread(moments), _SURROUNDINGS * region.resolution).T
    count = np.maximum(count, 1e-12)
    spread = np.sqrt(np.maximum(squares / count - np.square(total / count), 0))
    spread = np.maximum(spread, _LEAST_SPREAD * np.median(spread[is_known]))
    least_width = max(_LEAST_WIDTH_IN_NOISE * _noise(region, values), 1e-3 * np.abs(centred).max(), 1e-20)
    return np.maximum(_TISSUE_WIDTH * spread, least_width).astype(np.float32)


def _noise(region: Region, values: np.ndarray) -> float:
    """The guide's standard deviation from voxel to voxel, by the median of second differences along all axes."""
    detail = np.full(region.size, np.nan, np.float32)
    detail[region.rows] = values[region.rows]
    detail = detail.reshape(region.shape)
    for axis in np.flatnonzero(np.array(region.shape) > 2):
        detail = np.diff(detail, 2, axis) / np.float32(np.sqrt(6))
    known = np.abs(detail[np.isfinite(detail)])
    return float(np.median(known)) / MEDIAN_OF_ABSOLUTE_NORMAL if known.size else 0.0


def _guided(weights: np.ndarray, differences: np.ndarray, strength: float) -> np.ndarray:
    """The new weights of some rows. `differences` are in widths of the Gaussian, and NaN for unknown neighbours."""
    is_known = np.isfinite(differences) & (weights > 0)
    differences = np.where(is_known, differences, 0).clip(-30, 30)
    log_weights = np.log(np.maximum(weights, 1e-30)) - 1e4 * (~is_known).astype(np.float32)
    log_weights -= np.float32(strength / 2) * np.square(differences)
    guided = _balanced(log_weights, differences, _BALANCE_SLACK**2 / strength)
    known_share = (weights * is_known).sum(1, keepdims=True)
    guided = np.where(is_known, guided * known_share, weights)
    guided = _with_enough_voxels(guided, weights)
    return guided / guided.sum(1, keepdims=True)


def _balanced(log_weights: np.ndarray, differences: np.ndarray, slack: float) -> np.ndarray:
    """Weights times exp(tilt * difference), so that a row's mean in the guide is near its voxel's own value.

    At the crest of a thin structure all neighbours lie to one side, and a Gaussian alone would flatten it. Each row's
    tilt solves mean(difference) + slack * tilt = 0, by Newton's method.
    """
    tilt = np.zeros((len(log_weights), 1), np.float32)
    for _ in range(_BALANCE_STEPS):
        weights = _softmax(log_weights + tilt * differences)
        mean = (weights * differences).sum(1, keepdims=True)
        variance = (weights * np.square(differences - mean)).sum(1, keepdims=True)
        tilt -= (mean + slack * tilt) / (variance + slack)
    return _softmax(log_weights + tilt * differences)


def _softmax(logarithms: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(logarithms - logarithms.max(1, keepdims=True), -30))
    return weights / weights.sum(1, keepdims=True)


def _with_enough_voxels(guided: np.ndarray, unguided: np.ndarray) -> np.ndarray:
    """Go back towards the `unguided` rows until each averages enough voxels, which is 1 / sum(weight^2)."""
    change = guided - unguided
    start = np.square(unguided).sum(1)
    room = np.maximum(1 / _FEWEST_VOXELS, start) - start
    slope = (unguided * change).sum(1)
    curvature = np.maximum(np.square(change).sum(1), 1e-20)
    # The larger root of start + 2 slope share + curvature share^2 = start + room.
    share = (np.sqrt(np.square(slope) + curvature * room) - slope) / curvature
    return unguided + np.minimum(share, 1)[:, None] * change
