"""Turning other people's objects into operators."""

import copy
from collections.abc import Callable
from functools import cache
from importlib.metadata import entry_points
from math import prod
from typing import Any

import numpy as np
import scipy.sparse

from ..core import arrays
from ..core.arrays import Array, Place
from ..core.checks import Shape, checked_shape, same_grid
from ..core.errors import InputError, warn
from ..core.grid import Grid
from .base import Index, Operator
from .sparse import SparseMatrix

ADAPTER_GROUP = "pgdk_bridge.adapters"


def as_operator(
    obj: Any, *, in_shape: Any = None, out_shape: Any = None, view_axis: int | None = None, grid: Any = None
) -> Operator:
    """Wrap `obj` as an operator. The object itself is never changed.

    Parameters
    ----------
    obj
        An object of a stack that has an adapter; a sparse or dense matrix; a SciPy `LinearOperator`; a pair of
        functions `(forward, adjoint)` of one frame; or anything with `in_shape`, `out_shape`, a call and `adjoint`.
    in_shape, out_shape
        The shapes of an image and of its data. Functions need them; a matrix is flat without them.
    view_axis
        The axis of `out_shape` along which a matrix is cut into subsets. By default the first.
    grid
        A `Grid` or (shape, voxel_size), for the voxel size and the affine of saved images.
    """
    grid = _as_grid(grid)
    source = None if in_shape is None else checked_shape("in_shape", in_shape)
    target = None if out_shape is None else checked_shape("out_shape", out_shape)
    operator = obj if isinstance(obj, Operator) else _from_adapter(obj)
    if operator is None:
        operator = _from_plain_object(obj, source or (grid.shape if grid else None), target, view_axis)
    for name, given, own in (("in_shape", source, operator.in_shape), ("out_shape", target, operator.out_shape)):
        if given is not None and not same_grid(given, own):
            raise InputError(f"{name} is {given}, but the object's own is {own}; leave {name} out")
    if view_axis is not None and checked_axis(view_axis, operator.out_shape) != operator.view_axis:
        raise InputError(
            f"view_axis={view_axis} cannot be set on {operator!r}: only a matrix takes one. "
            "Other objects bring their own subsets, or a method subset(i, n)"
        )
    if grid is not None:
        operator = copy.copy(operator)
        operator.grid = grid
    if operator.grid is not None and not same_grid(operator.grid.shape, operator.in_shape):
        raise InputError(f"the grid has shape {operator.grid.shape}, but the operator takes {operator.in_shape}")
    return operator


def classes_from(package: str, obj: Any) -> set[str]:
    """The names of the classes of `package` that `obj` is an instance of. Imports nothing."""
    return {kind.__name__ for kind in type(obj).__mro__ if str(kind.__module__).partition(".")[0] == package}


def checked_axis(view_axis: Any, out_shape: Shape) -> int:
    if view_axis not in range(-len(out_shape), len(out_shape)):
        raise InputError(f"view_axis must be an axis of the data's shape {out_shape}, found {view_axis!r}")
    return int(view_axis) % len(out_shape)


