"""The Gaussian kernel of Wang and Qi (2015)."""

from typing import Any

import numpy as np
from numba import njit, prange

from ..core.arrays import Array
from ..core.checks import numbers
from ..core.errors import InputError
from .composites import composite_neighbourhood
from .features import checked_frames
from .kernel import Kernel


def gaussian_kernel(
    composites: Array,
    *,
    neighbours: int = 100,
    window: int | None = 11,
    sigma: float = 1.0,
    threshold: float = 0.8,
    mask: Any = None,
    spatial_ndim: int | None = None,
) -> Kernel:
    """The kernel of `composites`, long frames of shape (*image_shape, n_composites). See `itepgd_kernel` for options.

    Notes
    -----
    With each composite at unit deviation and D^2 the mean squared difference of two voxels, a neighbour weighs
    exp(-D^2 / (2 sigma^2)). Weights under `threshold` are dropped, and each row is scaled to sum to 1.
    """
    composites = checked_frames("composites", composites, spatial_ndim)
    sigma, threshold = numbers("sigma and threshold", [sigma, threshold], dtype=np.float64).tolist()
    if sigma <= 0 or not 0 <= threshold <= 1:
        raise InputError(f"sigma must be positive and threshold from 0 to 1, found {sigma} and {threshold}")
    near = composite_neighbourhood(composites, neighbours, window, mask)
    weights = _gaussian_weights(near.region.rows, near.neighbours, near.features, sigma, threshold)
    settings = {"method": "kernel", **near.settings, "sigma": sigma, "threshold": threshold}
    return near.region.kernel(near.neighbours, weights / weights.sum(1, keepdims=True), settings)


@njit(cache=True, parallel=True)
def _gaussian_weights(
    rows: np.ndarray, neighbours: np.ndarray, features: np.ndarray, sigma: float, threshold: float
) -> np.ndarray:
    weights = np.zeros(neighbours.shape, np.float32)
    for row in prange(len(rows)):
        for i, neighbour in enumerate(neighbours[row]):
            squared = 0.0
            for frame in range(features.shape[1]):
                squared += (features[rows[row], frame] - features[neighbour, frame]) ** 2
            weight = np.exp(-squared / features.shape[1] / (2 * sigma**2))
            weights[row, i] = weight if neighbour >= 0 and weight >= threshold else 0
    return weights
