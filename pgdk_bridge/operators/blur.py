"""Resolution modelling."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..compiled.convolution import convolve
from ..core.arrays import Array, PerPlace, Place, on_gpu
from ..core.checks import checked_shape
from ..core.errors import InputError
from ..core.grid import per_axis
from .base import Operator

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_REACH_IN_SIGMAS = 4
_WIDEST_SIGMA = 10  # in widths of the image, which is flat long before


class GaussianBlur(Operator):
    """Convolution with a Gaussian, as a model of the scanner's point spread function.

    Parameters
    ----------
    shape : tuple of int
        The shape of one frame of the image.
    fwhm : float or sequence of float
        The full width at half maximum in mm: one number, or one per axis. 0 leaves an axis unblurred.
    voxel_size : float or sequence of float
        In mm: one number, or one per axis.

    Notes
    -----
    The Gaussian is sampled at voxel centres out to 4 sigma, and the image is mirrored at its faces. The operator is
    thus symmetric, keeps the total, and leaves a flat image flat. Axes of length 1 are not blurred.
    """

    def __init__(self, shape: Any, fwhm: Any = 1.5, voxel_size: Any = 0.776) -> None:
        self.in_shape = self.out_shape = checked_shape("shape", shape)
        widths = per_axis("fwhm", fwhm, len(self.in_shape))
        sizes = per_axis("voxel_size", voxel_size, len(self.in_shape))
        if (widths < 0).any() or (sizes <= 0).any():
            raise InputError(f"fwhm must be 0 or more and voxel_size positive (mm), found {fwhm} and {voxel_size}")
        sigmas_in_voxels = widths / sizes / FWHM_PER_SIGMA
        self._taps = {}
        for axis, (length, sigma) in enumerate(zip(self.in_shape, sigmas_in_voxels, strict=True)):
            if length > 1 and sigma > _WIDEST_SIGMA * length:
                raise InputError(
                    f"fwhm is {widths[axis]:g} mm, but the image is only {length * sizes[axis]:g} mm wide along axis "
                    f"{axis}; fwhm and voxel_size are both in mm"
                )
            if length > 1 and sigma > 0:
                self._taps[axis] = _mirrored_taps(length, sigma)
        self._on_gpus = PerPlace()

    def _computes_on(self, x: Array) -> bool:
        return on_gpu(x)

    def _forward(self, x: Array) -> Array:
        if not self._taps:
            return x * 1  # a new array, in any library
        if isinstance(x, np.ndarray):
            return blurred_slab(self, x, slice(None))
        for axis in self._taps:
            matrix = self._on_gpus.get(x, partial(self._dense_matrix, axis), axis)
            axis_in_middle = x.reshape(prod(x.shape[:axis]), x.shape[axis], -1)
            x = (matrix @ axis_in_middle).reshape(x.shape)
        return x

    def _dense_matrix(self, axis: int, place: Place) -> Array:
        sources, weights = self._taps[axis]
        matrix = np.zeros((len(sources),) * 2, np.float32)
        np.add.at(matrix, (np.arange(len(sources))[:, None], sources), weights)
        return place.put(matrix)

    def _adjoint(self, y: Array) -> Array:
        return self._forward(y)


def blurred_slab(blur: GaussianBlur, x: np.ndarray, planes: slice) -> np.ndarray:
    """`blur(x)[planes]` of a contiguous float32 stack of frames, without the work and memory of the other planes."""
    slab = x[planes]
    for axis, (sources, weights) in blur._taps.items():
        blurred = np.empty_like(slab)
        inner = prod(x.shape[axis + 1 :])
        if axis == 0:
            convolve(x.reshape(-1), blurred.reshape(-1), inner, sources[planes], weights)
        else:
            convolve(slab.reshape(-1), blurred.reshape(-1), inner, sources, weights)
        slab = blurred
    return slab


def _mirrored_taps(length: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """For each position along an axis the positions that it reads, and the weight of each tap."""
    reach = int(_REACH_IN_SIGMAS * sigma + 0.5)
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    folded = (np.arange(length)[:, None] + offsets) % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded), (weights / weights.sum()).astype(np.float32)
