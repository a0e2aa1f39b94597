"""List mode of 32-bit words, cut into frames as it streams by.

A word is little-endian. By its top bits it is a prompt (01), a delayed event (00), a time tag in ms (100), a report of
singles (101) or another tag. The low 30 bits of an event are the number of its bin in the sinogram of span 1. A report
has its bucket in bits 19 to 28, and its rate in the lower ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...core.progress import start_task
from ...io.images.interfile_header import InterfileHeader
from ..common.framing import check_strays
from ..cylindrical.bins import Histogram
from ..cylindrical.geometry import Layout
from ..cylindrical.measured import FrameCounts
from ..cylindrical.randoms import FanSums
from .clock import TICKS_PER_SECOND, Clock, clock_of
from .dead_time import Singles, bucket_of_crystals
from .export import Stretch

_WORD_BYTES = 4
_WORDS_PER_CHUNK = 1 << 20
_PROMPT_BIT = 1 << 30
_TAG_BIT = 1 << 31
_TICK_MASK = (1 << 29) - 1
_TIME_TAG = 0b100
_SINGLES_TAG = 0b101
_RATE_BITS = 19
_USUAL_SINGLES_SCALE = 8
_MOST_TAGS = 24 * 3600 * TICKS_PER_SECOND
_TOLERATED_ON_GAPS = 0.01  # of the prompts
_TOLERATED_ZEROS = 100


class MmrTotals(NamedTuple):
    """The numbers of prompts and of delayed events in a whole file, its clock and its singles."""

    prompts: int
    delays: int
    clock: Clock
    singles: Singles


class MmrListMode:
    """A file of `n_words` events and tags, whose events name the bins of `addresses`, the sinogram of span 1.

    `totals` and `framed` each stream through it. `stated_duration` is the header's, in s, or 0. Messages call the file
    `path`. They reach the report, so that is never a name that only the header gave.
    """

    def __init__(self, data: Stretch, header: InterfileHeader, addresses: Layout) -> None:
        self._data_path = path = data.path
        self.path = path if header.path.name.startswith(path.stem) else header.path
        self._addresses = addresses
        with about(header.path):
            offset = header.count("data offset in bytes", default=0)
        self._offset = data.offset + offset
        self._singles_scale = header.if_readable("singles scale factor") or _USUAL_SINGLES_SCALE
        self._stated_words = header.if_readable("total listmode word counts") or 0
        self.stated_duration = max(header.if_readable("image duration (sec)") or 0.0, 0.0)
        self.n_words, self._spare_bytes = divmod(data.size - offset, _WORD_BYTES)
        if self.n_words <= 0:
            where = " after its offset" if offset else ""
            raise InputError(f"{self.path}: the file holds no list mode{where}")

    def totals(self, first_tag_time: float | None = None) -> MmrTotals:
        """Read the whole file, and check that it is list mode of this scanner."""
        n_bins = self._addresses.n_planes * self._addresses.n_lines
        advance = start_task("Counting list mode", self.n_words)
        n_events = n_prompts = n_strays = n_zeros = n_tags = 0
        ticks = []
        tag_words = []
        singles = []
        for first, words in self._chunks(0, self.n_words):
            is_event = words < _TAG_BIT
            n_events += int(np.count_nonzero(is_event))
            n_prompts += int(np.count_nonzero(is_event & (words >= _PROMPT_BIT)))
            n_strays += int(np.count_nonzero(is_event & (words & (_PROMPT_BIT - 1) >= n_bins)))
            n_zeros += len(words) - int(np.count_nonzero(words))
            all_tags = np.flatnonzero(~is_event)
            singles.append(self._singles(first + all_tags, words[all_tags]))
            tags = all_tags[words[all_tags] >> 29 == _TIME_TAG]
            ticks.append((words[tags] & _TICK_MASK).astype(np.int32))
            tag_words.append(first + tags)
            n_tags += len(tags)
            if n_tags > _MOST_TAGS:
                raise InputError(f"{self.path}: it has more time tags than a day's scan, so it is not list mode")
            advance(len(words))
        if n_tags < 2 or n_prompts == 0:
            raise InputError(
                f"{self.path}: found {n_tags} time tag(s) and {n_prompts} prompt(s) in {self.n_words} words, "
                "so this is not the list mode of an emission scan, or too little of it"
            )
        check_strays(
            self.path, n_strays, n_events, "a bin beyond the header's sinogram", refused_share=0.1, maker="the mMR's"
        )
        if n_zeros > _TOLERATED_ZEROS:
            warn(f"{self.path}: {n_zeros} words are 0 and are passed over, so the file may not have been copied whole")
        clock = clock_of(
            self.path,
            np.concatenate(ticks),
            np.concatenate(tag_words),
            n_words=self.n_words,
            stated_duration=self.stated_duration,
            start=first_tag_time,
        )
        self._warn_if_short(clock)
        all_singles = Singles(*map(np.concatenate, zip(*singles, strict=True)))
        return MmrTotals(n_prompts, n_events - n_prompts - n_zeros, clock, all_singles)

    def framed(self, frames: Frames, clock: Clock, layout: Layout, *, delays: bool) -> Iterator[FrameCounts]:
        """The counts of each frame in turn. Events outside `layout` or on a gap between blocks are left out."""
        scanner = layout.scanner
        ring_a, ring_b = self._addresses.ring_pairs
        plane_in_layout = layout.plane_of[ring_a, ring_b]
        is_live = scanner.has_crystal[layout.crystals].all(0)
        first_words = clock.words_at(frames.start)
        stop_words = clock.words_at(frames.end)
        advance = start_task("Reading list mode", int((stop_words - first_words).sum()))
        n_kept = n_on_gaps = 0
        for first, stop in zip(first_words.tolist(), stop_words.tolist(), strict=True):
            prompts = Histogram(layout.n_planes * layout.n_lines, most_events=stop - first)
            fans = np.zeros((scanner.n_rings, scanner.per_ring))
            for _, words in self._chunks(first, stop):
                keys, on_gaps = _sort_events(
                    words, plane_in_layout, layout.n_planes, is_live, layout.crystals, ring_a, ring_b, fans
                )
                prompts.add(keys)
                n_kept += len(keys)
                n_on_gaps += on_gaps
                advance(len(words))
            yield FrameCounts(prompts.bins(), FanSums(fans) if delays else None)
        if n_on_gaps > _TOLERATED_ON_GAPS * (n_kept + n_on_gaps):
            warn(
                f"{self.path}: {n_on_gaps} of {n_kept + n_on_gaps} prompts lie on the gaps between blocks, and are "
                "left out; the mMR records none there, so check that the header belongs to this file"
            )

    def _singles(self, numbers: np.ndarray, tags: np.ndarray) -> Singles:
        """The reports among these `tags`. Other tags share their top bits, and name no bucket; a rate of 0 is none."""
        buckets, rates = np.divmod(tags & _TICK_MASK, 1 << _RATE_BITS)
        is_bucket = buckets <= bucket_of_crystals(self._addresses.scanner).max()
        kept = (tags >> 29 == _SINGLES_TAG) & is_bucket & (rates > 0)
        return Singles(numbers[kept], buckets[kept], rates[kept] * float(self._singles_scale))

    def _chunks(self, first: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """The words from `first` up to `stop` in pieces, each with the number of its first word."""
        try:
            with self._data_path.open("rb") as file:
                file.seek(self._offset + first * _WORD_BYTES)
                for start in range(first, stop, _WORDS_PER_CHUNK):
                    n_words = min(_WORDS_PER_CHUNK, stop - start)
                    words = np.fromfile(file, "<u4", n_words)
                    if len(words) < n_words:
                        raise InputError(f"{self.path}: the file became shorter while it was read")
                    yield start, words
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror})") from None

    def _warn_if_short(self, clock: Clock) -> None:
        signs = []
        if self.n_words < self._stated_words:
            signs.append(f"it has {self.n_words} of {self._stated_words:.0f} words")
        if clock.duration < self.stated_duration - min(1, 0.1 * self.stated_duration):
            signs.append(f"it covers {clock.duration:g} of {self.stated_duration:g} s")
        if signs:
            warn(
                f"{self.path}: the file is shorter than its header says ({' and '.join(signs)}); "
                "it is read up to its last time tag"
            )
        elif self._spare_bytes:
            warn(f"{self.path}: the file ends inside a word, so it was cut; it is read up to there")


@njit(cache=True, nogil=True)
def _sort_events(
    words: np.ndarray,
    plane_in_layout: np.ndarray,
    n_planes: int,
    is_live: np.ndarray,
    crystals: np.ndarray,
    ring_a: np.ndarray,
    ring_b: np.ndarray,
    fans: np.ndarray,
) -> tuple[np.ndarray, int]:
    """The keys of the prompts, and the number of those on gaps. Delays are added to both their crystals' `fans`."""
    n_lines = np.uint32(len(is_live))
    keys = np.empty(len(words), np.uint32)
    n_keys = n_on_gaps = 0
    for word in words:
        if word >= _TAG_BIT or word == 0:  # zeros are padding far more often than a delay in the very first bin
            continue
        address = np.uint32(word & (_PROMPT_BIT - 1))
        plane = address // n_lines
        line = address % n_lines
        if plane >= len(plane_in_layout) or plane_in_layout[plane] < 0:
            continue
        if not is_live[line]:
            n_on_gaps += word >= _PROMPT_BIT
        elif word >= _PROMPT_BIT:
            keys[n_keys] = np.int64(line) * n_planes + plane_in_layout[plane]
            n_keys += 1
        else:
            fans[ring_a[plane], crystals[0, line]] += 1
            fans[ring_b[plane], crystals[1, line]] += 1
    return keys[:n_keys], n_on_gaps
