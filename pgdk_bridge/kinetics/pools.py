"""Mean curves of groups with like uptake, for a parameter that single curves are too noisy to give.

A group that is chosen by its own noise keeps that noise in its mean. So the odd frames sort the curves whose even
frames are averaged, and the reverse.
"""

from typing import NamedTuple

import numpy as np

from .common import Curves
from .model import Voxels

# Uptake is the ratio to the reference over this last share of the frames' weight.
_LATE_SHARE = 0.6
_FEWEST_LATE_FRAMES = 4
# The standard deviation, in voxels, of the Gaussian that smooths an image's uptake for sorting.
_SMOOTHING = 1.0


class Pools(NamedTuple):
    """Mean `curves` (n_pools, n_frames), and the number of voxels or of a table's curves in each, `sizes`."""

    curves: np.ndarray
    sizes: np.ndarray


def local_mean(values: np.ndarray, voxels: Voxels, width: float) -> np.ndarray:
    """The mean of `values` (n_voxels, n) around each voxel, by a Gaussian with an SD of `width` voxels."""
    from .patches import smoothed  # SciPy is slow to import

    return smoothed(values, voxels, width) / smoothed(np.ones((len(values), 1)), voxels, width)


def late_weights(data: Curves, reference: np.ndarray) -> np.ndarray:
    """The factors (n_frames,) that sum a curve to its late uptake, which is 1 for the reference."""
    used = np.flatnonzero(data.weights)
    n_late = int(np.sum(np.cumsum(data.weights[used]) > (1 - _LATE_SHARE) * data.weights.sum()))
    late = used[-max(n_late, _FEWEST_LATE_FRAMES) :]
    weights = np.zeros(len(reference))
    weights[late] = data.weights[late]
    return weights / np.abs(weights @ reference)


def pooled(single: Pools, late: np.ndarray, *, least_uptake: float, step: float, voxels: Voxels | None = None) -> Pools:
    """Join the curves whose uptake is within a factor `step`, counted from `least_uptake`. Those below it are one pool.

    `late` are the `late_weights`. With `voxels`, neighbours help to sort each curve.
    """
    frames = np.arange(len(late))
    is_odd = np.cumsum(late > 0) % 2 == 1
    is_odd[late == 0] = frames[late == 0] % 2 == 1
    halves = single.curves @ np.column_stack([late * is_odd, late * ~is_odd]).astype(single.curves.dtype)
    if voxels is not None:
        halves = local_mean(halves, voxels, _SMOOTHING)

    # The whole uptake only sets the size of each pool.
    steps = np.log(np.maximum(halves.sum(axis=1) / least_uptake, 1)) / np.log(step)
    counts = np.unique(np.ceil(steps), return_counts=True)[1]
    means = np.empty((len(counts), len(late)))
    sizes = np.zeros(len(counts))
    for uptake, is_averaged in zip(halves.T, (~is_odd, is_odd), strict=True):
        for pool, rows in enumerate(np.split(np.argsort(uptake, kind="stable"), np.cumsum(counts)[:-1])):
            means[pool, is_averaged] = np.average(single.curves[rows][:, is_averaged], 0, single.sizes[rows])
            sizes[pool] += single.sizes[rows].sum() / 2
    return Pools(means, sizes)
