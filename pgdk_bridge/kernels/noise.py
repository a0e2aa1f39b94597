"""The noise model of dynamic frames, fitted to the frames themselves.

Noise is independent between frames, so the residual of a frame's regression on the other frames estimates it.
Frames are arrays of (n_rows, n_frames) here, with one row per foreground voxel of a `Region`.
"""

from typing import NamedTuple

import numpy as np

from .region import Region
from .slabs import slabs

# Bounds of the offset. Empty tissue still has noise, from randoms and from its neighbours.
_LEAST_OFFSET = 0.05
_LARGEST_OFFSET = 20
# Squared noise is winsorised at these multiples of its expectation, above which it is more likely to be signal.
_CAP_IN_FRAME = 12
_CAP_IN_VOXEL = 30
_HALF_WEIGHT_SQUARED_SNR = 20  # frame weight in a[v]: SNR^2 / (SNR^2 + 20)
_VOXEL_FACTOR_FWHM = 9.4  # voxels
_PLANE_PRIOR = 30  # pseudo-observations that shrink a plane's factor towards 1
_LEAST_RELATIVE_VARIANCE = 1e-6


class NoiseModel(NamedTuple):
    """Var[v, t] = a[v] b[t] level[v, t], for voxel v and frame t.

    Attributes
    ----------
    level
        The `positive_level` of the expected activity, with this `offset`.
    of_voxel
        a, of shape (n_rows, 1). It is smooth, and follows the scanner's sensitivity and the attenuation.
    of_frame
        b, of shape (n_frames,). It follows the frame's duration and decay.
    innovation
        The matrix (n_frames, n_frames) for which `frames @ innovation` estimates the noise in `frames`.
    """

    level: np.ndarray
    offset: float
    of_voxel: np.ndarray
    of_frame: np.ndarray
    innovation: np.ndarray

    @property
    def dispersion(self) -> np.ndarray:
        """a b, the variance per unit of level."""
        return self.of_voxel * self.of_frame

    @property
    def variance(self) -> np.ndarray:
        return self.dispersion * self.level

    def refitted(self, region: Region, noise: np.ndarray) -> "NoiseModel":
        """The model of other `noise` at the same level, such as that of the smoothed frames."""
        return NoiseModel(self.level, self.offset, *_variance_factors(region, noise, self.level), self.innovation)


def fit_noise(region: Region, values: np.ndarray, expected: np.ndarray, *, ridge: float) -> NoiseModel:
    """Fit the model to `values`, which are noisy frames or their residuals, given the `expected` activity.

    `ridge` penalises the regression between frames, which would overfit on few voxels. It is added to a unit diagonal.
    """
    innovation = _innovation_matrix(values, positive_level(expected), ridge)
    noise = values @ innovation
    del values  # frees a caller's temporary
    offset = _level_offset(expected, noise)
    level = positive_level(expected, offset)
    return NoiseModel(level, offset, *_variance_factors(region, noise, level), innovation)


def positive_level(values: np.ndarray, offset: float = _LEAST_OFFSET) -> np.ndarray:
    """max(values[v, t], 0) + offset * mean_v |values[v, t]|."""
    typical = np.abs(values).mean(0)
    # The floor keeps the level of an empty frame above 0.
    return np.maximum(values, 0) + offset * np.maximum(typical, 1e-6 * typical.max() + 1e-15)


def _level_offset(values: np.ndarray, noise: np.ndarray) -> float:
    """Intercept over slope of the squared `noise` against the expected `values`, from the cold and the hot voxels.

    After EM the variance follows the activity, and the offset is small. After filtered back projection, cold tissue is
    as noisy as hot.
    """
    level = np.maximum(values, 0) / np.maximum(np.abs(values).mean(0), 1e-20)
    squares = np.square(noise)
    squares /= np.maximum(squares.mean(0), 1e-30)
    np.minimum(squares, _CAP_IN_VOXEL, out=squares)
    is_cold = level < 1
    if is_cold.all() or not is_cold.any():
        return _LEAST_OFFSET
    slope = (squares[~is_cold].mean() - squares[is_cold].mean()) / (level[~is_cold].mean() - level[is_cold].mean())
    intercept = squares[is_cold].mean() - slope * level[is_cold].mean()
    offset = intercept / max(slope, 1e-6)
    return float(np.clip(offset, _LEAST_OFFSET, _LARGEST_OFFSET))


def _innovation_matrix(values: np.ndarray, level: np.ndarray, ridge: float) -> np.ndarray:
    """P / diag(P), for the frames' precision matrix P. Column t gives the residual of frame t on the other frames."""
    weighted = (values / np.sqrt(level.mean(1, keepdims=True))).astype(np.float64)
    products = weighted.T @ weighted
    norms = np.sqrt(products.diagonal())
    norms[norms == 0] = 1
    scale = np.outer(norms, norms)
    precision = np.linalg.inv(products / scale + ridge * np.eye(len(norms))) / scale
    return (precision / precision.diagonal()).astype(np.float32)


def _variance_factors(region: Region, noise: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit Var noise[v, t] = a[v] b[t] level[v, t] by winsorised means of squares, and return a and b."""
    squares = np.square(noise) / level
    of_frame = squares.mean(0)
    for _ in range(3):
        of_frame = np.minimum(squares, _CAP_IN_FRAME * of_frame).mean(0)
    of_frame = np.maximum(of_frame, _LEAST_RELATIVE_VARIANCE * level.mean(0))
    weighted_squares = np.empty(len(level), squares.dtype)
    total_weight = np.empty(len(level), level.dtype)
    for slab in slabs(len(level), 4 * level[0].nbytes):
        weight = level[slab] / (level[slab] + _HALF_WEIGHT_SQUARED_SNR * of_frame)
        weighted_squares[slab] = (weight * np.minimum(squares[slab] / of_frame, _CAP_IN_VOXEL)).sum(1)
        total_weight[slab] = weight.sum(1)
    del squares
    sums = region.blurred_rows(region.spread(np.stack([weighted_squares, total_weight], -1)), _VOXEL_FACTOR_FWHM)
    of_voxel = np.maximum(sums[:, 0] / sums[:, 1], 0.1)
    # Single planes can be far noisier than their surroundings: the scanner's end planes, and the image's faces.
    for plane in np.unravel_index(region.rows, region.shape):
        observed = np.bincount(plane, weighted_squares / of_voxel) + _PLANE_PRIOR
        expected = np.bincount(plane, total_weight) + _PLANE_PRIOR
        of_voxel *= np.maximum(observed / expected, 1)[plane]
    return of_voxel[:, None], of_frame
