"""Projection along lines, by whichever provider this machine has."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core import arrays
from ..core.arrays import Array, PerPlace
from ..core.checks import Shape, numbers, whole_number
from ..core.errors import InputError
from ..core.grid import Grid
from .base import Operator
from .providers import best_provider
from .providers.interface import Lines, Provider, TimeOfFlight
from .sparse import SparseMatrix
from .weights import MAX_STORED_WEIGHTS, collect_weights, most_weights
from .wrap import checked_axis


class LineProjector(Operator):
    """Line integrals (value x mm) of an image on `grid`, from each point of `start` to the same point of `end`.

    The ends have shape (bins..., 3), in mm; a grid of two axes lies in the plane z = 0. Subsets interleave along
    `view_axis`. With `tof` the data gain a last axis of TOF bins, unless the lines are events and `tof_bins` gives
    each one's bin, counted from 0.
    """

    def __init__(
        self,
        start: Any,
        end: Any,
        grid: Grid,
        *,
        view_axis: int = 0,
        tof: TimeOfFlight | None = None,
        tof_bins: Any = None,
    ) -> None:
        start, end = numbers("lor_start", start), numbers("lor_end", end)
        if start.shape != end.shape or start.ndim < 2 or start.shape[-1] != 3 or start.size == 0:
            raise InputError(f"lor_start and lor_end must share a shape (bins..., 3), found {start.shape}, {end.shape}")
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid(shape, voxel_size), found {type(grid).__name__}")
        missing_axes = 3 - len(grid.shape)
        self._bins = start.shape[:-1]
        self._lines = Lines(
            start.reshape(-1, 3),
            end.reshape(-1, 3),
            grid.volume_shape,
            np.array(grid.origin + (0,) * missing_axes, np.float32),
            np.array(grid.voxel_size + (1,) * missing_axes, np.float32),
            tof,
            _checked_tof_bins(tof, tof_bins, self._bins),
        )
        self._engine: Provider = best_provider()
        self._stored: Operator | None = None
        self._placed = PerPlace()
        self.in_shape, self.out_shape = grid.shape, self._bins + self._lines.data_shape[1:]
        self.grid, self.provider, self.view_axis = grid, self._engine.name, checked_axis(view_axis, self._bins)

    def _computes_on(self, x: Array) -> bool:
        return arrays.on_gpu(x) and getattr(self._engine, "takes_gpu_arrays", False)

    def _forward(self, x: Array) -> Array:
        return self._each_frame(self._engine.forward, x, self._lines.image_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._each_frame(self._engine.back, y, self._lines.data_shape)

    def _each_frame(self, project: Callable[[Lines, Array], Array], stack: Array, shape: Shape) -> Array:
        xp, lines = arrays.namespace(stack), self._placed.get(stack, self._lines.on)
        results = [project(lines, arrays.float32(xp.reshape(stack[..., d], shape))) for d in range(stack.shape[-1])]
        return results[0][..., None] if len(results) == 1 else xp.stack(results, axis=-1)

    def _take(self, views: np.ndarray) -> Operator:
        if len(self._bins) == 1:
            rows = views
        else:
            rows = np.arange(len(self._lines.start)).reshape(self._bins).take(views, self.view_axis)
        part = copy.copy(self)
        part._bins, part._lines, part._stored = rows.shape, self._lines.take(rows.ravel()), None
        part._placed = PerPlace()
        part.out_shape = rows.shape + self._lines.data_shape[1:]
        return part

    def _weights_to_store(self) -> int:
        return 0 if self._lines.tof else most_weights(len(self._lines.start), self._lines.image_shape)

    def _for_many_frames(self) -> Operator:
        if self._stored is None and 0 < self._weights_to_store() <= MAX_STORED_WEIGHTS:
            matrix = collect_weights(self._engine, self._lines)
            self._stored = SparseMatrix(matrix, self.in_shape, self.out_shape, view_axis=self.view_axis, grid=self.grid)
            self._stored.provider = self.provider
        return self._stored or self


def _checked_tof_bins(tof: TimeOfFlight | None, tof_bins: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if tof is None:
        if tof_bins is not None:
            raise InputError("tof_bins need tof=TimeOfFlight(...), which says what the bins are")
        return None
    if not isinstance(tof, TimeOfFlight):
        raise InputError(f"tof must be a TimeOfFlight(n_bins=, bin_width=, sigma=), found {type(tof).__name__}")
    numbers("the TOF offset", tof.offset)
    whole_number("the number of TOF bins", tof.n_bins, minimum=1)
    if not (numbers("tof", [tof.bin_width, tof.sigma, tof.n_sigmas]) > 0).all():
        raise InputError(f"the TOF bin_width, sigma and n_sigmas must be positive, found {tof}")
    if tof_bins is None:
        return None
    bins = numbers("tof_bins", tof_bins, dtype=None)
    if bins.shape != shape or bins.min() < 0 or bins.max() >= tof.n_bins or (bins % 1).any():
        raise InputError(
            f"tof_bins must have shape {shape} and count from 0 to {tof.n_bins - 1} (add {tof.n_bins // 2} to bins "
            f"that count from the centre); found shape {bins.shape}"
            + (f" and values from {bins.min()} to {bins.max()}" if bins.size else "")
        )
    return bins.astype(np.int16).reshape(-1)
