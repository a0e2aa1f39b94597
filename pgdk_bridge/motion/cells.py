"""The frames as the search for motion sees them: on coarse cells, smoothed, and cut into blocks."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from ..core.registration import Blocks, BodyGrid

# Along a shorter axis nothing can be followed, so a thin slab is taken as one plane.
_FEWEST_VOXELS_ALONG_AXIS = 8
# Voxels are joined until the body has about so many cells, in 2D and in 3D.
_CELLS_IN_BODY = {2: 8000, 3: 20_000}
_SIGMA_IN_CELLS = {2: 1.2, 3: 0.8}
_BLOCKS_IN_BODY = {2: 50, 3: 100}
_SMALLEST_BLOCK = 5  # cells along a side
_AIR_AROUND_BODY = 2  # cells
_ROOM_TO_MOVE = 4  # cells


@dataclass(frozen=True)
class Cells(BodyGrid):
    """The coarse grid, on which `inside` holds a little air too.

    `to_world` is the rigid matrix (4, 4) from positions, with 0 as the third of a plane, to the image's mm.
    """

    to_world: np.ndarray

    @property
    def n_axes(self) -> int:
        return self.inside.ndim

    @property
    def size(self) -> float:
        """The mean side of a cell, in mm."""
        return float(abs(np.linalg.det(self.spacing)) ** (1 / self.n_axes))

    def in_world(self, pose: np.ndarray) -> np.ndarray:
        """A pose of positions as a matrix (4, 4) in the mm of the image's affine."""
        used = [*range(self.n_axes), 3]
        in_space = np.eye(4)
        in_space[np.ix_(used, used)] = pose
        return self.to_world @ in_space @ np.linalg.inv(self.to_world)

    @cached_property
    def blocks(self) -> Blocks:
        side = (self.inside.sum() / _BLOCKS_IN_BODY[self.n_axes]) ** (1 / self.n_axes)
        indices = np.argwhere(self.inside)
        return Blocks(self, indices, (indices - indices.min(0)) // max(round(side), _SMALLEST_BLOCK), least_share=0.25)

    @cached_property
    def are_neighbours(self) -> np.ndarray:
        """Which `blocks` share a face, of shape (n_blocks, n_blocks)."""
        return np.abs(self.blocks.places[:, None] - self.blocks.places).sum(-1) == 1


@dataclass(frozen=True)
class CoarseFrames:
    """The `images` (n_frames, *cells) are smoothed. `weights` are their inverse relative variances."""

    cells: Cells
    images: np.ndarray
    weights: np.ndarray

    def mean(self, frames: list[int]) -> np.ndarray:
        """The weighted mean of these frames' images."""
        shares = self.weights[frames] / self.weights[frames].sum()
        return np.tensordot(shares.astype(np.float32), self.images[frames], 1)


def coarse_frames(frames: np.ndarray, affine: np.ndarray, body: np.ndarray) -> CoarseFrames | None:
    """Prepare `frames` (x, y, z, n_frames), in which `body` marks the voxels with activity. None if it is too small."""
    (box,) = ndimage.find_objects(body.view(np.uint8))
    extent = np.array([side.stop - side.start for side in box])
    axes = np.flatnonzero(extent >= _FEWEST_VOXELS_ALONG_AXIS)
    if len(axes) < 2:
        return None
    factors = _voxels_per_cell(affine, body, axes, extent)
    room = np.where(extent >= _FEWEST_VOXELS_ALONG_AXIS, (_AIR_AROUND_BODY + _ROOM_TO_MOVE) * factors, 0)
    first = np.maximum([side.start for side in box] - room, 0)
    counts = (np.minimum([side.stop for side in box] + room, body.shape) - first) // factors
    box = tuple(slice(start, stop) for start, stop in zip(first, first + counts * factors, strict=True))

    inside = _cell_sums(body[box], factors).reshape(counts[axes]) > 0
    inside = ndimage.binary_dilation(inside, iterations=_AIR_AROUND_BODY)
    centre = np.zeros(3)
    centre[axes] = np.argwhere(inside).mean(0)
    directions, spacing = np.linalg.qr(affine[:3, axes] * factors[axes], mode="complete")
    to_world = np.eye(4)
    to_world[:3, :3] = directions
    to_world[:3, 3] = affine[:3] @ np.append(first + (centre + 0.5) * factors - 0.5, 1)
    cells = Cells(spacing[: len(axes)], centre[axes], inside, tuple(range(len(axes))), to_world)

    sums = np.moveaxis(_cell_sums(frames[box], factors).reshape(*inside.shape, -1), -1, 0)
    sums = np.ascontiguousarray(sums / max(np.abs(sums).max(), np.finfo(np.float32).tiny), np.float32)
    sigmas = _SIGMA_IN_CELLS[cells.n_axes] * np.minimum(cells.size / np.linalg.norm(cells.spacing, axis=0), 2)
    images = ndimage.gaussian_filter(sums, (0, *sigmas), mode="nearest", truncate=3)
    return CoarseFrames(cells, images, _weights(sums[:, inside], images[:, inside]))


def _voxels_per_cell(affine: np.ndarray, body: np.ndarray, axes: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Along each of the three axes. Those that are not among `axes` are summed over the body's whole `extent`."""
    voxel_size = np.linalg.norm(affine[:3, axes], axis=0)
    n_voxels = body.any(tuple(axis for axis in range(3) if axis not in axes)).sum()
    cell_size = (n_voxels * voxel_size.prod() / _CELLS_IN_BODY[len(axes)]) ** (1 / len(axes))
    factors = extent.copy()
    factors[axes] = np.clip(np.round(cell_size / voxel_size), 1, extent[axes] // _FEWEST_VOXELS_ALONG_AXIS)
    return factors


def _cell_sums(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    for axis, factor in enumerate(factors):
        before = (slice(None),) * axis
        values = reduce(np.add, (values[(*before, slice(offset, None, factor))] for offset in range(factor)))
    return values


def _weights(noisy: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """The activity over the variance, which is in proportion to a frame's exposure. It is 0 for an empty frame."""
    variance = np.square(noisy - smoothed, dtype=np.float64).mean(1)
    level = np.maximum(smoothed.mean(1, dtype=np.float64), 0)
    return np.divide(level, variance, out=np.zeros_like(level), where=variance > 0)
