"""A Wiener filter of each voxel's few temporal components."""

import numpy as np
from numba import njit

from .tasks import run_tasks

_ROWS_PER_TASK = 4096
_JITTER = 1 + 1e-5  # keeps a covariance that was rounded to float32 positive definite


def shrink(signal: np.ndarray, noise: np.ndarray, values: np.ndarray) -> None:
    """Replace each row d of `values` by d - (N (S + N)^-1)^2 d.

    A row of `signal` and of `noise` holds the lower triangle of S and of N, in the order of `numpy.tril_indices`.
    """
    run_tasks(_shrink_rows, -(-len(values) // _ROWS_PER_TASK), signal, noise, values)


@njit(cache=True, nogil=True, error_model="numpy")
def _shrink_rows(task: int, signal: np.ndarray, noise: np.ndarray, values: np.ndarray) -> None:
    rank = values.shape[1]
    factor = np.empty((rank, rank))  # Cholesky's of S + N, with the reciprocal of its diagonal
    solved = np.empty(rank)
    removed = np.empty(rank)
    for row in range(task * _ROWS_PER_TASK, min((task + 1) * _ROWS_PER_TASK, len(values))):
        entry = 0
        for i in range(rank):
            for j in range(i + 1):
                whole = np.float64(signal[row, entry]) + noise[row, entry]
                total = whole * _JITTER if i == j else whole
                for k in range(j):
                    total -= factor[i, k] * factor[j, k]
                factor[i, j] = 1 / np.sqrt(max(total, 1e-7 * whole + 1e-60)) if i == j else total * factor[j, j]
                entry += 1
            removed[i] = values[row, i]
        for _ in range(2):
            for i in range(rank):
                total = removed[i]
                for k in range(i):
                    total -= factor[i, k] * solved[k]
                solved[i] = total * factor[i, i]
            for i in range(rank - 1, -1, -1):
                total = solved[i]
                for k in range(i + 1, rank):
                    total -= factor[k, i] * solved[k]
                solved[i] = total * factor[i, i]
            entry = 0
            for i in range(rank):
                total = 0.0
                for j in range(i):
                    total += noise[row, entry] * solved[j]
                    removed[j] += noise[row, entry] * solved[i]
                    entry += 1
                removed[i] = total + noise[row, entry] * solved[i]
                entry += 1
        for i in range(rank):
            values[row, i] -= removed[i]
