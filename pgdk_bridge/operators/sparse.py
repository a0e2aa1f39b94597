"""A sparse matrix applied to all frames at once."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse
from numba import njit, prange

from ..core.arrays import Array, PerPlace, on_gpu
from ..core.checks import Shape, numbers
from ..core.errors import InputError
from ..core.grid import Grid
from ..core.simd import LANES, load, multiply_add, splat, store
from .base import Operator
from .gpu import sparse_on

# Threads get runs of rows with equal work, since a kernel's long rows all sit in the middle of the image.
_RUNS = 256


class SparseMatrix(Operator):
    """y = M x, with x and y flattened in C order. The transpose is stored too, so neither direction scatters."""

    def __init__(
        self, matrix: Any, in_shape: Shape, out_shape: Shape, *, view_axis: int | None = None, grid: Grid | None = None
    ) -> None:
        if matrix.shape != (prod(out_shape), prod(in_shape)):
            raise InputError(
                f"a matrix from in_shape {in_shape} to out_shape {out_shape} must have shape "
                f"{(prod(out_shape), prod(in_shape))}, found {matrix.shape}"
            )
        matrix = scipy.sparse.csr_array(matrix)
        index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
        indices, indptr = (a.astype(index_type, copy=False) for a in (matrix.indices, matrix.indptr))
        self._matrix = scipy.sparse.csr_array((numbers("the matrix", matrix.data), indices, indptr), matrix.shape)
        self.in_shape, self.out_shape, self.view_axis, self.grid = in_shape, out_shape, view_axis, grid

    @cached_property
    def _transpose(self) -> scipy.sparse.csr_array:
        return self._matrix.T.tocsr()

    @cached_property
    def _on_gpus(self) -> PerPlace:
        return PerPlace()

    def _computes_on(self, x: Array) -> bool:
        return on_gpu(x)

    def _forward(self, x: Array) -> Array:
        return self._product(self._matrix, x, "matrix")

    def _adjoint(self, y: Array) -> Array:
        return self._product(self._transpose, y, "transpose")

    def _product(self, matrix: scipy.sparse.csr_array, stack: Array, name: str) -> Array:
        columns = stack.reshape(-1, stack.shape[-1])
        if isinstance(columns, np.ndarray):
            return multiply(matrix, columns)
        return self._on_gpus.get(columns, lambda place: sparse_on(place, matrix), name) @ columns

    def _take(self, views: np.ndarray) -> Operator:
        rows = np.arange(prod(self.out_shape)).reshape(self.out_shape).take(views, self.view_axis)
        part = SparseMatrix(
            self._matrix[rows.ravel()], self.in_shape, rows.shape, view_axis=self.view_axis, grid=self.grid
        )
        part.provider = self.provider
        return part


def multiply(matrix: scipy.sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    """`matrix @ columns` in float32, on all threads."""
    n_rows, n_frames = matrix.shape[0], columns.shape[1]
    runs = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, _RUNS + 1).astype(matrix.indptr.dtype))
    runs[0], runs[-1] = 0, n_rows
    result = np.empty((n_rows, n_frames), np.float32)
    loop = _multiply_vector if n_frames == 1 else _multiply_frames
    loop(matrix.indptr, matrix.indices, matrix.data, runs, columns.reshape(-1), result.reshape(-1), n_frames)
    return result


@njit(cache=True, parallel=True, fastmath={"reassoc", "contract"})
def _multiply_vector(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, runs: np.ndarray, x: np.ndarray, y: np.ndarray, _: int
) -> None:
    for run in prange(len(runs) - 1):
        for row in range(runs[run], runs[run + 1]):
            value = np.float32(0)
            # Unsigned positions spare Numba's test for negative ones.
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                value += data[entry] * x[np.uint64(indices[entry])]
            y[row] = value


@njit(cache=True, parallel=True)
def _multiply_frames(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, runs: np.ndarray, x: np.ndarray, y: np.ndarray, n: int
) -> None:
    if n < LANES:  # a vector reads past a voxel's last frame, so the last voxel needs room behind it
        x = np.concatenate((x, np.zeros(LANES, np.float32)))
    for run in prange(len(runs) - 1):
        lanes = np.empty(LANES, np.float32)
        for row in range(runs[run], runs[run + 1]):
            for block in range(0, n, LANES):
                first = max(min(block, n - LANES), 0)  # the last vector overlaps the one before it
                value = _row_product(indices, data, np.int64(indptr[row]), np.int64(indptr[row + 1]), x, n, first)
                if n >= LANES:
                    store(y, row * n + first, value)
                else:
                    store(lanes, 0, value)
                    for frame in range(n):
                        y[row * n + frame] = lanes[frame]


@njit(cache=True, inline="always")
def _row_product(
    indices: np.ndarray, data: np.ndarray, start: int, stop: int, x: np.ndarray, n: int, first: int
) -> Any:
    """One row times 16 frames. Two running sums hide the latency of an addition."""
    even = odd = splat(0)
    for entry in range(start, stop - 1, 2):
        this, other = np.uint64(entry), np.uint64(entry + 1)
        even = multiply_add(splat(data[this]), load(x, indices[this] * n + first), even)
        odd = multiply_add(splat(data[other]), load(x, indices[other] * n + first), odd)
    if (stop - start) % 2:
        even = multiply_add(splat(data[stop - 1]), load(x, indices[stop - 1] * n + first), even)
    return even + odd
