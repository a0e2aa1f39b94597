"""The first pass through a file: how many events it holds, over what time, and where its other blocks are."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError, warn
from .file import Chunk, PetsirdFile
from .layout import BED, DEAD_TIME, EVENTS, GANTRY, UNUSED_BLOCKS

_KEPT_KINDS = (DEAD_TIME, BED, GANTRY)
_EVENTS_MISSED_IN_PAUSE = 50
_TOLERATED_PAUSE = 2e-3  # of the scan
_LONGEST_PAUSE = 0.1  # s, which is 1% of a short frame


@dataclass(frozen=True)
class Survey:
    """What a whole file holds."""

    prompts: int
    delays: int
    first: float  # when the blocks of events begin and end, in s after the start of the acquisition
    last: float
    n_blocks: dict[str, int]  # of each kind of time block that occurs
    places: dict[str, np.ndarray]  # for dead time, bed and gantry: each block's start (ms), stop (ms), offset; by start


def survey(file: PetsirdFile) -> Survey:
    """Read the whole file, and warn of times without data and of unknown blocks."""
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
    if clock.paused / 1000 > min(_TOLERATED_PAUSE * (last - first), _LONGEST_PAUSE):
        warn(
            f"{file.path}: no time block covers {clock.paused / 1000:g} of its {last - first:g} s, first at "
            f"{clock.first_pause / 1000:g} s; frames that hold those times come out too low"
        )
    joined = {name: np.concatenate(rows) for name, rows in places.items()}
    by_start = {name: rows[np.argsort(rows[:, 0], kind="stable")] for name, rows in joined.items()}
    return Survey(prompts, delays, first, last, dict(n_blocks), by_start)


def block_ends(chunk: Chunk) -> np.ndarray:
    """When each block ends, in ms. One that stops at its start lasts for one step of the clock."""
    return np.maximum(chunk.stop, chunk.start + 1)


class _Clock:
    """Follows the blocks of events, in ms. Empty ones may be omitted, so only a gap amid many events is a pause."""

    def __init__(self) -> None:
        self.first = np.inf
        self.last = 0
        self.paused = 0
        self.first_pause = 0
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
        if is_pause.any() and not self.paused:
            self.first_pause = int(reached[:-1][is_pause][0])
        self.paused += int(gaps[is_pause].sum())
        self.first = min(self.first, int(start.min()))
        self.last = int(reached[-1])
        self._rate = rates[-1]
