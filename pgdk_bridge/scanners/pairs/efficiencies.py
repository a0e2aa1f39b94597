"""The detection efficiency of every pair of crystals."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_PAIRS_AT_ONCE = 1 << 19


class Efficiencies:
    """e(i, j) = of_crystals[i] of_crystals[j] of_module_pairs[module(i), module(j)], and 0 for i = j.

    Parameters
    ----------
    module_of, type_of, of_crystals
        Each crystal's module and type of module, both rising from 0, and its efficiency. Of shape (n_crystals,).
    of_module_pairs
        Symmetric, of shape (n_modules, n_modules). It is 0 for modules that are not in coincidence. None is all 1.
    """

    def __init__(
        self,
        module_of: np.ndarray,
        type_of: np.ndarray,
        of_crystals: np.ndarray,
        of_module_pairs: np.ndarray | None = None,
    ) -> None:
        self.module_of = module_of
        self.type_of = type_of
        self.of_crystals = of_crystals
        self._of_module_pairs = of_module_pairs

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The efficiency of pairs of crystals in either order, as float32. The two arrays broadcast."""
        efficiency = self.of_crystals[first] * self.of_crystals[second] * (first != second)
        if self._of_module_pairs is None:
            return efficiency
        return efficiency * self._of_module_pairs[self.module_of[first], self.module_of[second]]

    def contents(self) -> list[Any]:
        """The arrays that the efficiencies depend on, for `content_hash`."""
        return [self.module_of, self.of_crystals, self._of_module_pairs]

    def pairs(
        self, is_wanted: Callable[[int, np.ndarray], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Every pair of crystals whose modules are in coincidence, once, in pieces of bounded size.

        `is_wanted(module, others)` says which pairs of modules to go through. A piece holds the first crystals, the
        second ones, and the fraction of all pairs that has been passed since the last piece.
        """
        module_of = self.module_of
        n_modules = int(module_of[-1]) + 1
        edges = np.searchsorted(module_of, np.arange(n_modules + 1))
        waiting: list[tuple[np.ndarray, np.ndarray]] = []
        n_waiting = 0
        reported = 0.0
        for module in range(n_modules):
            is_partner = is_wanted(module, np.arange(module + 1)) & self._partners(module)
            partners = np.flatnonzero(is_partner[module_of[: edges[module + 1]]])
            n_rows = max(_PAIRS_AT_ONCE // max(len(partners), 1), 1)
            for first_row in range(edges[module], edges[module + 1], n_rows):
                rows = np.arange(first_row, min(first_row + n_rows, edges[module + 1]))
                row, column = np.nonzero(rows[:, None] > partners)
                waiting.append((rows[row], partners[column]))
                n_waiting += len(row)
                passed = float((rows[-1] + 1) / len(module_of)) ** 2
                if n_waiting >= _PAIRS_AT_ONCE or passed == 1:
                    first, second = (np.concatenate(part) for part in zip(*waiting, strict=True))
                    yield first, second, passed - reported
                    waiting = []
                    n_waiting = 0
                    reported = passed

    def random_pairs(self, n_tried: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """Those of `n_tried` evenly drawn pairs of crystals that have an efficiency, and how many each stands for."""
        n_crystals = len(self.module_of)
        first, second = rng.integers(n_crystals, size=(2, n_tried))
        is_live = self(first, second) > 0
        return first[is_live], second[is_live], n_crystals**2 / 2 / n_tried

    def _partners(self, module: int) -> np.ndarray | bool:
        """Which of the modules up to `module` are in coincidence with it."""
        return self._of_module_pairs is None or self._of_module_pairs[module, : module + 1] > 0
