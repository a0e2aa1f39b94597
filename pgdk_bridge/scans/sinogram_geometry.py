"""A sinogram's projector in subsets, with the sensitivity of each."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Place, to_numpy
from ..operators.arguments import without_repeats
from ..operators.base import Index, Operator
from .balance import imbalance


class SubsetGeometry(NamedTuple):
    projector: Operator
    bins: Index  # picks the subset out of a whole sinogram
    sensitivity: Array


class SinogramGeometry:
    """Made once for a projector and its factors, and shared with composite, thinned and resampled scans."""

    def __init__(self, projector: Operator, factors: np.ndarray, place: Place, *, stores_weights: bool = True) -> None:
        self._given_projector = projector
        # A copy, so that a later change to the scan's factors can be seen.
        self._factors = np.broadcast_to(without_repeats(factors).copy(), factors.shape)
        self._place = place
        self.stores_weights = stores_weights
        self._subsets: dict[int, list[SubsetGeometry]] = {}
        self._imbalances: dict[int, float] = {}

    def is_for(self, projector: Operator, factors: np.ndarray) -> bool:
        return projector is self._given_projector and np.array_equal(factors, self._factors)

    @cached_property
    def projector(self) -> Operator:
        return self._given_projector.for_many_frames() if self.stores_weights else self._given_projector

    @cached_property
    def sensitivity(self) -> np.ndarray:
        (whole,) = self.subsets(1)
        return to_numpy(whole.sensitivity)[..., 0]

    def subsets(self, n: int) -> list[SubsetGeometry]:
        if n not in self._subsets:
            # Only the whole and the newest split are kept: each split of a stored matrix is as large as the matrix.
            self._subsets = {1: self._subsets[1]} if 1 in self._subsets else {}
            parts = [(self.projector, ...)] if n == 1 else [self.projector.subset(i, n) for i in range(n)]
            self._subsets[n] = [SubsetGeometry(part, index, self._sensitivity_of(part, index)) for part, index in parts]
        return self._subsets[n]

    def imbalance(self, n: int) -> float:
        """That of `n` subsets. It is found without stored weights, which the run may have no memory for."""
        if n not in self._imbalances:
            parts = (self._given_projector.subset(i, n) for i in range(n))
            self._imbalances[n] = imbalance([to_numpy(self._sensitivity_of(*part))[..., 0] for part in parts])
        return self._imbalances[n]

    def _sensitivity_of(self, part: Operator, index: Index) -> Array:
        factors = np.array(self._factors[index]).reshape(*part.out_shape, 1)
        return part.adjoint(self._place.put(factors))