class FrameByFrame(Operator):
    """An operator made of two functions of one frame.

    The functions get the caller's kind of array or, given a `place`, arrays of that library and device.
    """

    _pure = False  # whether the functions are known to leave their input alone and to return new arrays

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: Shape,
        out_shape: Shape,
        *,
        place: Place | None = None,
    ) -> None:
        self._functions, self._place = (forward, adjoint), place
        self.in_shape, self.out_shape = in_shape, out_shape

    def _computes_on(self, x: Array) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        return self._each_frame(self._functions[0], x, self.out_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._each_frame(self._functions[1], y, self.in_shape)

    def _each_frame(self, function: Callable[[Array], Array], stack: Array, shape: Shape) -> Array:
        place = self._place or Place.of(stack)
        xp, stack = place.xp, place.put(stack)

        def one(frame: int) -> Array:
            given = stack[..., frame]
            result = function(arrays.float32(given if self._pure else xp.asarray(given, copy=True)))
            found = tuple(getattr(result, "shape", ()))
            if not (same_grid(found, shape) or found == (prod(shape),)):
                raise InputError(f"the object behind {self!r} returned shape {found} where {shape} was declared")
            return xp.reshape(place.put(arrays.float32(result)), shape)

        if self._pure and stack.shape[-1] == 1:
            return one(0)[..., None]
        results = xp.empty((stack.shape[-1], *shape), dtype=xp.float32, device=place.device)
        for frame in range(stack.shape[-1]):
            results[frame, ...] = one(frame)
        return xp.permute_dims(results, (*range(1, len(shape) + 1), 0))


class DuckTyped(FrameByFrame):
    """An object with `in_shape`, `out_shape`, a call and `adjoint`, and perhaps `grid` and `subset`."""

    def __init__(self, obj: Any) -> None:
        shapes = checked_shape("in_shape", obj.in_shape), checked_shape("out_shape", obj.out_shape)
        super().__init__(obj, obj.adjoint, *shapes)
        self._obj, self.grid = obj, _as_grid(getattr(obj, "grid", None))

    def _most_subsets(self) -> int:
        return max(self.out_shape) if hasattr(self._obj, "subset") else 1

    def subset(self, i: int, n: int) -> tuple[Operator, Index]:
        if n == 1:
            return super().subset(i, n)
        self._check_subset(i, n)
        part, index = self._obj.subset(i, n)
        return as_operator(part), index


@cache
def _adapters() -> list[Callable[[Any], Operator | None]]:
    adapters = []
    for entry in entry_points(group=ADAPTER_GROUP):
        try:
            adapters.append(entry.load())
        except Exception as error:  # a third party's broken adapter must not stop the others
            warn(f"the adapter {entry.name!r} does not load and is left out: {error}")
    return adapters


def _from_adapter(obj: Any) -> Operator | None:
    return next((operator for wrap in _adapters() if (operator := wrap(obj)) is not None), None)


def _from_plain_object(obj: Any, source: Shape | None, target: Shape | None, view_axis: int | None) -> Operator:
    if callable(obj) and all(hasattr(obj, name) for name in ("in_shape", "out_shape", "adjoint")):
        return DuckTyped(obj)
    if isinstance(obj, tuple | list) and len(obj) == 2 and all(map(callable, obj)):
        if source is None or target is None:
            raise InputError("a pair of functions needs its shapes: as_operator(pair, in_shape=..., out_shape=...)")
        return FrameByFrame(obj[0], obj[1], source, target)
    if len(getattr(obj, "shape", ())) == 2:
        source, target = source or (obj.shape[1],), target or (obj.shape[0],)
        if hasattr(obj, "matvec") and hasattr(obj, "rmatvec"):
            return _from_linear_operator(obj, source, target)
        if scipy.sparse.issparse(obj) or hasattr(obj, "__dlpack__"):
            matrix = scipy.sparse.csr_array(obj if scipy.sparse.issparse(obj) else arrays.to_numpy(obj), copy=True)
            return SparseMatrix(matrix, source, target, view_axis=checked_axis(view_axis or 0, target))
    raise InputError(
        f"cannot make an operator of a {type(obj).__module__}.{type(obj).__qualname__}. Give a projector of a "
        "supported stack, a matrix, a SciPy LinearOperator, or (forward, adjoint) with in_shape and out_shape"
    )


def _from_linear_operator(obj: Any, source: Shape, target: Shape) -> Operator:
    if tuple(obj.shape) != (prod(target), prod(source)):
        raise InputError(f"a LinearOperator of shape {obj.shape} does not map in_shape {source} to out_shape {target}")
    return FrameByFrame(
        lambda x: obj.matvec(np.ravel(x)), lambda y: obj.rmatvec(np.ravel(y)), source, target, place=arrays.HOST
    )


def _as_grid(grid: Any) -> Grid | None:
    if grid is None or isinstance(grid, Grid):
        return grid
    if hasattr(grid, "shape") and hasattr(grid, "voxel_size"):
        return Grid(grid.shape, grid.voxel_size, affine=getattr(grid, "affine", None))
    if isinstance(grid, tuple) and len(grid) in (2, 3) and np.ndim(grid[0]) == 1:
        return Grid(grid[0], grid[1], affine=grid[2] if len(grid) == 3 else None)
    raise InputError(f"grid must be a Grid(shape, voxel_size), found {type(grid).__name__}")
