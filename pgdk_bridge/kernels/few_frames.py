"""The guided kernel of a static scan, or of one with few frames.

itePGDK's rounds need many frames: among few, voxels choose each other for similar noise. Here the smoothed frames
are compared against their noise instead. Frames are arrays of (voxels, frames).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..compiled.gaussian_weights import gaussian_weights
from ..compiled.sparse_product import multiply
from ..operators.blur import GaussianBlur
from .guide import Guide, is_volume
from .guide_weights import MEDIAN_OF_ABSOLUTE_NORMAL, guide_feature, guide_rows
from .neighbours import nearest_neighbours
from .references import limit_own_weight
from .region import KernelRows, Region
from .slabs import slabs

# Frames are smoothed by the least of these FWHM, in units of the resolution, that leaves a relative noise under 0.12.
_SMOOTHINGS = (1, 1.5, 2.25)
_LOW_NOISE = 0.12
_LEAST_NOISE = 0.005
_BANDWIDTH = 3.5  # of the Gaussian weights, in standard deviations of that noise
_SPATIAL_BANDWIDTH = 2.0  # FWHM
_GUIDE_IN_SEARCH = 3.0
# A narrower kernel fits all structure after a few passes, and 0.55 / sqrt(n_frames) of the noise.
_NARROW_BANDWIDTH = 2.0
_NARROW_PASSES = 3
_NOISE_FITTED = 0.55
# The residual of the guide's estimate is tested at this smoothing. The threshold on z rises with the relative noise,
# since a false positive costs a noisy frame much and a clean one little.
_TEST_SMOOTHING = 1.5
_NOISE_LEVELS = (0.05, 0.12)
_THRESHOLDS = (1.5, 3.0)
_CUT_Z = 2.5


class _Comparison(NamedTuple):
    """Smoothed frames against an estimate, after the square root that stabilises the variance of counts."""

    roots: np.ndarray
    residual: np.ndarray
    deviation: np.ndarray  # of each frame's residual in the foreground, from its median absolute value
    level: np.ndarray  # each frame's mean root there


@dataclass(frozen=True)
class _Problem:
    region: Region
    noisy: np.ndarray
    guide: Guide
    n_neighbours: int
    window: int

    @cached_property
    def _further_features(self) -> list[np.ndarray]:
        """Place and guide. In a volume's large window, the PET alone would find voxels with similar noise."""
        region = self.region
        if not is_volume(region.shape):
            return []
        places = np.indices(region.shape).reshape(3, -1) / (_SPATIAL_BANDWIDTH * region.resolution[:, None])
        guide = guide_feature(region, self.guide)
        return [*places.astype(np.float32), *([] if guide is None else [_GUIDE_IN_SEARCH * guide])]

    def rows(self, features: np.ndarray) -> KernelRows:
        """A Gaussian of unit width in the distance between voxels' `features`, times the guide's."""
        compared = np.column_stack([features, *self._further_features])
        one_group = np.arange(compared.shape[1])[None]
        neighbours = nearest_neighbours(self.region, compared, one_group, self.window, self.n_neighbours)
        weights = gaussian_weights(self.region.rows, neighbours, features, 1 / np.sqrt(features.shape[1]), 0.0)
        weights /= weights.sum(1, keepdims=True)
        kernel = KernelRows(neighbours, weights)
        guide_rows(self.region, kernel, self.guide)
        return kernel

    def estimate(self, features: np.ndarray) -> np.ndarray:
        denoised = self.noisy.copy()
        denoised[self.region.rows] = multiply(self.region.matrix(*self.rows(features)), self.noisy)
        return denoised

    def compare(self, estimate: np.ndarray, smoothing: float) -> _Comparison:
        shape, rows = self.region.shape, self.region.rows
        blur = GaussianBlur(shape, smoothing * self.region.resolution, 1)
        smoothed = (blur(frames.reshape(*shape, -1)).reshape(frames.shape) for frames in (self.noisy, estimate))
        roots, expected = (np.sign(frames) * np.sqrt(np.abs(frames)) for frames in smoothed)
        residual = roots - expected
        level = np.abs(roots[rows]).mean(0) + np.float32(1e-10)
        deviation = np.median(np.abs(residual[rows]), axis=0) / np.float32(MEDIAN_OF_ABSOLUTE_NORMAL)
        return _Comparison(roots, residual, np.maximum(deviation, _LEAST_NOISE * level), level)


def rows_of_few_frames(region: Region, noisy: np.ndarray, guide: Guide, n_neighbours: int, window: int) -> KernelRows:
    """Rows that average the voxels which are alike both in the smoothed PET and in the guide.

    The guide alone gives a first estimate. Where that misses the `noisy` frames by more than their noise, there is
    something that only the PET shows, and no row reaches across its edge.
    """
    problem = _Problem(region, noisy, guide, n_neighbours, window)
    by_guide = problem.estimate(np.zeros((region.size, 1), np.float32))
    noise_share = _noise_share(problem, by_guide)
    for smoothing in _SMOOTHINGS:
        compared = problem.compare(by_guide, smoothing)
        noise = noise_share * compared.deviation
        if (noise / compared.level).min() < _LOW_NOISE:
            break
    # Each frame adds its noise to the distance, so the width grows with their number, but more slowly than the signal.
    width = _BANDWIDTH * noisy.shape[1] ** 0.25
    kernel = problem.rows(compared.roots / (width * noise))

    tested = problem.compare(by_guide, _TEST_SMOOTHING)
    noise = noise_share * tested.deviation
    for z, relative_noise in zip((tested.residual / noise).T, noise / tested.level, strict=True):
        _cut_around_residuals(region, kernel, z, relative_noise)
    limit_own_weight(region.rows, *kernel)
    return kernel


def _noise_share(problem: _Problem, by_guide: np.ndarray) -> np.ndarray:
    """For each frame, the share of the guide's residual that is noise. The rest is structure that the guide lacks."""
    first = compared = problem.compare(by_guide, _SMOOTHINGS[0])
    root_of_count = np.float32(np.sqrt(by_guide.shape[1]))
    for _ in range(_NARROW_PASSES):
        closer = problem.estimate(compared.roots / (_NARROW_BANDWIDTH * root_of_count * compared.deviation))
        compared = problem.compare(closer, _SMOOTHINGS[0])
    noise = compared.deviation / (1 - _NOISE_FITTED / root_of_count)
    return np.minimum(noise / first.deviation, 1)


def _cut_around_residuals(region: Region, kernel: KernelRows, z: np.ndarray, relative_noise: float) -> None:
    """Cut, in place, the weights across the edge of each place where one frame's `z` stands out."""
    significance = np.clip(np.abs(z[region.rows]) - np.interp(relative_noise, _NOISE_LEVELS, _THRESHOLDS), 0, 1)
    thresholded = np.zeros(region.size, np.float32)
    thresholded[region.rows] = z[region.rows] / _CUT_Z * region.nearby_maximum(significance, np.ceil(region.resolution))
    for slab in slabs(len(region.rows), 8 * kernel.weights[0].nbytes):
        weights = kernel.weights[slab]
        distances = thresholded[np.maximum(kernel.neighbours[slab], 0)] - thresholded[region.rows[slab], None]
        weights *= np.exp(-np.minimum(np.square(np.square(distances)), 14))
        weights /= weights.sum(1, keepdims=True)
