"""The first pass through a file: how many events it holds, over what time, and where its other blocks are."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError, warn
from .file import Chunk, PetsirdFile
from .layout import BED, DEAD_TIME, EVENTS, GANTRY, UNUSED_BLOCKS

_KEPT_KINDS = (DEAD_TIME, BED, GANTRY)
_EVENTS_MISSED_IN_PAUSE = 50


@dataclass(frozen=True)
class Survey:
    """What a whole file holds."""

    prompts: int
    delays: int
    first: float  # when the blocks of events begin and end, in s after the start of the acquisition
    last: float
    n_blocks: dict[str, int]  # of each kind of time block that occurs
    places: dict[str, np.ndarray]  # for dead time, bed and gantry: each block's start (ms), stop (ms), offset; by start
    pauses: np.ndarray  # (n, 2): the start and the end in s of each time amid events that no block covers


def survey(file: PetsirdFile) -> Survey:
    """Read the whole file, and warn of unknown blocks."""
    prompts = delays = 0
    n_blocks: Counter[str] = Counter()
    places: dict[str, list[np.ndarray]] = {name: [np.empty((0, 3), np.int64)] for name in _KEPT_KINDS}
    clock = _Clock()
    for chunk in file.chunks("Counting list mode"):
        prompts += int(chunk.length[chunk.is_prompt].sum())
        delays += int(chunk.length[~chunk.is_prompt].sum())
        n_blocks += {file.kinds[kind]: int(count) for kind, count in enumerate(np.bincount(chunk.kind))}
        for name, rows in places.items():
            if (is_kept := file.is_kind(chunk, name)).any():
                rows.append(np.column_stack([chunk.start, chunk.stop, chunk.offset])[is_kept])
        is_backward = chunk.stop < chunk.start
        is_backward &= file.is_kind(chunk, EVENTS)
        if is_backward.any():
            start, stop = chunk.start[is_backward][0], chunk.stop[is_backward][0]
            raise InputError(f"{file.path}: a block of events starts at {start} ms, but stops at {stop} ms")
        clock.add(chunk, file.is_kind(chunk, EVENTS))
    for name in sorted(n_blocks.keys() - {EVENTS, *_KEPT_KINDS, *UNUSED_BLOCKS}):
        warn(f"{file.path}: {n_blocks[name]} time block(s) of the unknown kind {name!r:.60} are skipped")
    first, last = (clock.first / 1000, clock.last / 1000) if n_blocks[EVENTS] else (0.0, 0.0)
    joined = {name: np.concatenate(rows) for name, rows in places.items()}
    by_start = {name: rows[np.argsort(rows[:, 0], kind="stable")] for name, rows in joined.items()}
    return Survey(prompts, delays, first, last, dict(n_blocks), by_start, clock.pauses() / 1000)


def block_ends(chunk: Chunk) -> np.ndarray:
    """When each block ends, in ms. One that stops at its start lasts for one step of the clock."""
    return np.maximum(chunk.stop, chunk.start + 1)


class _Clock:
    """Follows the blocks of events, in ms. Empty ones may be omitted, so only a gap amid many events is a pause."""

    def __init__(self) -> None:
        self.first = np.inf
        self.last = 0
        self._gaps = [np.empty((0, 2))]
        self._late = [np.empty((0, 2))]
        self._rate = 0.0

    def add(self, chunk: Chunk, holds_events: np.ndarray) -> None:
        if not holds_events.any():
            return
        start = chunk.start[holds_events]
        end = block_ends(chunk)[holds_events]
        n_events = np.bincount(chunk.block, chunk.length, len(chunk.kind))[holds_events]
        rates = np.concatenate([[self._rate], np.maximum(n_events - 1, 0) / (end - start)])
        reached = np.maximum.accumulate(np.concatenate([[self.last], end]))
        gaps = start - reached[:-1]
        # Some writers count the stop into the block, which looks like a gap of 1 ms.
        is_pause = (gaps > 1) & (gaps * np.minimum(rates[:-1], rates[1:]) > _EVENTS_MISSED_IN_PAUSE)
        self._gaps.append(np.column_stack([reached[:-1], start])[is_pause])
        self._late.append(np.column_stack([start, end])[end < reached[:-1]])
        self.first = min(self.first, int(start.min()))
        self.last = int(reached[-1])
        self._rate = rates[-1]

    def pauses(self) -> np.ndarray:
        """The start and the end of each, as (n, 2). A gap is none if a block later in the file lies in it."""
        gaps, late = np.concatenate(self._gaps), np.sort(np.concatenate(self._late).mean(1))
        return gaps[np.searchsorted(late, gaps[:, 0]) == np.searchsorted(late, gaps[:, 1])]
