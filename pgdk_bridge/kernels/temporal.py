"""The temporal step: shrinkage of each time-activity curve towards its fit by the image's principal components.

result = fit + w (curve - fit), where w = tolerance / (tolerance + noise variance), and 1 where the residual is
significant. The tolerance is the variance of the fit's own error. Frames are arrays of (n_rows, n_frames) here.
"""

from typing import Any, NamedTuple

import numpy as np

from .class_totals import with_totals_kept
from .noise import NoiseModel, fit_noise, positive_level
from .region import Region
from .residuals import RunSums, runs_of_frames
from .sampling import Sampling

# With fewer frames, noise cannot be told from the components.
FEWEST_FRAMES = 8
_MOST_COMPONENTS = 12
_LEAST_EIGENVALUE = 3.0  # of a component that is kept, in units of the noise variance
_FIT_ERROR = 0.04  # relative standard deviation of a true curve about its fit
# Soft threshold: w rises linearly from 0 at z = 4 to 1 at z = 5.
_SIGNIFICANT_Z = 4.0
_SMOOTHING = 1.2  # FWHM, in units of the resolution
_TEST_WIDTHS = (_SMOOTHING, 3)  # for small regions, and for organs
_FINEST_RESOLUTION = 2.0  # voxels
_MOST_OVER_MEDIAN = 1.2  # cap on the share of variance that smoothing leaves in a frame, over its median
# A bolus is a voxel's peak that is this many times its own late level, and this many times the mean around it.
_BOLUS_OVER_LATE = 2.5
_BOLUS_OVER_FRAME = 2.0
_NEAR_PEAK = 0.7
_BOLUS_WIDTH = 2.5  # FWHM, in units of the resolution
_SURROUNDINGS = 6  # the same


class TemporalResult(NamedTuple):
    """The frames after the step, and the number of components used: 0 if it left the frames as they were."""

    frames: np.ndarray
    components: int


def denoise_in_time(frames: np.ndarray, mask: np.ndarray, sampling: Sampling) -> TemporalResult:
    """Apply the temporal step to frames that a kernel has denoised in space.

    Parameters
    ----------
    frames
        Activity, of shape (*image_shape, n_frames). It is not changed. Empty frames stay empty.
    mask
        The voxels to work on, of shape `image_shape`.
    sampling
        Of the image.
    """
    curves = frames[mask]
    filled = np.flatnonzero(curves.any(0))
    if len(filled) < FEWEST_FRAMES or len(curves) < 2 * len(filled):
        return TemporalResult(frames, 0)
    unit = np.abs(curves).max()
    region = Region(mask, 3, sampling.at_least(_FINEST_RESOLUTION))
    denoised, components = _denoised_curves(region, curves[:, filled] / unit)
    curves[:, filled] = denoised * unit
    result = frames.copy()
    result[mask] = curves
    return TemporalResult(result, components)


def temporal_facts(components: int) -> dict[str, Any]:
    """What a sidecar says of the step."""
    if not components:
        return {"TemporalDenoising": "none"}
    method = f"Each curve drawn towards its fit by {components} principal components, where its data are weak"
    return {"TemporalDenoising": method, "TemporalComponents": components}


def _denoised_curves(region: Region, curves: np.ndarray) -> tuple[np.ndarray, int]:
    smoothed = _local_mean(region, curves, _SMOOTHING)
    noise = fit_noise(region, curves, smoothed, ridge=1e-7)
    variance = noise.variance
    tolerance = np.square(_FIT_ERROR * positive_level(smoothed))
    fit, components = _principal_component_fit(curves, variance, tolerance)
    if components == 0:
        return curves, 0
    # Weights from the noisy values would bias the fit downwards, so they are taken from the first fit.
    variance *= positive_level(_local_mean(region, fit, _SMOOTHING), noise.offset) / noise.level
    fit, components = _principal_component_fit(curves, variance, tolerance)
    residual = curves - fit
    kept = tolerance / (tolerance + variance)
    kept = np.maximum(kept, _significance(region, residual, curves @ noise.innovation, noise))
    removed = (1 - kept) * residual
    # The bolus is denoised, but keeps its local mean.
    is_bolus = _is_bolus(region, smoothed)
    removed -= is_bolus * _local_mean(region, removed, _BOLUS_WIDTH, is_bolus)
    floor = min(curves.min(), 0)
    denoised = np.maximum(curves - removed, floor)
    # The mean curve of a tissue class has little noise, and is restored. With few counts the fit has too few
    # components to tell grey from white matter, and would shrink their curves together.
    adjustable = np.maximum(denoised, 0) * (1 - kept) * ~is_bolus
    brightness = fit @ (fit.mean(0) / variance.mean(0))
    return with_totals_kept(curves, denoised, adjustable, brightness), components


