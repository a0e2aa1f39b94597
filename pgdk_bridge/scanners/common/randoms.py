"""Smooth randoms from delayed coincidences, for any scanner.

The randoms of crystals i and j in frame d are r[i] r[j] L[d, g(i)] L[d, g(j)], with g a crystal's group, usually its
block. A crystal's fan sum is the sum of the delays on all its LORs. The rates r are fitted to the whole scan's fan
sums, and the levels L to each frame's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

_FIT_STEPS = 20
# A fan sum is shrunk toward the coarser model by a prior worth this many counts, so few delays give a smooth answer.
_PRIOR_COUNTS = 25.0

FanModel: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from rates to the fan sums that they predict


class Randoms(ABC):
    """The fit. A subclass knows which crystals are in coincidence, and evaluates the products on its LORs.

    Parameters
    ----------
    start, group_of, crystal_fans
        Each crystal's first guess (0 if it is dead), its group, and its fan sum over the whole scan. Of one shape.
    group_fans
        For each frame, the summed fans of each group.

    Attributes
    ----------
    levels : ndarray of shape (n_frames, n_groups)
    """

    def __init__(
        self, start: np.ndarray, group_of: np.ndarray, crystal_fans: np.ndarray, group_fans: Iterable[np.ndarray]
    ) -> None:
        self._rates = start
        self._group_of = group_of
        self._crystal_fans = crystal_fans
        self._fit_groups()
        self._fit_rates(np.arange(start.size).reshape(start.shape))
        model = self._group_model()
        groups = np.arange(group_of.max() + 1)
        self.levels = np.array([_fitted(model, np.ones(len(groups)), fans, groups) for fans in group_fans])

    def rates(self, frame: int) -> np.ndarray:
        """r L of each crystal. The product of two is their pair's expected counts in the frame."""
        return self._rates * self.levels[frame][self._group_of]

    @abstractmethod
    def _crystal_model(self) -> FanModel:
        """r[i] x the sum of r[j] over the crystals j that are in coincidence with i."""

    def _group_model(self) -> FanModel:
        """From the groups' levels to their fan sums."""
        fans_of = self._crystal_model()
        return lambda levels: np.bincount(self._group_of.ravel(), fans_of(self._rates * levels[self._group_of]).ravel())

    def _fit_groups(self) -> None:
        self._fit_rates(self._group_of)

    def _fit_rates(self, group: np.ndarray) -> None:
        self._rates = _fitted(self._crystal_model(), self._rates, self._crystal_fans, group)


def _fitted(model: FanModel, rates: np.ndarray, fans: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`rates` with one factor per group, by iterative proportional fitting: r <- r sqrt(measured / predicted fans)."""

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(group.ravel(), values.ravel())

    before = sums(model(rates))
    if not fans.any() or not before.any():
        return np.zeros_like(rates)
    before *= fans.sum() / before.sum()
    wanted = before * (sums(fans) + _PRIOR_COUNTS) / (before + _PRIOR_COUNTS)
    wanted *= fans.sum() / wanted.sum()
    for _ in range(_FIT_STEPS):
        now = sums(model(rates))
        rates = rates * np.sqrt(wanted / np.where(now > 0, now, np.inf))[group]
    return rates
