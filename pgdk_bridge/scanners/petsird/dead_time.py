"""Dead time from a file's alive fractions: one for each detection bin, times one for each pair of modules."""

from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames
from .detectors import Detectors
from .file import PetsirdFile
from .layout import DEAD_TIME
from .tables import checked_values, entry, module_matrix
from .values import check_fits_memory

DEAD_BELOW = 0.01
_HIGHEST = 1.001
_MOST_DEAD_FOR_A_WHILE = 0.25
_TOLERATED_UNCOVERED = 0.02  # of the frames' time


class Alive(NamedTuple):
    """The fractions of one block. `module_pairs` has a row for the later module, and is None if all are 1."""

    bins: np.ndarray
    module_pairs: np.ndarray | None


class AliveFractions:
    """The dead-time blocks of a file. They stay in the file, and each is read when events of its time come by.

    `places` holds the start (ms), stop (ms) and offset of each block, by start.
    """

    def __init__(self, file: PetsirdFile, detectors: Detectors, places: np.ndarray) -> None:
        self._file = file
        self._detectors = detectors
        self._start, self._stop, self._offset = places.T
        self._latest: tuple[int, Alive] | None = None

    def ever_dead(self, frames: Frames) -> Alive:
        """Masks of what records nothing at some time of the frames. Left out throughout, it biases no frame."""
        first, last = frames.start[0] * 1000, frames.end[-1] * 1000
        self._warn_if_not_covering(first, last)
        blocks = range(*(self._block_at(np.array([first, np.nextafter(last, 0)])) + np.array([0, 1])))
        dead_bins: Any = 0
        dead_pairs: Any = 0
        for block in blocks:
            alive = self._alive(block)
            dead_bins = dead_bins + (alive.bins < DEAD_BELOW)
            if alive.module_pairs is not None:
                dead_pairs = dead_pairs + np.tril(alive.module_pairs < DEAD_BELOW)
        of_bins, of_pairs = (np.mean((dead > 0) & (dead < len(blocks))) for dead in (dead_bins, dead_pairs))
        # The pairs fill only the lower half of their matrix.
        if (share := max(of_bins, 2 * of_pairs)) > _MOST_DEAD_FOR_A_WHILE:
            raise InputError(
                f"{min(share, 1):.0%} of the detectors have an alive fraction of 0 for a part of the scan; "
                "choose --frames that lie wholly inside that time or outside it"
            )
        return Alive(dead_bins > 0, dead_pairs > 0 if np.ndim(dead_pairs) else None)

    def of_events(self, milliseconds: np.ndarray, first_bin: np.ndarray, second_bin: np.ndarray) -> np.ndarray:
        """The alive fraction of each event's pair of detection bins at its time. It is 0 where one is dead."""
        fractions = np.empty(len(milliseconds), np.float32)
        block_of = self._block_at(milliseconds)
        order = np.argsort(block_of, kind="stable")
        detectors = self._detectors
        for events in np.split(order, np.flatnonzero(np.diff(block_of[order])) + 1) if len(order) else []:
            alive = self._alive(int(block_of[events[0]]))
            later = np.maximum(first_bin[events], second_bin[events])
            earlier = np.minimum(first_bin[events], second_bin[events])
            parts = [alive.bins[later], alive.bins[earlier]]
            if alive.module_pairs is not None:
                modules = tuple(detectors.module_of[detectors.crystal_of[bins]] for bins in (later, earlier))
                parts.append(alive.module_pairs[modules])
            fractions[events] = np.prod(parts, 0) * (np.min(parts, 0) >= DEAD_BELOW)
        return fractions

    def _block_at(self, milliseconds: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self._start, milliseconds, side="right") - 1, 0)

    def _warn_if_not_covering(self, first: float, last: float) -> None:
        start = np.clip(self._start, first, last)
        reached = np.maximum.accumulate(np.concatenate([[first], np.clip(self._stop + 1, first, last)]))
        uncovered = np.maximum(np.append(start, last) - reached, 0).sum()
        if uncovered > _TOLERATED_UNCOVERED * (last - first):
            warn(
                f"{self._file.path}: no {DEAD_TIME} covers {uncovered / 1000:g} s of the frames; "
                "the alive fractions of the block before, or else of the first, are used there"
            )

    def _alive(self, block: int) -> Alive:
        if self._latest is None or self._latest[0] != block:
            stored = self._file.block_at(DEAD_TIME, self._offset[block])["aliveTimeFractions"]
            of_pairs = stored.get("modulePairAliveTimeFractions", stored.get("moduleCoincidenceAliveTimeFractions"))
            self._latest = block, Alive(self._of_bins(stored["singlesAliveTimeFractions"]), self._of_pairs(of_pairs))
        return self._latest[1]

    def _of_bins(self, stored: Any) -> np.ndarray:
        fractions = np.ones(self._detectors.n_bins, np.float32)
        for number, each in enumerate(self._detectors.types):
            if (values := entry(stored, number)) is not None:
                fractions[each.bins] = _fractions("singlesAliveTimeFractions", values, (each.n_bins,))
        return fractions

    def _of_pairs(self, stored: Any) -> np.ndarray | None:
        name = "the table of alive fractions of module pairs"
        types = self._detectors.types
        n_modules = self._detectors.n_modules
        fractions = None
        for a, type_a in enumerate(types):
            for b, type_b in enumerate(types[: a + 1]):
                shape = (type_a.n_modules, type_b.n_modules)
                rows = _rows(entry(stored, a, b), shape, is_one_type=a == b)
                if rows is None:
                    continue
                if fractions is None:
                    check_fits_memory(40 * n_modules**2, name)
                    fractions = np.ones((n_modules, n_modules), np.float32)
                matrix = module_matrix(name, rows, shape, is_one_type=a == b, fill=1)
                fractions[type_a.modules, type_b.modules] = _fractions(name, matrix, shape)
        return fractions


def _rows(stored: Any, shape: tuple[int, int], *, is_one_type: bool) -> Any:
    """The rows of a matrix, or None if it is empty. From release 0.10 on, it is wrapped in an array of any shape."""
    values = np.concatenate([np.empty(0), *_flattened(stored)])
    if not len(values):
        return None
    if is_one_type and len(values) == shape[0] * (shape[0] + 1) // 2:
        return np.split(values, np.cumsum(np.arange(1, shape[0])))
    return values.reshape(shape) if len(values) == shape[0] * shape[1] else [values[:0]]


def _flattened(stored: Any) -> list[np.ndarray]:
    if isinstance(stored, list):
        return [part for item in stored for part in _flattened(item)]
    return [] if stored is None else [np.ravel(stored)]


def _fractions(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    fractions = checked_values(name, values, shape=shape)
    if fractions.max() > _HIGHEST:
        raise InputError(
            f"{name} must lie between 0 and 1, found {fractions.max():g}; --assume alive_fractions=false ignores them"
        )
    return fractions
