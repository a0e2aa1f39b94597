"""The box around the foreground, in which builders work."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import scipy.sparse
from scipy import ndimage

from ..operators.product import multiply
from .kernel import Kernel


class Region:
    """The foreground and all that its windows reach.

    Builders number voxels within this box. They hold a kernel as two arrays with one row per foreground voxel: its
    neighbours, and their weights. A row with too few neighbours is padded with -1, at weight 0.
    """

    def __init__(self, mask: np.ndarray, window: int) -> None:
        reach = window // 2 if window else max(mask.shape)
        (tight,) = ndimage.find_objects(mask.view(np.uint8))
        self.image_shape = mask.shape
        self._box = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in tight)
        inside = mask[self._box]
        # Vectors run along the last axis, so that one should be long.
        self.shape = (1, 1, 1, *(n for n in inside.shape if n > 1))[-3:]
        self.rows = np.flatnonzero(inside).astype(np.int32)
        self._numbers = np.arange(mask.size, dtype=np.int32).reshape(mask.shape)[self._box].ravel()

    def crop(self, frames: np.ndarray) -> np.ndarray:
        """A copy of the box, as (voxels, frames)."""
        return np.array(frames[self._box], np.float32, order="C").reshape(prod(self.shape), -1)

    def filter(self, neighbours: np.ndarray, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
        """K times `features`, which are (voxels, frames) in the box."""
        starts = np.arange(len(self.rows) + 1) * neighbours.shape[1]
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        parts = weights.ravel(), np.maximum(neighbours, 0).ravel(), starts
        filtered = features.copy()
        filtered[self.rows] = multiply(scipy.sparse.csr_array(parts, (len(self.rows), len(features))), features)
        return filtered

    def kernel(self, neighbours: np.ndarray, weights: np.ndarray, settings: Mapping[str, Any]) -> Kernel:
        """The full matrix, in which each background voxel keeps its own value."""
        n_voxels, rows, used = prod(self.image_shape), self._numbers[self.rows], weights > 0
        background, lengths = np.ones(n_voxels, bool), np.ones(n_voxels, np.int64)
        background[rows], lengths[rows] = False, used.sum(1)
        starts = np.concatenate([[0], lengths.cumsum()])
        computed = np.repeat(~background, lengths)
        columns, values = np.empty(starts[-1], np.int32), np.ones(starts[-1], np.float32)
        columns[~computed], columns[computed] = np.flatnonzero(background), self._numbers[neighbours[used]]
        values[computed] = weights[used]
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        matrix = scipy.sparse.csr_array((values, columns, starts), (n_voxels, n_voxels))
        matrix.sort_indices()
        return Kernel(matrix, self.image_shape, settings={**settings, "mask_voxels": len(rows)})
