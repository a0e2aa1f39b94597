"""Equations 7 to 9 of the paper."""

from typing import Any

import numpy as np

from ..core.checks import numbers, same_grid
from ..core.errors import InputError


def squared_bias(images: Any, truth: Any, *, mask: Any = None) -> Any:
    """Equation 7: sum (mean image - truth)^2 / sum truth^2.

    `images` has a first axis of noise realisations, and then the shape of `truth`. Sums run over all of `truth` or,
    given a `mask` of its leading axes, over the mask, which leaves one value per frame.
    """
    images, truth = _voxels(images, truth, mask)
    return _relative((images.mean(0) - truth) ** 2, truth)


def variance(images: Any, truth: Any, *, mask: Any = None) -> Any:
    """Equation 8: the mean over realisations of sum (image - mean image)^2 / sum truth^2. See `squared_bias`."""
    images, truth = _voxels(images, truth, mask)
    return _relative(images.var(0), truth)


def mean_squared_error(images: Any, truth: Any, *, mask: Any = None) -> Any:
    """Equation 9: `squared_bias` plus `variance`."""
    return squared_bias(images, truth, mask=mask) + variance(images, truth, mask=mask)


def decibels(error: Any) -> Any:
    return 10 * np.log10(error)


def _voxels(images: Any, truth: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    images, truth = numbers("images", images, dtype=None), numbers("truth", truth, dtype=None)
    if not same_grid(images.shape[1:], truth.shape):
        raise InputError(f"images must have shape (realisations, *{truth.shape}), found {images.shape}")
    inside = np.ones(truth.shape, bool) if mask is None else numbers("mask", mask) != 0
    if inside.shape != truth.shape[: inside.ndim] or not inside.any():
        raise InputError(f"mask must cover the leading axes of {truth.shape} and not be empty, found {inside.shape}")
    return images.reshape(-1, *truth.shape)[:, inside].astype(float), truth[inside].astype(float)


def _relative(squares: np.ndarray, truth: np.ndarray) -> Any:
    """NaN where the truth is 0, as in a frame before the injection."""
    norm = (truth**2).sum(0)
    return squares.sum(0) / np.where(norm > 0, norm, np.nan)
