"""The box around the foreground, in which builders work."""

from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..compiled.spread_maximum import spread_maximum
from ..operators.blur import GaussianBlur, blurred_slab
from .kernel import Kernel
from .mask import box_around
from .sampling import Sampling, sampling_of
from .slabs import slabs

_EXTENSION_FWHM = 4  # voxels


class KernelRows(NamedTuple):
    """A kernel as builders hold it: two arrays of shape (n_rows, n_neighbours), with a row per foreground voxel.

    A row with too few neighbours is padded with -1, at weight 0.
    """

    neighbours: np.ndarray
    weights: np.ndarray


class Region:
    """The box that holds the foreground and all that its windows reach. Builders number voxels within this box.

    Parameters
    ----------
    mask : ndarray of bool, shape image_shape
        The foreground.
    window : int
        The side of the largest search window in voxels, or 0 for the whole image.
    sampling : Sampling, optional
        Of the image; by default the paper's.

    Attributes
    ----------
    shape, size
        The box's shape, always with three axes, and its number of voxels.
    rows : ndarray of int32, shape (n_rows,)
        The numbers of the foreground voxels within the box.
    resolution : ndarray, shape (3,)
        The image's FWHM in voxels along each axis of the box; 0 along one of length 1.
    """

    def __init__(self, mask: np.ndarray, window: int, sampling: Sampling | None = None) -> None:
        sampling = sampling or sampling_of(mask.shape)
        reach = window // 2 if window else max(mask.shape)
        self.image_shape = mask.shape
        self._box = box_around(mask, reach)
        inside = mask[self._box]
        # The search is fastest along the last axis, so axes of length 1 go first.
        long_axes = [length for length in inside.shape if length > 1]
        self.shape = (1, 1, 1, *long_axes)[-3:]
        is_long = np.array(inside.shape) > 1
        self.resolution = np.array([0, 0, 0, *np.compress(is_long, sampling.voxels_per_fwhm)][-3:])
        self._reach_shares = np.array([1, 1, 1, *np.compress(is_long, sampling.reach_shares)][-3:])
        self.size = inside.size
        self.rows = np.flatnonzero(inside).astype(np.int32)
        self._image_numbers = np.arange(mask.size, dtype=np.int32).reshape(mask.shape)[self._box].ravel()

    def reach(self, windows: np.ndarray | int) -> np.ndarray:
        """How many voxels these windows extend to either side, along each axis of the box, which is a new last axis."""
        sides = np.asarray(windows)[..., None]
        along_axes = np.maximum(np.round(sides // 2 * self._reach_shares), np.minimum(sides // 2, 1))
        return np.where(sides > 0, along_axes, max(self.shape)).astype(np.int32)

    def row_width(self, neighbours: int, window: int) -> int:
        """The most neighbours that a row can have: as many as asked for, unless the window holds fewer voxels."""
        window_voxels = int(np.minimum(2 * self.reach(window) + 1, self.shape).prod())
        return min(neighbours, window_voxels)

    def crop(self, frames: np.ndarray) -> np.ndarray:
        """A float32 copy of the frames within the box, as (voxels, frames)."""
        return np.array(frames[self._box], np.float32, order="C").reshape(self.size, -1)

    def largest(self, frames: np.ndarray) -> float:
        """The largest absolute value within the box."""
        inside = frames[self._box]
        return float(max(inside.max(), -inside.min()))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values of the foreground, (n_rows, n_frames), in a box that is 0 elsewhere."""
        box = np.zeros((self.size, values.shape[1]), np.float32)
        box[self.rows] = values
        return box

    def blurred_rows(self, frames: np.ndarray, fwhm: np.ndarray | float) -> np.ndarray:
        """The foreground's rows of these (size, n_frames) frames, after a Gaussian blur of `fwhm` voxels."""
        blur = GaussianBlur(self.shape, fwhm, 1)
        volume = np.require(frames, np.float32, ["C", "W"]).reshape(*self.shape, -1)
        n_frames = volume.shape[-1]
        plane_size = self.size // self.shape[0]
        result = np.empty((len(self.rows), n_frames), np.float32)
        for planes in slabs(self.shape[0], volume[0].nbytes):
            ends = np.array([planes.start, planes.stop], np.int32) * plane_size
            first, stop = np.searchsorted(self.rows, ends)
            if first < stop:
                blurred = blurred_slab(blur, volume, planes).reshape(-1, n_frames)
                blurred.take(self.rows[first:stop] - ends[0], 0, result[first:stop], "clip")
        return result

    def local_mean(self, values: np.ndarray, fwhm: np.ndarray | float) -> np.ndarray:
        """The Gaussian-weighted mean of the foreground's `values`, (n_rows, n_frames), around each of its voxels."""
        means = self.blurred_rows(self.spread(values), fwhm)
        means /= self.blurred_rows(self.spread(np.ones((len(values), 1), np.float32)), fwhm)
        return means

    def extended(self, values: np.ndarray) -> np.ndarray:
        """Values of the foreground in a box that continues them smoothly, so that its border is no edge."""
        blur = GaussianBlur(self.shape, _EXTENSION_FWHM, 1)
        sums, share = (blur(self.spread(x).reshape(*self.shape, -1)) for x in (values, np.ones_like(values[:, :1])))
        box = np.divide(sums, share + np.float32(1e-3), out=sums).reshape(self.size, -1)
        box[self.rows] = values
        return box

    def nearby_maximum(self, values: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """For each row, the largest of the rows' `values` within `reach` voxels along each axis, or else 0."""
        box = np.zeros(self.shape, np.float32)
        spread_maximum(self.rows, values.astype(np.float32, copy=False), reach.astype(np.int64), box)
        return box.ravel()[self.rows]

    def matrix(self, neighbours: np.ndarray, weights: np.ndarray) -> scipy.sparse.csr_array:
        """The foreground's rows of K, of shape (n_rows, size). The arguments are those of `KernelRows`."""
        row_starts = _compact(np.arange(len(self.rows) + 1) * neighbours.shape[1])
        is_padded = neighbours[:, -1].min() < 0
        columns = np.maximum(neighbours, 0) if is_padded else neighbours
        return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), (len(self.rows), self.size))

    def kernel(self, neighbours: np.ndarray, weights: np.ndarray, settings: Mapping[str, Any]) -> Kernel:
        """The kernel of the whole image, in which each background voxel keeps its own value."""
        n_voxels = prod(self.image_shape)
        foreground = self._image_numbers[self.rows]
        row_lengths = np.ones(n_voxels, np.int32)
        row_lengths[foreground] = np.count_nonzero(weights > 0, axis=1)
        row_starts = np.zeros(n_voxels + 1, np.int64)
        np.cumsum(row_lengths, out=row_starts[1:])

        columns = np.repeat(np.arange(n_voxels, dtype=np.int32), row_lengths)
        values = np.ones(row_starts[-1], np.float32)
        for slab in slabs(len(foreground), 32 * weights.shape[1]):
            is_used = weights[slab] > 0
            lengths = row_lengths[foreground[slab]]
            shifts = row_starts[foreground[slab]] - (lengths.cumsum() - lengths)
            entries = np.repeat(shifts, lengths) + np.arange(lengths.sum())
            columns[entries] = self._image_numbers[neighbours[slab][is_used]]
            values[entries] = weights[slab][is_used]
        matrix = scipy.sparse.csr_array((values, columns, _compact(row_starts)), (n_voxels, n_voxels))
        matrix.sort_indices()
        return Kernel._adopt(matrix, self.image_shape, settings={**settings, "mask_voxels": len(foreground)})


def _compact(row_starts: np.ndarray) -> np.ndarray:
    """As int32 where that fits, since SciPy would otherwise copy the column numbers into int64."""
    return row_starts.astype(np.int32) if row_starts[-1] < 2**31 else row_starts
