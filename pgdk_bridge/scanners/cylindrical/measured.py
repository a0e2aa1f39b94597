"""The counts of a block scanner's frames, as a reader hands them over."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...core.grid import Grid, voxel_centres
from ...operators.sparse import SparseMatrix
from ..common.crop import AxialView
from ..common.store import EventStore
from .bins import Bins
from .geometry import Layout
from .randoms import BinRandoms, FanSums, RingPairs
from .shared_weights import plane_matrix

_CROP_UPDATES = 30


class FrameCounts(NamedTuple):
    """One frame's prompts, or prompts - delays, with the delays if they were recorded apart.

    The shifted Poisson model adds `shift` counts to every bin and to its background. No count is below -`shift`.
    """

    counts: Bins
    delays: Bins | FanSums | None = None
    shift: float = 0.0


class Measured:
    """The counts of every frame, on disk, with the sums that the corrections need. One frame is in memory at a time.

    `trues` holds each frame's prompts - delays, and `n_bins` the number of bins with counts, summed over frames.
    `randoms` is None without delays.
    """

    def __init__(self, layout: Layout, frames: Iterable[FrameCounts]) -> None:
        self.layout = layout
        self.store = EventStore(np.uint32, np.float32)
        self.shifts: list[float] = []
        self.n_bins = 0
        self._per_line = []
        self._per_plane = np.zeros(layout.n_planes)
        trues = []
        fans = []
        for frame, (counts, delays, shift) in enumerate(frames):
            self.store.append(frame, *counts)
            self._per_line.append(np.zeros(layout.n_lines))
            for piece in counts.pieces():
                planes, lines = layout.indices(piece.keys)
                self._per_line[frame] += np.bincount(lines, piece.counts, layout.n_lines)
                self._per_plane += np.bincount(planes, piece.counts, layout.n_planes)
            trues.append(counts.total - (delays.total if delays else 0))
            self.shifts.append(shift)
            self.n_bins += layout.n_planes * layout.n_lines if shift else len(counts.keys)
            if delays is not None:
                pairs = RingPairs(layout, rings_are_known=isinstance(delays, FanSums))
                fans.append(pairs.fan_sums(delays))
        self.trues = np.array(trues)
        self.randoms = BinRandoms(pairs, fans) if fans else None

    def unshifted_counts(self, frame: int) -> Bins:
        """A frame's bins that are not zero. They are negative where the scanner subtracted more delays than prompts."""
        return Bins(*self.store.read(frame))

    def counts(self, frame: int, is_wanted: np.ndarray) -> Bins:
        """A frame's bins with counts, shift included, on the lines that `is_wanted`, of shape (lines,), marks."""
        bins = self.unshifted_counts(frame)
        n_planes = self.layout.n_planes
        if self.shifts[frame]:
            shifted = (np.full((len(is_wanted), n_planes), self.shifts[frame], np.float32) * is_wanted[:, None]).ravel()
            shifted[bins.keys] += bins.counts
            keys = np.flatnonzero(shifted > 0).astype(np.uint32)
            bins = Bins(keys, shifted[keys])
        kept = is_wanted[bins.keys // n_planes]
        return Bins(bins.keys[kept], bins.counts[kept])

    def along_axis(self, most_pixels: int) -> AxialView:
        """The sums over planes, of the whole scan and of each frame. A pixel is two radial bins wide, or wider."""
        layout = self.layout
        n_pixels = min(max(layout.n_radial // 2, 8), most_pixels)
        grid = Grid((n_pixels, n_pixels), 2 * layout.field_radius / n_pixels)
        centres = voxel_centres(grid, 0)
        projector = SparseMatrix(plane_matrix(layout, grid), grid.shape, (layout.n_lines,), copy=False)
        prompts = np.maximum(np.stack(self._per_line, -1), 0)
        randoms = np.zeros_like(prompts)
        net_counts = self._per_plane.copy()
        if self.randoms is not None:
            for frame in range(len(self.shifts)):
                randoms[:, frame] = self.randoms.per_line(frame)
                net_counts -= self.randoms.per_plane(frame)
        return AxialView(
            grid=grid,
            projector=projector,
            prompts=np.column_stack([prompts.sum(1), prompts]).astype(np.float32),
            randoms=np.column_stack([randoms.sum(1), randoms]).astype(np.float32),
            sensitivity=projector.adjoint(np.ones(layout.n_lines, np.float32)),
            in_field=np.hypot(centres[:, None], centres) < layout.field_radius,
            n_subsets=1,
            n_updates=_CROP_UPDATES,
            z=layout.plane_z.mean(0),
            net_counts=net_counts / max(prompts.sum(), 1),
        )
