"""Values on the bins of a block scanner's sinogram: in a table on disk, or listed where they are not zero."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.errors import InputError
from .geometry import Layout

_BINS_PER_PIECE = 1 << 20
_MERGE_AT = 1 << 23  # events that wait unsorted
_SORTED_SHARE = 0.1  # events per bin up to which sorting takes less time and memory than a table


@dataclass(frozen=True)
class BinTable:
    """A value for every bin of `layout`, read in place from an array that may be a memory map of a file.

    A bin's value is scale x values[first[plane] + view x view_step[plane] + radial bin]. Messages call it `name`.
    """

    layout: Layout
    values: np.ndarray
    first: np.ndarray
    view_step: np.ndarray
    scale: float
    name: str

    @classmethod
    def of(cls, layout: Layout, values: np.ndarray, name: str) -> "BinTable":
        """The table of an array of shape (planes, lines)."""
        first = np.arange(layout.n_planes) * layout.n_lines
        return cls(layout, values.reshape(-1), first, np.full(layout.n_planes, layout.n_radial), 1.0, name)

    def at(self, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """The bins with these planes and lines; without lines, whole planes."""
        if lines is None:
            return self.planes(planes)
        view, radial = np.divmod(lines, self.layout.n_radial)
        stored = np.asarray(self.values)[self.first[planes] + view * self.view_step[planes] + radial]
        return self._scaled(stored.astype(np.float32))

    def planes(self, planes: np.ndarray) -> np.ndarray:
        """Whole planes, of shape (planes, lines)."""
        shape = (self.layout.n_views, self.layout.n_radial)
        values = np.asarray(self.values)
        result = np.empty((planes.size, *shape), np.float32)
        for row, plane in zip(result, planes.ravel(), strict=True):
            strides = (self.view_step[plane] * values.itemsize, values.itemsize)
            row[:] = as_strided(values[self.first[plane] :], shape, strides)
        return self._scaled(result.reshape(planes.size, -1))

    def contents(self) -> Iterator[Any]:
        """The layout's numbers, and the values segment by segment, whatever their type and order in the file."""
        yield self.layout.numbers()
        for segment in self.layout.segments:
            yield self.planes(np.arange(segment.start, segment.stop))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        if self.scale != 1:
            with np.errstate(over="ignore", invalid="ignore"):
                values *= np.float32(self.scale)
        if not np.isfinite(values).all():
            raise InputError(f"{self.name}: holds NaN or infinite values; is the header's data_type right?")
        return values


class Bins(NamedTuple):
    """The bins that hold counts, sorted by their key, which is line x planes + plane.

    In this order successive bins cross the same columns of the image, which makes their projection fast.
    """

    keys: np.ndarray  # uint32, rising
    counts: np.ndarray  # float32

    @classmethod
    def merged(cls, parts: "list[Bins]") -> "Bins":
        """The sum of `parts`, whose keys may be in any order."""
        keys = np.concatenate([np.empty(0, np.uint32), *(part.keys for part in parts)])
        counts = np.concatenate([np.empty(0, np.float32), *(part.counts for part in parts)])
        # Sorting keys and counts as one 64-bit number is far faster than argsort.
        packed = keys.astype(np.uint64) << np.uint64(32) | counts.view(np.uint32)
        packed.sort()
        keys = (packed >> np.uint64(32)).astype(np.uint32)
        counts = packed.astype(np.uint32).view(np.float32)
        first = _first_of_each(keys)
        if len(first) == len(keys):
            return cls(keys, counts)
        return cls(keys[first], np.add.reduceat(counts, first))

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return float(self.counts.sum(dtype=np.float64))

    def pieces(self) -> "Iterator[Bins]":
        """The same bins in pieces that are small enough to compute on."""
        for first in range(0, len(self.keys), _BINS_PER_PIECE):
            piece = slice(first, first + _BINS_PER_PIECE)
            yield Bins(self.keys[piece], self.counts[piece])


class Histogram:
    """Counts events by their keys below `n_bins`, in memory that is bounded by that number.

    If `most_events` says that they may fill the sinogram, they are counted in a table of all bins. Otherwise they are
    sorted, and merged into the bins so far.
    """

    def __init__(self, n_bins: int, *, most_events: int = 0) -> None:
        self._table = np.zeros(n_bins, np.uint32) if most_events > _SORTED_SHARE * n_bins else None
        self._waiting = [np.empty(0, np.uint32)]
        self._merged: Bins | None = None

    def add(self, keys: np.ndarray) -> None:
        """Count one event for each key."""
        if self._table is not None:
            np.add.at(self._table, keys, np.uint32(1))
            return
        self._waiting.append(keys)
        if sum(map(len, self._waiting)) >= _MERGE_AT:
            self._merged = self.bins()
            del self._waiting[1:]

    def bins(self) -> Bins:
        """The bins of all events."""
        if self._table is None:
            events = np.concatenate(self._waiting)
            events.sort()
            starts = _first_of_each(events)
            bins = Bins(events[starts], np.diff(starts, append=len(events)).astype(np.float32))
            return bins if self._merged is None else Bins.merged([self._merged, bins])
        n_filled = np.count_nonzero(self._table)
        bins = Bins(np.empty(n_filled, np.uint32), np.empty(n_filled, np.float32))
        done = 0
        for first in range(0, len(self._table), _BINS_PER_PIECE):
            keys = first + np.flatnonzero(self._table[first : first + _BINS_PER_PIECE] > 0)
            bins.keys[done : done + len(keys)] = keys
            bins.counts[done : done + len(keys)] = self._table[keys]
            done += len(keys)
        return bins


def _first_of_each(sorted_keys: np.ndarray) -> np.ndarray:
    """Where each distinct key first appears."""
    return np.flatnonzero(np.concatenate([[len(sorted_keys) > 0], sorted_keys[1:] != sorted_keys[:-1]]))
