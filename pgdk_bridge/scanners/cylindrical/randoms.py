"""The randoms in the bins of a sinogram."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from ..common.randoms import FanModel, Randoms
from .bins import Bins
from .geometry import Layout


class FanSums(NamedTuple):
    """The delays of a frame, as the number that each crystal took part in, of shape (rings, positions).

    List mode names both crystals of an event, which a bin of several ring pairs no longer does.
    """

    per_crystal: np.ndarray

    @property
    def total(self) -> float:
        """The number of delays."""
        return float(self.per_crystal.sum()) / 2


class RingPairs:
    """The pairs of rings that each plane of `layout` sums.

    The rings of a rebinned plane are not known, unless list mode gave them, so each plane then stands for a ring.

    Attributes
    ----------
    tables : tuple of ndarray
        The positions A and B of each line, each plane's first pair, and each pair's ring(A) and ring(B).
    rings, levels : ndarray of shape (rings,)
        Where each ring lies, and its rate in an even scanner.
    """

    def __init__(self, layout: Layout, *, rings_are_known: bool) -> None:
        self.layout = layout
        if layout.is_3d or rings_are_known:
            self.tables = (layout.crystals, np.concatenate([[0], layout.n_pairs.cumsum()]), *layout.ring_pairs)
            self.rings = np.arange(layout.scanner.n_rings)
            self.levels = np.ones(len(self.rings))
        else:
            planes = np.arange(layout.n_planes)
            self.tables = (layout.crystals, np.arange(layout.n_planes + 1), planes, planes)
            self.rings = layout.ring_sum // 2
            self.levels = np.sqrt(layout.n_pairs)

    def fan_sums(self, delays: Bins | FanSums) -> np.ndarray:
        """The delays that each crystal took part in, of shape (rings, positions)."""
        if isinstance(delays, FanSums):
            return delays.per_crystal
        fans = np.zeros((len(self.rings), self.layout.scanner.per_ring))
        _add_fans(*delays, *self.tables, fans)
        return fans

    def products(self, per_crystal: np.ndarray, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The product of two crystals' values, of shape (rings, positions), summed over these bins' ring pairs."""
        return _products(per_crystal, planes, lines, *self.tables)


class BinRandoms(Randoms):
    """The expected randoms of a sinogram's bins, from each frame's `RingPairs.fan_sums`. A group is a block."""

    def __init__(self, pairs: RingPairs, fans: Sequence[np.ndarray]) -> None:
        scanner = pairs.layout.scanner
        self._pairs = pairs
        (position_a, position_b), _, ring_a, ring_b = pairs.tables
        self._rings_joined = np.zeros((len(pairs.rings),) * 2)
        self._rings_joined[ring_a, ring_b] = 1
        self._a_to_b = np.zeros((scanner.per_ring,) * 2)
        self._a_to_b[position_a, position_b] = scanner.has_crystal[position_a] & scanner.has_crystal[position_b]
        block_along = pairs.rings // scanner.crystals_along
        block = block_along[:, None] * scanner.blocks_around + np.arange(scanner.per_ring) // scanner.crystals_around
        of_blocks = (np.bincount(block.ravel(), each.ravel()) for each in fans)
        super().__init__(np.outer(pairs.levels, scanner.has_crystal), block, np.sum(fans, 0), of_blocks)

    def rates(self, frame: int) -> np.ndarray:
        return super().rates(frame).astype(np.float32)

    def at(self, frame: int, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The expected counts of these bins."""
        return self._pairs.products(self.rates(frame), planes, lines)

    def per_line(self, frame: int) -> np.ndarray:
        """The expected counts of each line, summed over planes."""
        rates = self.rates(frame)
        return (rates.T @ self._rings_joined @ rates)[tuple(self._pairs.layout.crystals)]

    def per_plane(self, frame: int) -> np.ndarray:
        """The expected counts of each plane, summed over lines."""
        rates = self.rates(frame)
        _, first_pair, ring_a, ring_b = self._pairs.tables
        running = np.concatenate([[0], (rates @ self._a_to_b @ rates.T)[ring_a, ring_b].cumsum()])
        return np.diff(running[first_pair])

    def _crystal_model(self) -> FanModel:
        positions_joined = np.maximum(self._a_to_b, self._a_to_b.T)
        return lambda rates: rates * (self._rings_joined @ rates @ positions_joined)


@njit(cache=True)
def _add_fans(
    keys: np.ndarray,
    counts: np.ndarray,
    crystals: np.ndarray,
    first_pair: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
    fans: np.ndarray,
) -> None:
    """A bin's counts are shared evenly between its ring pairs."""
    n_planes = len(first_pair) - 1
    for i in range(len(keys)):
        line = keys[i] // n_planes
        plane = keys[i] % n_planes
        for pair in range(first_pair[plane], first_pair[plane + 1]):
            share = counts[i] / (first_pair[plane + 1] - first_pair[plane])
            fans[ring_a[pair], crystals[0, line]] += share
            fans[ring_b[pair], crystals[1, line]] += share


@njit(cache=True)
def _products(
    rates: np.ndarray,
    planes: np.ndarray,
    lines: np.ndarray,
    crystals: np.ndarray,
    first_pair: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
) -> np.ndarray:
    """The product of the two crystals' rates, summed over each bin's ring pairs."""
    expected = np.zeros(len(planes), np.float32)
    for i in range(len(planes)):
        for pair in range(first_pair[planes[i]], first_pair[planes[i] + 1]):
            expected[i] += rates[ring_a[pair], crystals[0, lines[i]]] * rates[ring_b[pair], crystals[1, lines[i]]]
    return expected
