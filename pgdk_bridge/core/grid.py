"""Where an image's voxels are."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from .checks import Shape, checked_shape, numbers
from .errors import InputError

_MOST_VOXELS = 2**28


@dataclass(frozen=True, init=False, eq=False)
class Grid:
    """The voxels of an image: how many there are, how large, and where.

    Parameters
    ----------
    shape : sequence of int
        The number of voxels along each spatial axis, of which there are at most three.
    voxel_size : float or sequence of float
        In mm: one number, or one per axis.
    origin : float or sequence of float, optional
        The centre of the first voxel in the projector's coordinates, in mm. By default the grid is centred on the
        scanner.
    affine : array_like, shape (4, 4), optional
        The NIfTI affine of saved images, from voxel indices to mm. By default it gives the projector's coordinates.

    Attributes
    ----------
    shape, voxel_size, origin : tuple
        One value per axis.
    affine : ndarray, shape (4, 4)
        Read-only.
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
        if origin is None:
            origin = -(np.array(shape) - 1) / 2 * size
        first_voxel = per_axis("origin", origin, len(shape))
        if affine is None:
            affine = _voxel_to_projector(size, first_voxel)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "voxel_size", tuple(size.tolist()))
        object.__setattr__(self, "origin", tuple(first_voxel.tolist()))
        object.__setattr__(self, "affine", checked_affine(affine))

    def __repr__(self) -> str:
        return f"Grid({self.shape}, {self.voxel_size})"

    @property
    def volume_shape(self) -> Shape:
        """The shape with three axes, as NIfTI wants it."""
        return self.shape + (1,) * (3 - len(self.shape))

    def resized(self, *, shape: Any = None, voxel_size: Any = None) -> "Grid":
        """Another grid around the same centre, whose saved images overlay those of this one.

        Parameters
        ----------
        shape : sequence of int, optional
            The new number of voxels along each axis. By default it stays.
        voxel_size : float or sequence of float, optional
            The new voxel size, in mm. By default it stays.

        Returns
        -------
        Grid
        """
        centre = np.array(self.origin) + (np.array(self.shape) - 1) / 2 * self.voxel_size
        centred = Grid(self.shape if shape is None else shape, self.voxel_size if voxel_size is None else voxel_size)
        if len(centred.shape) != len(self.shape):
            raise InputError(f"shape needs {len(self.shape)} values, found {centred.shape}")
        if prod(centred.shape) > _MOST_VOXELS:
            raise InputError(
                f"an image of shape {centred.shape} is over the limit of {_MOST_VOXELS} voxels; "
                "give a smaller shape, or a larger voxel_size, which is in mm"
            )
        origin = centre + centred.origin
        projector_to_world = self.affine @ np.linalg.inv(_voxel_to_projector(self.voxel_size, self.origin))
        affine = projector_to_world @ _voxel_to_projector(centred.voxel_size, origin)
        return Grid(centred.shape, centred.voxel_size, origin=origin, affine=affine)


def per_axis(name: str, value: Any, n_axes: int) -> np.ndarray:
    """`value`, which is one number or one per axis, as float64 of shape (n_axes,). Errors call it `name`."""
    array = numbers(name, value, dtype=np.float64)
    if array.shape not in ((), (n_axes,)):
        raise InputError(f"{name} must be one number or {n_axes}, one per image axis, found {array.tolist()}")
    return np.broadcast_to(array, (n_axes,))


def checked_affine(affine: Any) -> np.ndarray:
    """A read-only float64 copy of `affine`, which must be an invertible 4 x 4 affine matrix."""
    matrix = numbers("affine", affine, dtype=np.float64).copy()
    is_affine = matrix.shape == (4, 4) and np.allclose(matrix[3], [0, 0, 0, 1])
    if not is_affine or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"affine must be an invertible 4 x 4 matrix with last row 0 0 0 1, found {matrix.tolist()}")
    matrix.flags.writeable = False
    return matrix


def _voxel_to_projector(voxel_size: Any, origin: Any) -> np.ndarray:
    affine = np.eye(4)
    axes = np.arange(len(voxel_size))
    affine[axes, axes] = voxel_size
    affine[axes, 3] = origin
    return affine


def covering_shape(grid: Grid, voxel_size: Any) -> Shape:
    """How many voxels of `voxel_size` (mm) span the field of `grid`, along each axis."""
    field_mm = np.multiply(grid.shape, grid.voxel_size)
    counts = np.ceil(field_mm / voxel_size - 0.01)  # a rounded voxel size must not add a voxel
    return tuple(counts.clip(1, 1e6).astype(int).tolist())


def middle_of(grid: Grid) -> np.ndarray:
    """The centre of the grid, of shape (3,), in the mm of its affine."""
    return grid.affine[:3] @ np.append((np.array(grid.volume_shape) - 1) / 2, 1)


def voxel_centres(grid: Grid, axis: int) -> np.ndarray:
    """Where the voxels lie along one axis, in the projector's mm."""
    return grid.origin[axis] + np.arange(grid.shape[axis]) * grid.voxel_size[axis]
