"""List mode (.lst), cut into frames as it streams by."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from ...core.errors import InputError, warn
from ...core.frames import Frames
from ...core.progress import start_task
from ..common.framing import check_strays, recorded_frames
from ..cylindrical.bins import Bins, Histogram
from ..cylindrical.geometry import Layout
from .geometry import INVEON_MODELS, MODELS, scanner_of
from .header import END, Header
from .options import Assumptions
from .packets import PACKET_BYTES, TICKS_PER_SECOND, PacketStream

_LEAST_TAGGED = 0.1  # of the ticks
RADIAL_SHARE = 0.4  # radial bins per crystal of a ring: 128 of the Inveon's 320


class Totals(NamedTuple):
    """A whole file's numbers of events, its duration in s, and its cumulative prompts - delays at `times` (s)."""

    prompts: int
    delays: int
    duration: float
    times: np.ndarray
    trues: np.ndarray
    pauses: np.ndarray  # (n, 2): the start and the end in s of each time whose packets are lost


class ListModeFile:
    """A list-mode file of `n_packets` events and tags. `totals` and `framed` each stream through it."""

    def __init__(self, header: Header, assume: Assumptions) -> None:
        model = header.whole("model")
        if model not in INVEON_MODELS and not assume.inveon_packets:
            raise header.error(
                f"model is {model} ({MODELS.get(model, 'unknown')}), but list mode is known only for the Inveon "
                f"(model 5000 or 5001). Use sinograms, or --assume inveon_packets=true if the packets are the same"
            )
        if not header.complete and not header.frame_blocks:
            warn(f"{header.path}: the header does not end in {END}, so it may be cut short")
        self.header = header
        self.scanner = scanner_of(header, assume)
        self._start = assume.first_tag_time
        self._crystal_offset = assume.crystal_offset
        self.n_packets, rest = divmod(header.data_size(), PACKET_BYTES)
        if self.n_packets == 0:
            raise InputError(f"{header.data_path}: the file is empty")
        if rest:
            warn(
                f"{header.data_path}: the file ends {rest} byte(s) into a packet, so it was cut; it is read up to there"
            )

    @cached_property
    def layout(self) -> Layout:
        """The finest sinogram layout, in which every ring pair has a plane of its own."""
        scanner = self.scanner
        n_radial = 2 * round(RADIAL_SHARE * scanner.per_ring / 2)
        return Layout(
            scanner=scanner,
            n_radial=n_radial,
            span=1,
            ring_difference=scanner.n_rings - 1,
            crystal_offset=self._crystal_offset,
        )

    @cached_property
    def totals(self) -> Totals:
        """Read the whole file, and check that it is list mode of this scanner."""
        n_crystals = self.scanner.per_ring * self.scanner.n_rings
        stream = PacketStream(self.header.data_path, start_task("Counting list mode", self.n_packets))
        n_prompts = n_events = n_strays = 0
        trues_per_second = np.zeros(0)
        for chunk in stream:
            n_seconds = stream.n_ticks // TICKS_PER_SECOND + 1
            if n_seconds > len(trues_per_second):
                trues_per_second = np.pad(trues_per_second, (0, n_seconds - len(trues_per_second)))
            _add_trues(chunk.tick, chunk.prompt, trues_per_second)
            n_prompts += int(np.count_nonzero(chunk.prompt))
            n_events += len(chunk.tick)
            n_strays += int(np.count_nonzero(np.maximum(chunk.first, chunk.second) >= n_crystals))
        if stream.n_tags < 2 or n_prompts == 0:
            raise InputError(
                f"{stream.path}: found {stream.n_tags} time tag(s) and {n_prompts} prompt(s) in {self.n_packets} "
                "packets, so this is not the list mode of an Inveon emission scan"
            )
        stray = f"a crystal beyond the {n_crystals} that the header describes"
        check_strays(stream.path, n_strays, n_events, stray, refused_share=0.25, maker="Inveon")
        duration = stream.n_ticks / TICKS_PER_SECOND
        # The scanner tags every tick, so missing tags are lost packets. A file with few tags at all shows no gaps.
        is_tagged = stream.n_tags > _LEAST_TAGGED * stream.n_ticks
        return Totals(
            prompts=n_prompts,
            delays=n_events - n_prompts,
            duration=duration,
            times=self._start + np.minimum(np.arange(len(trues_per_second) + 1), duration),
            trues=np.concatenate([[0], trues_per_second.cumsum()]),
            pauses=self._start
            + np.concatenate(stream.untagged if is_tagged else [np.empty((0, 2))]) / TICKS_PER_SECOND,
        )

    def recorded(self, frames: Frames | None) -> Frames:
        """`frames` cut to the time that the file covers, since a rate needs the true duration. None is all of it."""
        last = self._start + self.totals.duration
        return recorded_frames(self.header.data_path, frames, first=self._start, last=last, tick=1 / TICKS_PER_SECOND)

    def framed(self, frames: Frames, layout: Layout) -> Iterator[tuple[Bins, Bins]]:
        """The prompts and the delays of each frame in turn. Events outside `layout` are left out."""
        start_tick = np.round((frames.start - self._start) * TICKS_PER_SECOND)
        end_tick = np.round((frames.end - self._start) * TICKS_PER_SECOND)
        line_of = _line_of_positions(layout)
        advance = start_task("Reading list mode", self.n_packets)
        stream = PacketStream(self.header.data_path, advance)
        frame = 0
        n_bins = layout.n_planes * layout.n_lines
        prompts, delays = Histogram(n_bins), Histogram(n_bins)
        for chunk in stream:
            while frame < len(frames):
                events = slice(_first_at(chunk.tick, start_tick[frame]), _first_at(chunk.tick, end_tick[frame]))
                first, second, prompt = chunk.first[events], chunk.second[events], chunk.prompt[events]
                prompt_keys, delay_keys = _keys(first, second, prompt, line_of, layout.plane_of, layout.n_planes)
                prompts.add(prompt_keys)
                delays.add(delay_keys)
                if events.stop == len(chunk.tick):  # the frame may go on in the next chunk
                    break
                yield prompts.bins(), delays.bins()
                prompts, delays = Histogram(n_bins), Histogram(n_bins)
                frame += 1
            if frame == len(frames):
                break
        advance(self.n_packets - stream.packets_read)
        for _ in range(frame, len(frames)):
            yield prompts.bins(), delays.bins()
            prompts = delays = Histogram(n_bins)


