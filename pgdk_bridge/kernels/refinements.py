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
    """Tukey's twicing: smooth, then add what smoothing finds in the rest. That is K (y + gain (y - K y)).

    A plain product blurs edges and lowers peaks, and the next round would learn to reproduce that. But where the rest
    is most of a frame it is noise, so the gain falls with its share.
    """
    own, rest = noisy[rows], multiply(matrix, noisy)
    np.subtract(own, rest, out=rest)
    of_rest, of_frame = (np.einsum("vd,vd->d", values, values, dtype=np.float64) for values in (rest, own))
    rest *= np.clip(1 - of_rest / np.maximum(of_frame, 1e-300), 0, 1).astype(np.float32) ** 2
    denoised[rows] = np.add(own, rest, out=own)
    result = multiply(matrix, denoised)
    denoised[rows] = np.maximum(result, min(noisy.min(), 0), out=result)


def limit_own_weight(rows: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> None:
    """Let no voxel weigh itself more than its heaviest neighbour: one that explains only itself stays hot."""
    row, column = np.nonzero(neighbours == rows[:, None])
    own = weights[row, column]
    weights[row, column] = 0
    heaviest = weights.max(1)[row]
    weights[row, column] = np.where(heaviest > 0, np.minimum(own, heaviest), own)
    weights /= weights.sum(1, keepdims=True)
