"""Projection along lines, by whichever provider this machine has."""

import copy
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import numbers, whole_number
from ..core.errors import InputError
from ..core.grid import Grid
from .base import Operator
from .providers import best_provider
from .providers.interface import Lines, Provider, TimeOfFlight
from .sparse import SparseMatrix
from .weights import collect_weights, most_weights
from .wrap import checked_axis

# A weight takes 8 bytes in each of the matrix, its subsets and their transposes: about 3 GB at this limit.
MAX_STORED_WEIGHTS = 120_000_000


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
        self.in_shape, self.out_shape = grid.shape, self._bins + self._lines.data_shape[1:]
        self.grid, self.provider, self.view_axis = grid, self._engine.name, checked_axis(view_axis, self._bins)

    def _forward(self, x: Array) -> Array:
        images = np.moveaxis(x, -1, 0).reshape(-1, *self._lines.image_shape)
        return np.stack([self._engine.forward(self._lines, np.ascontiguousarray(image)) for image in images], -1)

    def _adjoint(self, y: Array) -> Array:
        frames = np.moveaxis(y, -1, 0).reshape(-1, *self._lines.data_shape)
        return np.stack([self._engine.back(self._lines, np.ascontiguousarray(values)) for values in frames], -1)

    def _take(self, views: np.ndarray) -> Operator:
        if len(self._bins) == 1:
            rows = views
        else:
            rows = np.arange(len(self._lines.start)).reshape(self._bins).take(views, self.view_axis)
        part = copy.copy(self)
        part._bins, part._lines, part._stored = rows.shape, self._lines.take(rows.ravel()), None
        part.out_shape = rows.shape + self._lines.data_shape[1:]
        return part

    def _for_many_frames(self) -> Operator:
        if self._stored is None and not self._lines.tof and most_weights(self._lines) <= MAX_STORED_WEIGHTS:
            matrix = collect_weights(self._engine, self._lines)
            self._stored = SparseMatrix(matrix, self.in_shape, self.out_shape, view_axis=self.view_axis, grid=self.grid)
            self._stored.provider = self.provider
        return self._stored or self


def _checked_tof_bins(tof: TimeOfFlight | None, tof_bins: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if tof is None:
        if tof_bins is not None:
            raise InputError("tof_bins need tof=TimeOfFlight(...), which says what the bins are")
        return None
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
