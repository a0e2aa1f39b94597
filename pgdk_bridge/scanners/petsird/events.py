"""The second pass through a file: its events, with their frames, crystals and alive fractions."""

from collections.abc import Iterator

import numpy as np

from ...core.errors import warn
from ...core.frames import Frames
from ..common.framing import check_strays
from ..pairs.counts import FramedEvents
from ..pairs.tof import TofBins
from .dead_time import AliveFractions
from .efficiencies import StoredEfficiencies
from .file import Chunk, PetsirdFile
from .survey import block_ends

_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
_TOLERATED_CUT = 0.1  # of a frame's events, from blocks that reach beyond it


def framed_events(
    file: PetsirdFile, frames: Frames, efficiencies: StoredEfficiencies, tof: TofBins, dead_time: AliveFractions | None
) -> Iterator[FramedEvents]:
    """The events that lie in a frame, in the energy range, and in bins that the scanner has."""
    detectors = efficiencies.detectors
    first_of_type = np.array([each.first_bin for each in detectors.types] + [0])
    bins_of_type = np.array([each.n_bins for each in detectors.types] + [0])
    clock = _EventClock(frames)
    n_strays = 0
    for chunk in file.chunks():
        milliseconds, frame = clock.timed(chunk)
        first_type = chunk.per_event(np.minimum(chunk.first_type, len(detectors.types)))
        second_type = chunk.per_event(np.minimum(chunk.second_type, len(detectors.types)))
        exists = (chunk.first_bin < bins_of_type[first_type]) & (chunk.second_bin < bins_of_type[second_type])
        tof_bin = tof.numbered(first_type * exists, second_type * exists, chunk.tof_index)
        is_prompt = chunk.per_event(chunk.is_prompt)
        exists &= (tof_bin >= 0) | ~is_prompt  # a delay's time of flight means nothing
        n_strays += int(np.count_nonzero((frame >= 0) & ~exists))
        # Detection bins, numbered through all module types.
        first = (first_of_type[first_type] + chunk.first_bin) * exists
        second = (first_of_type[second_type] + chunk.second_bin) * exists
        kept = (frame >= 0) & exists & efficiencies.is_in_range[first] & efficiencies.is_in_range[second]
        first, second = first[kept], second[kept]
        alive = (efficiencies.of_bins(first, second) > 0).astype(np.float32)
        if dead_time is not None:
            alive *= dead_time.of_events(milliseconds[kept], first, second)
        crystals = detectors.crystal_of[first], detectors.crystal_of[second]
        yield FramedEvents(frame[kept], *crystals, tof_bin[kept], is_prompt[kept], alive)
    stray = "a module type, crystal or TOF bin that the header lacks"
    check_strays(file.path, n_strays, int(clock.n_in_frame.sum()), stray, refused_share=0.5, maker="PETSIRD")
    if (is_blurred := clock.n_from_cut_blocks > _TOLERATED_CUT * clock.n_in_frame).any():
        warn(
            f"{file.path}: events are timed only by their block, and the edges of {is_blurred.sum()} frame(s) cut "
            f"through long blocks, first in frame {is_blurred.argmax()}; those events are shared out evenly in "
            "time, which hides a change within a block"
        )


class _EventClock:
    """Only blocks have times. Their events are spread evenly over them, but not in order, which may be by crystal."""

    def __init__(self, frames: Frames) -> None:
        # Rounding keeps an edge such as 3 x 0.1 s on its millisecond.
        self._start = (frames.start * 1000).round(6)
        self._end = (frames.end * 1000).round(6)
        self._n_passed = 0
        self.n_in_frame = np.zeros(len(frames))
        self.n_from_cut_blocks = np.zeros(len(frames))

    def timed(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Each event's time in ms, and its frame or -1."""
        start = chunk.start[chunk.block]
        end = block_ends(chunk)[chunk.block]
        n_events = len(chunk.first_bin)
        spread = np.arange(self._n_passed, self._n_passed + n_events) * _GOLDEN_RATIO % 1
        self._n_passed += n_events
        milliseconds = chunk.per_event(start) + chunk.per_event(end - start) * spread
        frame = self._frame_at(milliseconds)
        is_cut = (self._frame_at(start) != self._frame_at(end - 1e-3)) & (end - start > 1)
        is_cut |= (self._frame_at(start) < 0) & (end - start > 1)  # frames may lie wholly inside the block
        self.n_in_frame += np.bincount(frame + 1, minlength=len(self._start) + 1)[1:]
        self.n_from_cut_blocks += np.bincount(frame[chunk.per_event(is_cut)] + 1, minlength=len(self._start) + 1)[1:]
        return milliseconds, frame

    def _frame_at(self, milliseconds: np.ndarray) -> np.ndarray:
        frame = np.searchsorted(self._start, milliseconds, side="right") - 1
        return np.where(milliseconds < self._end[frame], frame, -1)
