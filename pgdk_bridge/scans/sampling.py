"""Drawing new counts from measured ones."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Draw: TypeAlias = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def kept_counts(counts: np.ndarray, rng: np.random.Generator, *, fraction: float) -> np.ndarray:
    """Binomial thinning. The part of a bin that is no whole count is kept or dropped as one."""
    whole = np.floor(counts)
    kept = rng.binomial(whole.astype(np.int64), fraction).astype(np.float32)
    remainder = counts - whole
    if remainder.any():
        kept += remainder * (rng.random(counts.shape, np.float32) < fraction)
    return kept


def dropped_counts(counts: np.ndarray, rng: np.random.Generator, *, fraction: float) -> np.ndarray:
    """The counts that `kept_counts` drops with the same generator."""
    return np.maximum(counts - kept_counts(counts, rng, fraction=fraction), 0)


def poisson_counts(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson counts whose means are the measured ones."""
    return rng.poisson(counts).astype(np.float32)
