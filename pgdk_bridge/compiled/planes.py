"""The frames as the neighbour search reads them: one flat image, or plane, after the other."""

import numpy as np
from numba import njit

from .simd import LANES
from .tasks import run_tasks

_VOXELS_PER_TASK = 1 << 15
_VOXELS_PER_TILE = 64
_PAGE = 1024  # values
_STAGGER = 3 * LANES


def empty_planes(n_planes: int, n_voxels: int) -> np.ndarray:
    """Room for the planes, as (n_planes, over n_voxels).

    Each starts three cache lines further into a page than the last, or all would compete for the same few lines of the
    cache. The gap also holds the vector that the search reads past a plane's end.
    """
    return np.zeros((n_planes, -(-n_voxels // _PAGE) * _PAGE + _STAGGER), np.float32)


def fill_planes(features: np.ndarray, planes: np.ndarray) -> None:
    """Copy (voxels, frames) `features` into the first planes."""
    source = np.require(features, np.float32, ["C", "W"])
    run_tasks(_fill, -(-len(source) // _VOXELS_PER_TASK), source, planes)


@njit(cache=True, nogil=True)
def _fill(task: int, features: np.ndarray, planes: np.ndarray) -> None:
    stop = min((task + 1) * _VOXELS_PER_TASK, len(features))
    for first in range(task * _VOXELS_PER_TASK, stop, _VOXELS_PER_TILE):
        for frame in range(np.uint64(features.shape[1])):
            for voxel in range(np.uint64(first), np.uint64(min(first + _VOXELS_PER_TILE, stop))):
                planes[frame, voxel] = features[voxel, frame]
