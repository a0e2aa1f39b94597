"""The 6-byte packets of Inveon list mode, decoded as a stream."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.errors import InputError

PACKET_BYTES = 6
TICKS_PER_SECOND = 5000
_CHUNK_PACKETS = 1 << 18  # small enough to stay in the processor's cache
_TIME_TAG = 0xA0  # bits 43-36
_SHORTEST_GAP = 50  # ticks; a few tags may be missing or out of order without a loss of events
_CRYSTAL = (1 << 17) - 1
_WORD = (1 << 32) - 1


class DecodedEvents(NamedTuple):
    """Events: the tick of each, the numbers of its two crystals, and whether it is a prompt or a delay.

    Ticks count from the file's first time tag, and never fall.
    """

    tick: np.ndarray
    first: np.ndarray
    second: np.ndarray
    prompt: np.ndarray


class PacketStream:
    """One pass through the coincidences, chunk by chunk, in arrays that are reused. `advance` counts the packets."""

    def __init__(self, path: Path, advance: Callable[[int], None] = lambda _: None) -> None:
        self.path = path
        self._advance = advance
        self.packets_read = 0
        self.untagged: list[np.ndarray] = []  # for each chunk, the first tick and the end of each gap in the tags
        self._clock = np.array([-1, 0, 0])  # the first tag, ticks since then, the number of tags

    @property
    def n_tags(self) -> int:
        """The number of time tags read so far."""
        return int(self._clock[2])

    @property
    def n_ticks(self) -> int:
        """The length of what was read so far."""
        return int(self._clock[1]) + 1

    def __iter__(self) -> Iterator[DecodedEvents]:
        n = _CHUNK_PACKETS
        words = np.empty(3 * n, "<u2")
        out = DecodedEvents(
            np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.bool_)
        )
        gaps = np.empty((n, 2), np.int64)
        with self.path.open("rb") as file:
            while n_packets := file.readinto(words.data) // PACKET_BYTES:
                n_events, n_gaps, n_done = _decode(words[: 3 * n_packets], self._clock, gaps, *out)
                self.untagged.append(gaps[:n_gaps].copy())
                self.packets_read += n_done
                self._advance(n_done)
                if n_done < n_packets:
                    raise InputError(
                        f"{self.path}: the clock runs backwards at byte {self.packets_read * PACKET_BYTES}, "
                        f"{self.n_ticks / TICKS_PER_SECOND:g} s into the scan; the file is damaged there, joins two "
                        "scans, or is not Inveon list mode"
                    )
                yield DecodedEvents(*(array[:n_events] for array in out))


@njit(cache=True, nogil=True)
def _decode(
    words: np.ndarray,
    clock: np.ndarray,
    gaps: np.ndarray,
    tick: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    prompt: np.ndarray,
) -> tuple[int, int, int]:
    """The numbers of coincidences, of gaps, and of packets read: not all, if a tag lies over a second in the past."""
    origin, now, n_tags = clock
    n_events = n_gaps = 0
    n_done = len(words) // 3
    for i in range(len(words) // 3):
        at = np.uint64(3 * i)  # unsigned positions spare Numba's test for negative ones
        packet = (
            np.int64(words[at]) | np.int64(words[at + np.uint64(1)]) << 16 | np.int64(words[at + np.uint64(2)]) << 32
        )
        # Tags and events alternate at random, so a branch on the packet's kind would mostly be mispredicted.
        is_tag = np.int64((packet >> 36) & 0xFF == _TIME_TAG)
        if origin < 0 and is_tag:
            origin = packet & _WORD
        step = np.int64(np.int32((packet - origin - now) & _WORD)) * is_tag
        if step < -TICKS_PER_SECOND or now + step > _WORD:
            n_done = i
            break
        if step > _SHORTEST_GAP:
            gaps[n_gaps] = now + 1, now + step
            n_gaps += 1
        now += max(step, 0)
        n_tags += is_tag
        # Every packet is written as if it were an event, and overwritten by the next one if it is none.
        slot = np.uint64(n_events)
        tick[slot] = now
        prompt[slot] = (packet >> 42) & 1
        first[slot] = (packet >> 19) & _CRYSTAL
        second[slot] = packet & _CRYSTAL
        n_events += int(1 - ((packet >> 43) & 1))
    clock[0] = origin
    clock[1] = now
    clock[2] = n_tags
    return n_events, n_gaps, n_done
