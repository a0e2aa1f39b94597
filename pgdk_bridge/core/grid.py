"""Where an image's voxels are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import Shape, checked_shape, numbers
from .errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """A grid of voxels with two or three axes.

    `voxel_size` is in mm: one number, or one per axis. `origin` is the centre of the first voxel in the projector's
    coordinates, by default such that the grid is centred on the scanner. `affine` is the 4 x 4 NIfTI affine of
    saved images, by default the projector's coordinates.
    """

    shape: Shape
    voxel_size: tuple[float, ...]
    origin: tuple[float, ...]
    affine: np.ndarray

    def __init__(self, shape: Any, voxel_size: Any, *, origin: Any = None, affine: Any = None) -> None:
        shape = checked_shape("the image shape", shape)
        if len(shape) > 3:
            raise InputError(f"an image has at most 3 spatial axes, found shape {shape}")
        size = per_axis("voxel_size", voxel_size, len(shape))
        if (size <= 0).any():
            raise InputError(f"voxel_size must be positive (mm), found {size.tolist()}")
        first = -(np.array(shape) - 1) / 2 * size if origin is None else per_axis("origin", origin, len(shape))
        if affine is None:
            affine = _voxel_to_projector(size, first)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "voxel_size", tuple(size.tolist()))
        object.__setattr__(self, "origin", tuple(first.tolist()))
        object.__setattr__(self, "affine", checked_affine(affine))

    def __repr__(self) -> str:
        return f"Grid({self.shape}, {self.voxel_size})"

    @property
    def volume_shape(self) -> Shape:
        """The shape with three axes, as NIfTI wants it."""
        return self.shape + (1,) * (3 - len(self.shape))

    def resized(self, *, shape: Any = None, voxel_size: Any = None) -> "Grid":
        """Another grid around the same centre, in the same world."""
        centre = np.array(self.origin) + (np.array(self.shape) - 1) / 2 * self.voxel_size
        centred = Grid(self.shape if shape is None else shape, self.voxel_size if voxel_size is None else voxel_size)
        if len(centred.shape) != len(self.shape):
            raise InputError(f"shape needs {len(self.shape)} values, found {centred.shape}")
        origin = centre + centred.origin
        projector_to_world = self.affine @ np.linalg.inv(_voxel_to_projector(self.voxel_size, self.origin))
        affine = projector_to_world @ _voxel_to_projector(centred.voxel_size, origin)
        return Grid(centred.shape, centred.voxel_size, origin=origin, affine=affine)


def per_axis(name: str, value: Any, n_axes: int) -> np.ndarray:
    array = numbers(name, value, dtype=np.float64)
    if array.shape not in ((), (n_axes,)):
        raise InputError(f"{name} must be one number or {n_axes}, one per image axis, found {array.tolist()}")
    return np.broadcast_to(array, (n_axes,))


def checked_affine(affine: Any) -> np.ndarray:
    matrix = numbers("affine", affine, dtype=np.float64).copy()
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1]) or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"affine must be an invertible 4 x 4 matrix with last row 0 0 0 1, found {matrix.tolist()}")
    matrix.flags.writeable = False
    return matrix


def _voxel_to_projector(voxel_size: Any, origin: Any) -> np.ndarray:
    affine, axes = np.eye(4), np.arange(len(voxel_size))
    affine[axes, axes], affine[axes, 3] = voxel_size, origin
    return affine


def covering_shape(grid: Grid, voxel_size: Any) -> Shape:
    """How many voxels of another size span the field of `grid`."""
    counts = np.ceil(np.multiply(grid.shape, grid.voxel_size) / voxel_size - 0.01)
    return tuple(counts.clip(1, 1e6).astype(int).tolist())
