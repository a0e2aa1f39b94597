"""Tissue whose kinetics vary from place to place, as real tissue does."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from ..core.frames import Frames
from ..operators.blur import FWHM_PER_SIGMA
from .kinetics import Tissue, exponentials, organ_curves

_PATCH_FWHM = (4, 16)  # voxels
_SPREAD = 0.13  # standard deviation of the logarithm of a rate, for each size of patch
_DELAYS = np.linspace(0, 6, 4)  # s
_RATES = np.r_[0, np.geomspace(1e-3, 10, 120)]  # per minute


def uneven_activity(
    shares: Mapping[str, np.ndarray], tissues: Mapping[str, Tissue], frames: Frames, seed: int = 0
) -> np.ndarray:
    """The activity of a mixture of tissues, of shape (*image_shape, n_frames).

    K1, k2 and k3 are each multiplied by a log-normal random field of about 1 +- 0.2, and the blood arrives up to 6 s
    late. No two voxels thus share a curve, except those of pure blood.

    Parameters
    ----------
    shares
        The fraction of each voxel that each tissue fills, of shape `image_shape`.
    tissues
        The median parameters of each tissue.
    frames
        The frames to average over.
    seed
        Of the random fields.
    """
    rng = np.random.default_rng(seed)
    shape = next(iter(shares.values())).shape
    flow, washout, binding, lateness = (_random_factors(shape, rng) for _ in range(4))
    delay = np.clip(_DELAYS.mean() + 8 * np.log(lateness), _DELAYS[0], _DELAYS[-1])
    response = _exponential_responses(frames)
    activity = np.zeros((*shape, len(frames)), np.float32)
    for name, share in shares.items():
        tissue, there = tissues[name], share > 0
        k1, k2, k3 = tissue.k1 * flow, tissue.k2 * flow * washout, tissue.k3 * binding
        parts = exponentials(k1[there], k2[there], k3[there], tissue.k4)
        uptake = sum(height[:, None] * response((rate.clip(0, _RATES[-1]), delay[there])) for height, rate in parts)
        blood = organ_curves(frames, {name: replace(tissue, blood=1)})[name]
        activity[there] += share[there, None] * ((1 - tissue.blood) * uptake + tissue.blood * blood)
    return activity


def _random_factors(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    parts = [ndimage.gaussian_filter(rng.normal(size=shape), fwhm / FWHM_PER_SIGMA) for fwhm in _PATCH_FWHM]
    return np.exp(_SPREAD * sum((part - part.mean()) / part.std() for part in parts))


def _exponential_responses(frames: Frames) -> RegularGridInterpolator:
    """The frame means of the blood convolved with exp(-rate t), as a function of (rate, delay)."""
    tissues = {str(rate): Tissue(1, rate, blood=0) for rate in _RATES}
    curves = [list(organ_curves(frames, tissues, delay=delay).values()) for delay in _DELAYS]
    return RegularGridInterpolator((_RATES, _DELAYS), np.swapaxes(curves, 0, 1))
