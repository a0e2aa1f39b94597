"""Equation 5: each row's weights by projected gradient descent."""

import numpy as np
from numba import njit, prange

from ..core.simd import LANES, load, maximum, multiply_add, padded, splat, store, total
from .neighbours import ROWS_PER_TASK

TOLERANCE = 1e-4
MOST_STEPS = 1000


@njit(cache=True, parallel=True)
def fit_weights(
    rows: np.ndarray, neighbours: np.ndarray, reference: np.ndarray, noisy: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """For each row, the weights with which its neighbours' `noisy` features best give its own `reference` features.

    Both are (voxels, frames). Each group of frames is fitted on its own, and the weights are averaged.
    """
    weights = np.zeros(neighbours.shape, np.float32)
    for task in prange((len(rows) + ROWS_PER_TASK - 1) // ROWS_PER_TASK):
        some = slice(np.int64(task) * ROWS_PER_TASK, (np.int64(task) + 1) * ROWS_PER_TASK)
        _fit_rows(rows[some], neighbours[some], reference, noisy, groups, weights[some])
    return weights


@njit(cache=True)
def _fit_rows(
    rows: np.ndarray,
    neighbours: np.ndarray,
    reference: np.ndarray,
    noisy: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
) -> None:
    width, size = padded(neighbours.shape[1]), groups.shape[1]
    gathered, features = np.zeros((noisy.shape[1], width), np.float32), np.zeros((size, width), np.float32)
    work, small = np.zeros((4, width), np.float32), np.zeros((4, size), np.float32)
    for row in range(len(rows)):
        n = 0
        while n < neighbours.shape[1] and neighbours[row, n] >= 0:
            source = noisy[neighbours[row, n]]
            for frame in range(len(source)):
                gathered[frame, n] = source[frame]
            n += 1
        work[0, :n], work[0, n:], work[3] = 1, 0, 0
        for group in groups:
            for f in range(size):
                small[0, f] = reference[rows[row], group[f]] - _centre(gathered, group[f], work, n, features, f)
            _descend(features, n, work, small)
        for i in range(n):
            weights[row, i] = work[3, i] / len(groups)


@njit(cache=True, inline="always")
def _dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    width, product = first.shape[1], splat(0)
    for k in range(0, width, LANES):
        product = multiply_add(load(first, i * width + k), load(second, j * width + k), product)
    return total(product)


@njit(cache=True, inline="always")
def _centre(gathered: np.ndarray, frame: int, work: np.ndarray, n: int, features: np.ndarray, f: int) -> float:
    """Copy one frame's values, less their mean. For weights that sum to 1 the fit is the same, but steps are longer."""
    width, mean = gathered.shape[1], _dot(gathered, frame, work, 0) / np.float32(n)
    for k in range(0, width, LANES):
        store(features, f * width + k, (load(gathered, frame * width + k) - splat(mean)) * load(work, k))
    return mean


@njit(cache=True, error_model="numpy")
def _descend(features: np.ndarray, n: int, work: np.ndarray, small: np.ndarray) -> int:
    """Nesterov's descent from uniform weights, with a restart whenever the misfit grows. Returns the steps taken.

    `work` holds 1 for each of the `n` neighbours, the weights, the weights before, and the sum that the result is added
    to. `small` holds the target, the residual, the residual before, and the step along each feature.

    Equation 6 clips at 0 and then shifts onto the plane of sum 1. The weights are stored unshifted, beside their
    shift; since features are centred, a shift does not change the residual.
    """
    size, width = features.shape
    zero, one = np.float32(0), np.float32(1)
    gram = 0.0  # its Frobenius norm bounds the curvature
    for f in range(size):
        for g in range(f + 1):
            gram += np.float64(_dot(features, f, features, g)) ** 2 * (1 if f == g else 2)
    step = np.float32(1 / np.sqrt(gram)) if gram > 1e-60 else zero
    now, before, share = width, 2 * width, one / np.float32(n)
    for k in range(0, width, LANES):
        store(work, now + k, load(work, k) * splat(share))
        store(work, before + k, load(work, k) * splat(share))
    misfit = shift = shift_before = momentum = zero
    for f in range(size):
        small[1, f] = small[2, f] = -small[0, f]
        small[3, f] = step * small[0, f]
        misfit += small[0, f] ** 2
    steps = run = 0
    while steps < MOST_STEPS:
        lift, push = splat(-(shift + momentum * (shift - shift_before))), splat(momentum)
        sums = changes = squares = splat(0)
        for k in range(0, width, LANES):
            old = load(work, now + k)
            new = multiply_add(lift, load(work, k), multiply_add(push, old - load(work, before + k), old))
            for f in range(size):
                new = multiply_add(splat(small[3, f]), load(features, f * width + k), new)
            new = maximum(new, splat(0))
            store(work, before + k, new)
            sums, changes, squares = (
                sums + new,
                multiply_add(new - old, new - old, changes),
                multiply_add(new, new, squares),
            )
        now, before, steps = before, now, steps + 1
        shift_before, shift = shift, (total(sums) - one) * share
        if total(changes) < np.float32(TOLERANCE**2) * total(squares):
            break
        misfit_before, misfit = misfit, zero
        for f in range(size):
            product = splat(0)
            for k in range(0, width, LANES):
                product = multiply_add(load(features, f * width + k), load(work, now + k), product)
            small[2, f], small[1, f] = small[1, f], total(product) - small[0, f]
            misfit += small[1, f] ** 2
        run = 0 if misfit > misfit_before else run + 1
        momentum = np.float32(run) / np.float32(run + 3)
        for f in range(size):
            small[3, f] = -step * (small[1, f] + momentum * (small[1, f] - small[2, f]))
    # The shift leaves small negative weights: clip once more, and rescale.
    sums = splat(0)
    for k in range(0, width, LANES):
        new = maximum(load(work, now + k) - splat(shift), splat(0)) * load(work, k)
        store(work, now + k, new)
        sums += new
    scale = splat(one / total(sums))
    for k in range(0, width, LANES):
        store(work, 3 * width + k, multiply_add(scale, load(work, now + k), load(work, 3 * width + k)))
    return steps
