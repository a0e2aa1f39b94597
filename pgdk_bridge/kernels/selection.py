"""Picking the n smallest of many values without sorting them."""

from typing import Any

import numpy as np
from numba import njit

from ..core.simd import LANES, bits_at_most, count_bits, load, splat

# So few values between two thresholds are cheaper to rank than to narrow down.
_FEW = 10
_MOST_PASSES = 16


@njit(cache=True, inline="always")
def _count(values: np.ndarray, n_vectors: int, threshold: float) -> int:
    limit, count = splat(threshold), 0
    for vector in range(n_vectors):
        count += count_bits(bits_at_most(load(values, vector * LANES), limit))
    return count


@njit(cache=True)
def bracket(values: np.ndarray, n_vectors: int, n: int, guess: float) -> tuple[Any, int, Any]:
    """Thresholds with fewer than `n` values at or below the first, their number, and `n` or more up to the second.

    Values are 0 or more, and infinite ones are padding. A good `guess` saves passes, but never changes what is chosen.
    """
    low, high, n_low, n_high = np.float32(-1), np.float32(3e38), 0, -1
    threshold = np.float32(guess)
    for attempt in range(_MOST_PASSES):
        count = _count(values, n_vectors, threshold)
        if count < n:
            low, n_low = threshold, count
        else:
            high, n_high = threshold, count
        if n_high == n or high == 0 or (n_high > 0 and n_high - n_low <= _FEW):
            break
        # The count grows about as the square of a squared distance. Aim a little past n, to get it between the two.
        aim = n + (0.3 * _FEW if count < n else -0.3 * _FEW)
        if n_high < 0 or low < 0:
            factor = np.sqrt(max(aim, 0.5) / max(count, 0.5))
            threshold = (
                np.float32(threshold * (factor if attempt < 2 else factor**attempt))
                if attempt < 6
                else (np.float32(0 if count >= n else threshold * 1000 + 1e-20))
            )
        else:
            share = (np.sqrt(max(aim, 0.5)) - np.sqrt(n_low)) / (np.sqrt(n_high) - np.sqrt(n_low))
            threshold = np.float32(low + (high - low) * min(max(share, 0.1), 0.9))
        threshold = min(threshold, np.float32(1e38))
    return low, n_low, high


@njit(cache=True)
def move_smallest_first(keys: np.ndarray, items: np.ndarray, length: int, n: int) -> None:
    """Reorder the first `length` keys, and their items, so that the `n` smallest come first."""
    left, right = 0, length - 1
    while left < right and left < n <= right:
        pivot, i, j = keys[(left + right) // 2], left, right
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j], items[i], items[j] = keys[j], keys[i], items[j], items[i]
                i, j = i + 1, j - 1
        if n <= j:
            right = j
        else:
            left = i


@njit(cache=True, inline="always")
def scramble(first: int, second: int) -> int:
    """16 bits that favour no direction in space, to settle what is left of a tie."""
    bits = (first * 0x9E3779B1 + second * 0x7FEB352D) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 15)) * 0x2C1B3C6D) & 0xFFFFFFFF
    return (((bits ^ (bits >> 12)) * 0x297A2D39) >> 16) & 0xFFFF
