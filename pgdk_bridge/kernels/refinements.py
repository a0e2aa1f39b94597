"""Where the default itePGDK departs from the paper's."""

import numpy as np
import scipy.sparse
from numba import njit, prange

from ..operators.product import multiply

_LINEAR_ROUNDS = 2


def whole_curves(planes: np.ndarray, n_frames: int, round_number: int) -> np.ndarray:
    """One group that holds all frames, by which to choose neighbours. Puts `planes` on this round's scale.

    In a vote, the many frames in which two tissues look alike outweigh the few that tell them apart, such as those of
    the blood's peak. The first rounds compare activity, in which such a peak stands out. Later ones compare its square
    root, in which counting noise is as large in dim tissue as in bright.
    """
    if round_number > _LINEAR_ROUNDS:
        _signed_root(planes)
    return np.arange(n_frames)[None]


@njit(cache=True, parallel=True)
def _signed_root(values: np.ndarray) -> None:
    for i in prange(len(values)):
        values[i] = np.copysign(np.sqrt(np.abs(values[i])), values[i])


def twice(matrix: scipy.sparse.csr_array, rows: np.ndarray, noisy: np.ndarray, denoised: np.ndarray) -> None:
    """Tukey's twicing: smooth, then add what smoothing finds in the rest. That is K (2 y - K y).

    A plain product blurs edges and lowers peaks, and the next round would learn to reproduce that.
    """
    _reflect(rows, multiply(matrix, noisy), noisy, denoised)
    result = multiply(matrix, denoised)
    denoised[rows] = np.maximum(result, min(noisy.min(), 0), out=result)


@njit(cache=True, parallel=True)
def _reflect(rows: np.ndarray, smoothed: np.ndarray, noisy: np.ndarray, out: np.ndarray) -> None:
    for row in prange(len(rows)):
        for frame in range(noisy.shape[1]):
            out[rows[row], frame] = np.float32(2) * noisy[rows[row], frame] - smoothed[row, frame]


def limit_own_weight(rows: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> None:
    """Let no voxel weigh itself more than its heaviest neighbour: one that explains only itself stays hot."""
    row, column = np.nonzero(neighbours == rows[:, None])
    own = weights[row, column]
    weights[row, column] = 0
    heaviest = weights.max(1)[row]
    weights[row, column] = np.where(heaviest > 0, np.minimum(own, heaviest), own)
    weights /= weights.sum(1, keepdims=True)
