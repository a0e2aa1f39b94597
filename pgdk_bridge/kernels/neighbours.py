"""Each voxel's nearest neighbours in feature space, within a window around it."""

from typing import Any

import numpy as np
from numba import njit, prange

from ..core.errors import InputError
from ..core.simd import LANES, at_most, bits_at_most, count_bits, load, lowest_bit, multiply_add, splat, store
from ..core.transpose import transposed
from .region import Region
from .selection import bracket, move_smallest_first, scramble

ROWS_PER_TASK = 64
_MOST_COMPARISONS = 10**11


def nearest_neighbours(
    region: Region, features: np.ndarray, groups: np.ndarray, windows: np.ndarray | int, n: int
) -> np.ndarray:
    """For each foreground voxel, the `n` voxels that most groups of features count among its `n` nearest.

    `features` are (voxels, frames), and each row of `groups` lists frames. A window of 0 is the whole image. The
    voxel itself is always chosen. Ties go to the voxel that is nearer in space.
    """
    sides = np.broadcast_to(windows, region.rows.shape)
    reach = np.where(sides > 0, sides // 2, max(region.shape)).astype(np.int32)
    widest = np.minimum(2 * int(reach.max()) + 1, region.shape)
    if len(region.rows) * int(widest.prod()) > _MOST_COMPARISONS:
        raise InputError(
            f"searching {widest.prod()} voxels for each of {len(region.rows)} would take hours; give a smaller window"
        )
    planes = transposed(features, spare=LANES)  # the last vector reads past the end
    chosen = np.full((len(region.rows), min(n, int(widest.prod()))), -1, np.int32)
    most_vectors = int(widest[0] * widest[1] * -(-widest[2] // LANES))
    _search(planes, region.shape, region.rows, reach, groups.astype(np.int64) * len(features), most_vectors, chosen)
    return chosen


@njit(cache=True, parallel=True)
def _search(
    planes: np.ndarray,
    shape: tuple[int, int, int],
    rows: np.ndarray,
    reach: np.ndarray,
    groups: np.ndarray,
    most_vectors: int,
    chosen: np.ndarray,
) -> None:
    n_tasks = (len(rows) + ROWS_PER_TASK - 1) // ROWS_PER_TASK
    for task in prange(n_tasks):
        first = np.int64(task) * ROWS_PER_TASK
        some = slice(first, first + ROWS_PER_TASK)
        _search_rows(planes, shape, rows[some], reach[some], groups, most_vectors, chosen[some])


@njit(cache=True)
def _search_rows(
    planes: np.ndarray,
    shape: tuple[int, int, int],
    rows: np.ndarray,
    reach: np.ndarray,
    groups: np.ndarray,
    most_vectors: int,
    chosen: np.ndarray,
) -> None:
    # A window is a list of vectors along the last axis; a slot is one lane of one of them.
    layout, n_slots = np.empty((3, most_vectors), np.int64), most_vectors * LANES
    padding, distances, misses = (
        np.empty(n_slots, np.float32),
        np.empty(n_slots, np.float32),
        np.empty(n_slots, np.float32),
    )
    keys, slots = np.empty(n_slots, np.int64), np.empty(n_slots, np.int32)
    guesses = np.full(len(groups) + 1, 0.01, np.float32)
    guesses[-1] = len(groups) - 1
    for row in range(len(rows)):
        voxel = np.int64(rows[row])
        n_vectors, size = _lay_out_window(shape, voxel, reach[row], layout, padding)
        n = min(chosen.shape[1], size)
        for vector in range(n_vectors):
            store(misses, vector * LANES, load(padding, vector * LANES) + splat(len(groups)))
        for group in range(len(groups)):
            _measure(planes, groups[group], voxel, layout[0], n_vectors, padding, distances)
            low, n_tied, high = _choose(distances, n_vectors, n, guesses[group], 16, voxel, layout, keys, slots)
            guesses[group] = high if 0 < high < 1e38 else 0.01
            for vector in range(n_vectors):
                near = at_most(load(distances, vector * LANES), splat(low))
                store(misses, vector * LANES, load(misses, vector * LANES) - near)
            for tied in range(n_tied):
                misses[slots[tied]] -= 1
        low, n_tied = _most_voted(misses, n_vectors, n, len(groups), voxel, layout, keys, slots)
        for tied in range(n_tied):
            misses[slots[tied]] = low
        found = 0
        for vector in range(n_vectors):
            bits = bits_at_most(load(misses, vector * LANES), splat(low))
            while bits:
                chosen[row, found] = layout[0, vector] + lowest_bit(bits)
                found, bits = found + 1, bits & (bits - 1)


@njit(cache=True)
def _lay_out_window(
    shape: tuple[int, int, int], voxel: int, reach: int, layout: np.ndarray, padding: np.ndarray
) -> tuple[int, int]:
    """Note each vector's first voxel, its squared distance across the last axis, and its offset along that axis.

    `padding` becomes infinite in lanes outside the window. Returns the numbers of vectors and of voxels.
    """
    x, y, z = voxel // (shape[1] * shape[2]), voxel // shape[2] % shape[1], voxel % shape[2]
    first, stop, n = max(z - reach, 0), min(z + reach + 1, shape[2]), 0
    for k in range(first, stop, LANES):
        for lane in range(LANES):
            padding[n * LANES + lane] = 0 if k + lane < stop else np.inf
        outside = load(padding, n * LANES)
        for i in range(max(x - reach, 0), min(x + reach + 1, shape[0])):
            for j in range(max(y - reach, 0), min(y + reach + 1, shape[1])):
                layout[0, n] = (i * shape[1] + j) * shape[2] + k
                layout[1, n], layout[2, n] = (i - x) ** 2 + (j - y) ** 2, k - z
                store(padding, n * LANES, outside)
                n += 1
    return n, n // ((stop - first + LANES - 1) // LANES) * (stop - first)


@njit(cache=True)
def _measure(
    planes: np.ndarray,
    group: np.ndarray,
    voxel: int,
    firsts: np.ndarray,
    n_vectors: int,
    padding: np.ndarray,
    distances: np.ndarray,
) -> None:
    """The squared distance from `voxel` to each slot, over the planes of one group."""
    so_far, done = padding, 0
    while done < len(group):
        a = group[done]
        if len(group) - done >= 4:
            b, c, d = group[done + 1], group[done + 2], group[done + 3]
            own = splat(planes[a + voxel]), splat(planes[b + voxel]), splat(planes[c + voxel]), splat(planes[d + voxel])
            for vector in range(n_vectors):
                first = firsts[vector]
                p, q = load(planes, a + first) - own[0], load(planes, b + first) - own[1]
                r, s = load(planes, c + first) - own[2], load(planes, d + first) - own[3]
                total = multiply_add(q, q, multiply_add(p, p, load(so_far, vector * LANES)))
                store(distances, vector * LANES, multiply_add(s, s, multiply_add(r, r, total)))
            done += 4
        else:
            for vector in range(n_vectors):
                p = load(planes, a + firsts[vector]) - splat(planes[a + voxel])
                store(distances, vector * LANES, multiply_add(p, p, load(so_far, vector * LANES)))
            done += 1
        so_far = distances


@njit(cache=True)
def _choose(
    values: np.ndarray,
    n_vectors: int,
    n: int,
    guess: float,
    passes: int,
    voxel: int,
    layout: np.ndarray,
    keys: np.ndarray,
    slots: np.ndarray,
) -> tuple[float, int, float]:
    """The `n` smallest values are those up to the first result, and as many more, listed in `slots`, as the second."""
    low, n_low, high = bracket(values, n_vectors, n, guess, passes)
    _rank_between(values, n_vectors, low, high, n - n_low, voxel, layout, keys, slots)
    return low, n - n_low, high


@njit(cache=True)
def _most_voted(
    misses: np.ndarray,
    n_vectors: int,
    n: int,
    n_groups: int,
    voxel: int,
    layout: np.ndarray,
    keys: np.ndarray,
    slots: np.ndarray,
) -> tuple[Any, int]:
    low, n_low, high = -1, 0, n_groups
    while high - low > 1:
        middle = (low + high) // 2
        count = 0
        for vector in range(n_vectors):
            count += count_bits(bits_at_most(load(misses, vector * LANES), splat(middle)))
        if count < n:
            low, n_low = middle, count
        else:
            high = middle
    _rank_between(misses, n_vectors, np.float32(low), np.float32(high), n - n_low, voxel, layout, keys, slots)
    return np.float32(low), n - n_low


@njit(cache=True)
def _rank_between(
    values: np.ndarray,
    n_vectors: int,
    low: float,
    high: float,
    n: int,
    voxel: int,
    layout: np.ndarray,
    keys: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Put the `n` best slots with low < value <= high first in `slots`."""
    as_bits, found = values.view(np.int32), 0  # floats of one sign sort as their bits do
    for vector in range(n_vectors):
        lanes = load(values, vector * LANES)
        bits = bits_at_most(lanes, splat(high)) & ~bits_at_most(lanes, splat(low))
        while bits:
            lane = lowest_bit(bits)
            slots[found] = vector * LANES + lane
            apart = min(layout[1, vector] + (layout[2, vector] + lane) ** 2, 0xFFFF)
            tie = apart << 16 | scramble(voxel, layout[0, vector] + lane)
            keys[found] = np.int64(as_bits[vector * LANES + lane]) << 32 | tie
            found, bits = found + 1, bits & (bits - 1)
    move_smallest_first(keys, slots, found, n)
