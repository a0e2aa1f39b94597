"""A sparse matrix applied to all frames at once."""

import warnings
from functools import cached_property
from math import prod
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from ..compiled.sparse_product import multiply
from ..core.arrays import Array, PerPlace, Place, on_gpu
from ..core.checks import Shape, numbers
from ..core.errors import InputError
from ..core.grid import Grid
from .base import Operator


class SparseMatrix(Operator):
    """y = M x, with x and y flattened in C order. The transpose is stored too, so neither direction scatters.

    The weights are held as float32. With `copy` False, a float32 CSR matrix is not copied, and must then never change.
    """

    def __init__(
        self,
        matrix: Any,
        in_shape: Shape,
        out_shape: Shape,
        *,
        view_axis: int | None = None,
        grid: Grid | None = None,
        copy: bool = True,
    ) -> None:
        if matrix.shape != (prod(out_shape), prod(in_shape)):
            raise InputError(
                f"a matrix from in_shape {in_shape} to out_shape {out_shape} must have shape "
                f"{(prod(out_shape), prod(in_shape))}, found {matrix.shape}"
            )
        self._matrix = _compact_csr(matrix, copy=copy)
        self.in_shape = in_shape
        self.out_shape = out_shape
        self.view_axis = view_axis
        self.grid = grid

    @cached_property
    def _transpose(self) -> scipy.sparse.csr_array:
        return self._matrix.T.tocsr()

    @cached_property
    def _on_gpus(self) -> PerPlace:
        return PerPlace()

    def _computes_on(self, x: Array) -> bool:
        return on_gpu(x)

    def _account(self, place: Place) -> str | None:
        return f"on {place.name}, by a sparse matrix"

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
        return self._of_rows(rows, self.view_axis)

    def _take_bins(self, bins: np.ndarray) -> Operator:
        return self._of_rows(bins, None)

    def _of_rows(self, rows: np.ndarray, view_axis: int | None) -> Operator:
        matrix = self._matrix[rows.ravel()]
        part = SparseMatrix(matrix, self.in_shape, rows.shape, view_axis=view_axis, grid=self.grid, copy=False)
        part.provider = self.provider
        return part


def sparse_on(place: Place, matrix: scipy.sparse.csr_array) -> Any:
    """`matrix` as a PyTorch or CuPy sparse matrix on the device of `place`, for use with `@`."""
    if not matrix.has_canonical_format:  # both libraries count on sorted, distinct columns
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if compat.is_cupy_namespace(place.xp):
        import cupyx.scipy.sparse

        with place.device:
            return cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(matrix))
    import torch

    parts = (place.put(part) for part in (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(*parts, size=matrix.shape, check_invariants=False)


def _compact_csr(matrix: Any, *, copy: bool) -> scipy.sparse.csr_array:
    """`matrix` in CSR format, with float32 weights and the smallest indices that do."""
    if getattr(matrix, "format", None) != "csr":
        copy = False  # the conversion makes new arrays
    matrix = scipy.sparse.csr_array(matrix)
    index_type = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    weights = numbers("the matrix", matrix.data, copy=copy)
    indices = matrix.indices.astype(index_type, copy=copy)
    indptr = matrix.indptr.astype(index_type, copy=copy)
    return scipy.sparse.csr_array((weights, indices, indptr), matrix.shape)
