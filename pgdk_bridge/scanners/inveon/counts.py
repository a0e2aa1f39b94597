"""The counts of a sinogram file, frame by frame, as bins that are not zero."""

from collections.abc import Iterator

import numpy as np

from ...core.errors import InputError, warn
from ...core.progress import start_task
from ..cylindrical.bins import Bins
from ..cylindrical.geometry import Layout
from ..cylindrical.measured import FrameCounts
from .sinogram import SinogramFile, Stored

# With fewer delays per bin than this, two hardly ever share a bin, and a shift would only fill the empty bins.
_SHIFT_FROM_DELAYS = 0.03


class SinogramCounts:
    """The counts of a sinogram file, summed into the planes of `layout`. Iterating reads one frame at a time.

    The parameter `randoms` says whether to use the delays that are stored beside prompts. Once a file of trues is read,
    the attribute says how the scanner treated randoms.
    """

    def __init__(self, file: SinogramFile, layout: Layout, *, randoms: bool) -> None:
        self._file = file
        self._layout = layout
        self._use_delays = randoms
        self._plane_in_layout = file.layout.planes_in(layout)
        self.randoms: str | None = None

    def __iter__(self) -> Iterator[FrameCounts]:
        advance = start_task("Reading sinograms", len(self._file.contents))
        # The model of randoms needs delays for every frame or for none, and a short frame may have counted no delay.
        any_has_delays = any(_n_delays(content) > 0 for content in self._file.contents if "prompts" not in content)
        no_delays = Bins(np.empty(0, np.uint32), np.empty(0, np.float32)) if any_has_delays else None
        clipped = 0.0
        net_trues = 0.0
        for content in self._file.contents:
            if "prompts" in content:
                yield self._prompts(content)
            else:
                trues = self._bins(content["trues"])
                delays = _n_delays(content)
                if delays > 0:
                    self.randoms = "subtracted by the scanner; shifted Poisson model"
                    yield self._shifted(trues, delays)
                else:
                    kept = trues.counts > 0
                    clipped -= trues.counts[~kept].sum(dtype=np.float64)
                    net_trues += trues.total
                    yield FrameCounts(Bins(trues.keys[kept], trues.counts[kept]), no_delays)
            advance(1)
        if clipped:
            added = f"{clipped:.0f} counts ({clipped / max(net_trues, 1):.2%} of the trues)"
            self.randoms = f"subtracted by the scanner; negative bins clipped, which added {added}"
            warn(
                f"{self._file.header.data_path}: the frame headers give no number of delays, so negative trues are "
                f"clipped to 0, which adds {added}; list mode, or prompts with delays, avoids this bias"
            )
        elif self.randoms is None and "prompts" not in self._file.contents[0]:
            self.randoms = "as in the file's trues, which have no negative bin"

    def _prompts(self, content: dict[str, Stored]) -> FrameCounts:
        prompts = self._never_negative(content["prompts"])
        if not self._use_delays or "delays" not in content:
            return FrameCounts(prompts)
        return FrameCounts(prompts, self._never_negative(content["delays"]))

    def _never_negative(self, stored: Stored) -> Bins:
        bins = self._bins(stored)
        if len(bins.counts) and bins.counts.min() < 0:
            raise InputError(
                f"{self._file.header.data_path}: event_type says prompts or delays, but bins are negative; "
                "the data are trues (event_type 4), have overflowed, or are --assume unsigned_bytes=true"
            )
        return bins

    def _shifted(self, trues: Bins, delays: float) -> FrameCounts:
        """The shifted Poisson model: (prompts - delays) + 2 randoms has equal mean and variance.

        What still lies below zero is cut off, and goes into the background as delays would, so the mean stays right.
        """
        share_of_ring_pairs = self._layout.n_pairs.sum() / self._file.layout.n_pairs.sum()
        delays_per_bin = delays * share_of_ring_pairs / (self._layout.n_planes * self._layout.n_lines)
        shift = float(np.ceil(2 * delays_per_bin)) if delays_per_bin >= _SHIFT_FROM_DELAYS else 0.0
        counts = np.maximum(trues.counts, -shift)
        nonzero = counts != 0
        was_cut = trues.counts < -shift
        cut_off = Bins(trues.keys[was_cut], (counts - trues.counts)[was_cut])
        return FrameCounts(Bins(trues.keys[nonzero], counts[nonzero]), cut_off, shift)

    def _bins(self, stored: Stored) -> Bins:
        """The bins of one block that are not zero. It is read segment by segment, to bound the memory."""
        table = self._file.table(stored)
        parts = []
        for segment in self._file.layout.segments:
            planes = segment.start + np.flatnonzero(self._plane_in_layout[segment] >= 0)
            if len(planes):
                values = table.planes(planes).ravel()
                nonzero = np.flatnonzero(values != 0)
                row, line = np.divmod(nonzero, self._layout.n_lines)
                keys = self._layout.keys(self._plane_in_layout[planes][row], line)
                parts.append(Bins(keys.astype(np.uint32), values[nonzero]))
        return Bins.merged(parts)


def _n_delays(content: dict[str, Stored]) -> float:
    """How many delays the scanner subtracted from a frame of trues, by its header; 0 if that does not say."""
    block = content["trues"].block
    return block.numbers("delays")[0] if "delays" in block else 0.0
