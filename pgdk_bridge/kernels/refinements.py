"""Where the default itePGDK departs from the paper's."""

from collections.abc import Callable

import numpy as np


def stabilised(features: np.ndarray) -> np.ndarray:
    """The square root, in which counting noise is as large in dim tissue as in bright, so that distances compare."""
    root = np.sqrt(np.abs(features))
    return np.copysign(root, features, out=root)


def twiced(smooth: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray) -> np.ndarray:
    """Tukey's twicing: smooth, then add what smoothing finds in the rest.

    A plain product blurs edges and lowers peaks, and the next round would learn to reproduce that.
    """
    once = smooth(noisy)
    once += smooth(noisy - once)
    return np.maximum(once, min(noisy.min(), 0), out=once)


def limit_own_weight(rows: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> None:
    """Let no voxel weigh itself more than its heaviest neighbour: one that explains only itself stays hot."""
    row, column = np.nonzero(neighbours == rows[:, None])
    own = weights[row, column]
    weights[row, column] = 0
    heaviest = weights.max(1)[row]
    weights[row, column] = np.where(heaviest > 0, np.minimum(own, heaviest), own)
    weights /= weights.sum(1, keepdims=True)
