"""A scan that projects every bin, which suits well-filled sinograms and rebinned data."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.progress import start_task
from ...corrections.scatter.rates import ScatterRates
from ..common.raw_data import ScanModel
from .disk_sinograms import DiskSinogramScan, FrameStore, RingSinogramScan
from .geometry import Layout
from .projector import BlockProjector
from .randoms import BinRandoms

if TYPE_CHECKING:
    from .counts import BinCounts


def whole_sinograms(
    data: "BinCounts", model: ScanModel, projector: BlockProjector, *, on_disk: bool
) -> RingSinogramScan:
    """The counts and their corrections as arrays on the bins of `projector`, in memory or `on_disk`."""
    measured = data.measured
    n_frames = len(data.frames)
    shape = (len(projector.lines), measured.layout.n_planes)
    counts: Any = FrameStore(n_frames, shape) if on_disk else np.zeros((n_frames, *shape), np.float32)
    background: Any = FrameStore(n_frames, shape) if on_disk else np.zeros((n_frames, *shape), np.float32)
    row_of_line = np.full(measured.layout.n_lines, -1)
    row_of_line[projector.lines] = np.arange(len(projector.lines))
    advance = start_task("Corrections", n_frames)
    for frame in range(n_frames):
        for bins in measured.counts(frame, projector.crossing).pieces():
            planes, lines = measured.layout.indices(bins.keys)
            counts[frame][row_of_line[lines], planes] = bins.counts
        background[frame][:] = measured.shifts[frame]
        if measured.randoms is not None:
            _add_randoms(background[frame], measured.randoms, frame, projector)
        advance(1)
    _add_given_scatter(background, data, projector)
    if model.scatter is not None:
        _add_estimated_scatter(background, data, model.scatter, model.exposure, projector)
    # A rebinned bin is modelled by its direct line, which is shorter than the oblique ones that it sums.
    factors = _on_projector_bins(data.corrections.factors, data.corrections.layout, projector, scale_by_length=True)

    def frames_last(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, 0, -1).reshape(*projector.out_shape, n_frames)

    if not on_disk:
        counts = frames_last(counts)
        background = frames_last(background) if background.any() else None
    kind = DiskSinogramScan if on_disk else RingSinogramScan
    return kind(projector, data.frames, model, counts, factors.reshape(projector.out_shape), background)


def _add_randoms(background: np.ndarray, randoms: BinRandoms, frame: int, projector: BlockProjector) -> None:
    """Add a frame's randoms to `background`, of shape (lines, planes), a view at a time to save memory."""
    layout = projector.layout
    for rows in np.array_split(np.arange(len(projector.lines)), layout.n_views):
        planes = np.tile(np.arange(layout.n_planes), len(rows))
        lines = projector.lines[rows].repeat(layout.n_planes)
        background[rows] += randoms.at(frame, planes, lines).reshape(len(rows), -1)


def _add_given_scatter(background: np.ndarray, data: "BinCounts", projector: BlockProjector) -> None:
    """Add the scatter of a file to `background`, of shape (frames, lines, planes)."""
    if (given := data.given_scatter) is None:
        return
    for weights, table in zip(given.weights.T, given.tables, strict=True):
        if not weights.any():
            continue
        scatter_at = partial(data.corrections.scatter, table, given.normalised)
        scatter = _on_projector_bins(scatter_at, data.corrections.layout, projector)
        for frame in np.flatnonzero(weights).tolist():
            background[frame] += np.float32(weights[frame]) * scatter


def _add_estimated_scatter(
    background: np.ndarray, data: "BinCounts", rates: ScatterRates, exposure: np.ndarray, projector: BlockProjector
) -> None:
    """Add rate x efficiency x exposure to `background`, of shape (frames, lines, planes)."""
    layout = data.corrections.layout
    efficiency = _on_projector_bins(data.corrections.efficiency, layout, projector)
    shares = data.rebinned[1] if data.is_rebinned else None
    for frame, seconds in enumerate(exposure):
        scatter = rates.in_sinogram(frame, layout.ends[:, projector.lines], layout.plane_z, shares)
        scatter *= efficiency
        scatter *= np.float32(seconds)
        background[frame][:] += scatter


def _on_projector_bins(
    values_at: Callable[[np.ndarray, None], np.ndarray],
    layout: Layout,
    projector: BlockProjector,
    *,
    scale_by_length: bool = False,
) -> np.ndarray:
    """Evaluate `values_at(planes, None)` on `layout`, and sum it into the projector's bins, as (lines, planes).

    With `scale_by_length`, a LOR that is rebinned counts more by as much as it is longer than its direct line.
    """
    is_rebinned = layout != projector.layout
    total = np.zeros((projector.layout.n_planes, len(projector.lines)), np.float32)
    for segment in layout.segments:
        planes = np.arange(segment.start, segment.stop)
        values = values_at(planes[:, None], None)[:, projector.lines]
        if is_rebinned and scale_by_length:
            values *= layout.secants(planes[:, None], projector.lines)
        targets = layout.ring_sum[planes] if is_rebinned else planes
        total[targets] += values
    return np.ascontiguousarray(total.T)