def _first_at(ticks: np.ndarray, tick: float) -> int:
    """The index of the first event at or after `tick`."""
    return len(ticks) if tick >= 2**32 else int(np.searchsorted(ticks, np.uint32(max(tick, 0))))


def _line_of_positions(layout: Layout) -> np.ndarray:
    """For each pair of positions in a ring: twice the index of its LOR, plus 1 if it runs from B to A; or else -1."""
    line_of = np.full((layout.scanner.per_ring,) * 2, -1, np.int32)
    position_a, position_b = layout.crystals
    lines = np.arange(len(position_a))
    line_of[position_a, position_b] = 2 * lines
    line_of[position_b, position_a] = 2 * lines + 1
    return line_of


@njit(cache=True, nogil=True)
def _add_trues(tick: np.ndarray, prompt: np.ndarray, per_second: np.ndarray) -> None:
    for i in range(len(tick)):
        per_second[tick[i] // TICKS_PER_SECOND] += 2 * np.int64(prompt[i]) - 1


@njit(cache=True, nogil=True)
def _keys(
    first: np.ndarray, second: np.ndarray, prompt: np.ndarray, line_of: np.ndarray, plane_of: np.ndarray, n_planes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sinogram keys of the prompts and of the delays. Events outside the sinogram are left out."""
    per_ring = np.uint32(len(line_of))
    n_rings = np.uint32(len(plane_of))
    prompts = np.empty(len(first), np.uint32)
    delays = np.empty(len(first), np.uint32)
    n_prompts = n_delays = 0
    for i in range(len(first)):
        ring_1 = first[i] // per_ring
        ring_2 = second[i] // per_ring
        if ring_1 >= n_rings or ring_2 >= n_rings:
            continue
        line = line_of[first[i] - ring_1 * per_ring, second[i] - ring_2 * per_ring]
        ring_a = ring_2 if line & 1 else ring_1
        plane = plane_of[ring_a, ring_1 + ring_2 - ring_a]
        # The key is written to both lists and only the right one moves on, which spares a mispredicted branch.
        inside = np.int64((line | plane) >= 0)
        prompts[n_prompts] = delays[n_delays] = (line >> 1) * n_planes + plane
        n_prompts += inside * prompt[i]
        n_delays += inside * (1 - prompt[i])
    return prompts[:n_prompts].copy(), delays[:n_delays].copy()