def _local_mean(region: Region, values: np.ndarray, width: float, inside: np.ndarray | None = None) -> np.ndarray:
    """The Gaussian-weighted mean over the foreground, or its part `inside`. `width` is the FWHM over the resolution."""
    inside = np.ones((len(values), 1), bool) if inside is None else inside
    fwhm = width * region.resolution
    sums = region.blurred_rows(region.spread(values * inside), fwhm)
    return sums / np.maximum(region.blurred_rows(region.spread(inside), fwhm), 1e-6)


def _principal_component_fit(curves: np.ndarray, variance: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, int]:
    """Each curve's posterior mean under probabilistic PCA of the whitened curves, and the number of components."""
    of_frame = variance.mean(0)
    of_voxel = (variance / of_frame).mean(1, keepdims=True)
    scale = np.sqrt(of_frame * of_voxel)
    whitened = (curves / scale).astype(np.float64)
    eigenvalues, loadings = np.linalg.eigh(whitened.T @ whitened / len(whitened))
    rank = int((eigenvalues > _LEAST_EIGENVALUE).sum())
    if not 0 < rank < curves.shape[1]:
        return curves, 0
    rank = min(rank, _MOST_COMPONENTS)
    # With loadings scaled by sqrt(eigenvalue - 1), each coefficient has a standard normal prior.
    basis = loadings[:, -rank:] * np.sqrt(eigenvalues[-rank:] - 1)
    weights = np.square(scale) / (variance + tolerance)
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    normal_matrices = (weights @ products).reshape(-1, rank, rank) + np.eye(rank)
    coefficients = np.linalg.solve(normal_matrices, ((whitened * weights) @ basis)[..., None])[..., 0]
    return (coefficients @ basis.T * scale).astype(np.float32), rank


def _significance(region: Region, residual: np.ndarray, noise: np.ndarray, model: NoiseModel) -> np.ndarray:
    """From 0 to 1: the soft-thresholded z of the smoothed `residual`, at its largest over scales and runs of frames."""
    significance = np.zeros(residual.shape[::-1], np.float32)
    unsmoothed = model.dispersion.mean(0)
    for width in _TEST_WIDTHS:
        dispersion = model.refitted(region, _local_mean(region, noise, width)).dispersion
        # Fast kinetics leak into the noise estimate, but are smooth. Smoothing reduces true noise alike in all frames.
        reduction = dispersion.mean(0) / unsmoothed
        dispersion *= np.minimum(_MOST_OVER_MEDIAN * np.median(reduction) / reduction, 1)
        # A small region that is significant already would make the wider test significant all around it.
        unexplained = residual * (1 - significance.T)
        excess = RunSums(_local_mean(region, unexplained, width) / dispersion)
        expected = RunSums(model.level / dispersion)
        reach = np.ceil(region.resolution * width / 2 - 0.5)
        for run in runs_of_frames(residual.shape[1]):
            z = np.abs(excess[run]) / np.sqrt(np.maximum(expected[run], 1e-20))
            if z.max() > _SIGNIFICANT_Z:
                around = region.nearby_maximum(np.clip(z - _SIGNIFICANT_Z, 0, 1), reach)
                np.maximum(significance[run], around, out=significance[run])
    return significance.T


def _is_bolus(region: Region, smoothed: np.ndarray) -> np.ndarray:
    """The frames of the blood's peak. Few voxels have it and it is brief, so the components would flatten it."""
    peak = smoothed.max(1, keepdims=True)
    late = smoothed[:, -(smoothed.shape[1] // 3) :].mean(1, keepdims=True)
    is_brief = peak > _BOLUS_OVER_LATE * late
    # A faint second animal has a bolus too, which stands out only from its own surroundings.
    surroundings = _local_mean(region, smoothed, _SURROUNDINGS)
    stands_out = smoothed > _BOLUS_OVER_FRAME * np.minimum(smoothed.mean(0), surroundings)
    return is_brief & stands_out & (smoothed > _NEAR_PEAK * peak)
