"""Checks of what callers hand to operators. `operator` is only ever named in the messages."""

from typing import Any

import numpy as np

from ..core import arrays
from ..core.arrays import Array
from ..core.checks import Shape, numbers, same_grid
from ..core.errors import InputError
from ..core.grid import Grid


def real_array(operator: object, x: Any, expected: Shape) -> Array:
    """`x` as an array of real numbers, in its own library."""
    if not arrays.is_foreign(x):
        try:
            x = np.asarray(x)
        except ValueError:
            raise InputError(f"{operator!r} takes one array of shape {expected}, found a ragged list") from None
    if not arrays.namespace(x).isdtype(x.dtype, ("bool", "integral", "real floating")):
        raise InputError(f"{operator!r} takes real numbers, found {x.dtype}")
    return x


def without_repeats(array: np.ndarray) -> np.ndarray:
    """A view in which each axis that only repeats its values, as after broadcasting, has length 1."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def frame_axis(operator: object, shape: Shape, expected: Shape) -> Shape:
    """`(n_frames,)` if `shape` is `expected` with a last axis of frames, or `()` if it is `expected` alone."""
    if shape == expected:
        return ()
    fits_with_frames = len(shape) > 0 and shape[-1] > 0 and same_grid(shape[:-1], expected)
    # A last axis of length 1 fits both ways. It counts as frames if the array has more axes than expected.
    if fits_with_frames and len(shape) > len(expected):
        return shape[-1:]
    if same_grid(shape, expected):
        return ()
    if fits_with_frames:
        return shape[-1:]
    raise InputError(f"{operator!r} needs shape {expected}, with or without a last axis of frames, but found {shape}")


def checked_frame_positions(operator: object, frames: Any, n_frames: int) -> np.ndarray:
    """`frames` as positions among `n_frames`. Masks and negative numbers would silently pick other frames."""
    positions = numbers("frames", frames, dtype=None)
    is_list = positions.ndim == 1 and positions.size > 0 and positions.dtype.kind in "iu"
    if not is_list or positions.min() < 0 or positions.max() >= n_frames:
        raise InputError(
            f"{operator!r} differs between its {n_frames} frames, so frames must list whole numbers "
            f"from 0 to {n_frames - 1}, found {positions.tolist()}"
        )
    return positions


def checked_axis(view_axis: Any, out_shape: Shape) -> int:
    """`view_axis` as an axis of `out_shape`, counted from the first."""
    if view_axis not in range(-len(out_shape), len(out_shape)):
        raise InputError(f"view_axis must be an axis of the data's shape {out_shape}, found {view_axis!r}")
    return int(view_axis) % len(out_shape)


def as_grid(grid: Any) -> Grid | None:
    """A Grid from an object with `shape` and `voxel_size`, or from (shape, voxel_size[, affine])."""
    if grid is None or isinstance(grid, Grid):
        return grid
    if hasattr(grid, "shape") and hasattr(grid, "voxel_size"):
        return Grid(grid.shape, grid.voxel_size, affine=getattr(grid, "affine", None))
    if isinstance(grid, tuple) and len(grid) in (2, 3) and np.ndim(grid[0]) == 1:
        affine = grid[2] if len(grid) == 3 else None
        return Grid(grid[0], grid[1], affine=affine)
    raise InputError(f"grid must be a Grid(shape, voxel_size), found {type(grid).__name__}")
