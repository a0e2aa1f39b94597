"""The pose of the head in each frame, as a part of the forward model."""

import copy
from collections.abc import Iterator
from itertools import product
from math import prod

import numba
import numpy as np

from ..compiled.trilinear import interpolate, spread
from ..core.arrays import Array, Place, on_gpu
from ..core.grid import Grid
from ..core.rigid import has_moved
from .base import Operator


class Pose(Operator):
    """Moves an image on `grid` rigidly into the pose of each frame.

    `poses`, of shape (n_frames, 4, 4), take a point of the image to where it is in each frame, in the mm of
    `grid.affine`. The interpolation is trilinear, so no weight is negative, as EM needs. A frame whose pose is the
    identity is copied. What moves in from beyond the grid, such as the neck, has the value of the nearest voxel on the
    grid's face.
    """

    frame_numbers: tuple[int, ...]

    def __init__(self, grid: Grid, poses: np.ndarray) -> None:
        self.in_shape = self.out_shape = grid.shape
        self.n_frames = len(poses)
        self.frame_numbers = tuple(range(len(poses)))
        self.poses = poses
        self._has_moved = has_moved(poses)
        # The loops run along the last axis and share out the first, so an axis of length 1 goes between them.
        axes = [0, 1, 2]
        if 1 in grid.volume_shape:
            axes.insert(1, axes.pop(grid.volume_shape.index(1)))
        self._volume_shape = tuple(grid.volume_shape[axis] for axis in axes)
        affine = grid.affine[:, [*axes, 3]]
        self._to_source = (np.linalg.inv(affine) @ np.linalg.inv(poses) @ affine)[:, :3]

    def _for_frames(self, frames: np.ndarray) -> Operator:
        part = copy.copy(self)
        part.n_frames = len(frames)
        part.frame_numbers = tuple(self.frame_numbers[frame] for frame in frames)
        part.poses = self.poses[frames]
        part._has_moved = self._has_moved[frames]
        part._to_source = self._to_source[frames]
        return part

    def _computes_on(self, x: Array) -> bool:
        return on_gpu(x)

    def _forward(self, x: Array) -> Array:
        if not isinstance(x, np.ndarray):
            return self._on_gpu(x, transposed=False)
        source = np.require(x, requirements="W").reshape(*self._volume_shape, -1)
        moved = source.copy()
        if self._has_moved.any():
            interpolate(source, self._to_source[self._has_moved], np.flatnonzero(self._has_moved), moved)
        return moved

    def _adjoint(self, y: Array) -> Array:
        if not isinstance(y, np.ndarray):
            return self._on_gpu(y, transposed=True)
        moved = np.require(y, requirements="W").reshape(*self._volume_shape, -1)
        source = np.where(self._has_moved, np.float32(0), moved)
        if self._has_moved.any():
            maps = self._to_source[self._has_moved]
            spread(moved, maps, np.flatnonzero(self._has_moved), source, numba.get_num_threads())
        return source

    def _on_gpu(self, stack: Array, *, transposed: bool) -> Array:
        """The weights are made anew each time: stored, they would take 16 times the memory of the frames."""
        place = Place.of(stack)
        xp = place.xp
        n_voxels = prod(self._volume_shape)
        columns = stack.reshape(n_voxels, -1)
        results = []
        for frame, to_source in enumerate(self._to_source):
            values = columns[:, frame]
            if not self._has_moved[frame]:
                results.append(values)
                continue
            total = place.zeros((n_voxels,))
            for voxels, weights in self._corners(to_source, place):
                if transposed:
                    total += xp.astype(xp.bincount(voxels, weights * values, n_voxels), xp.float32)
                else:
                    total += weights * values[voxels]
            results.append(total)
        return xp.stack(results, axis=-1)

    def _corners(self, to_source: np.ndarray, place: Place) -> Iterator[tuple[Array, Array]]:
        """For each corner of the cell that a moved voxel came from: its number in C order, and its weight."""
        xp = place.xp
        _, ny, nz = self._volume_shape
        i, j, k = (xp.arange(length, dtype=xp.float32, device=place.device) for length in self._volume_shape)
        sides = []
        for row, length, stride in zip(to_source.tolist(), self._volume_shape, (ny * nz, nz, 1), strict=True):
            position = (i[:, None, None] * row[0] + j[:, None] * row[1] + (k * row[2] + row[3])).reshape(-1)
            position = xp.where(position < 0, xp.zeros_like(position), position)
            position = xp.where(position > length - 1, xp.full_like(position, length - 1), position)
            below = xp.floor(position)
            share_above = position - below
            offsets = [xp.astype(index, xp.int64) * stride for index in (below, xp.ceil(position))]
            sides.append([(offsets[0], 1 - share_above), (offsets[1], share_above)][:length])
        for (x, u), (y, v), (z, w) in product(*sides):
            yield x + y + z, u * v * w
