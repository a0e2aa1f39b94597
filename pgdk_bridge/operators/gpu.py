"""Sparse matrices in the memory of a GPU."""

import warnings
from typing import Any

import array_api_compat as compat
import scipy.sparse

from ..core.arrays import Place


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
