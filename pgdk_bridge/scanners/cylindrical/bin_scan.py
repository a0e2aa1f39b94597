"""The bins of a sinogram that recorded counts, and the sensitivity image of all its bins."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.progress import start_task
from ...operators.base import Operator
from ...operators.lines import LineProjector
from ..common.cache import cached_sensitivity
from ..common.raw_data import ScanModel
from ..common.stored_scan import StoredScan
from .corrections import Corrections
from .projector import BlockProjector

if TYPE_CHECKING:
    from .counts import BinCounts

_VERSION = 2  # part of the name of a cached image: raise it when the model changes


class RecordedBins(NamedTuple):
    """The live bins of one frame that recorded counts, sorted by line and then plane. All have shape (bins,)."""

    planes: np.ndarray
    lines: np.ndarray
    counts: np.ndarray
    factors: np.ndarray  # normalisation and attenuation


class _AllBins:
    """What a further sensitivity image is made from. Its tables are large, so they are not sent to workers."""

    def __init__(self, parts: tuple[BlockProjector, Corrections] | None) -> None:
        self._parts = parts

    def __reduce__(self) -> tuple[Any, ...]:
        return _AllBins, (None,)

    def sensitivity(self, extra_mu: np.ndarray) -> np.ndarray:
        if self._parts is None:
            raise InputError("a scan that was pickled or deep-copied cannot move its mu map; load it again")
        return sensitivity(*self._parts, extra_mu)


class BinScan(StoredScan):
    """The bins that recorded counts in each frame, sorted by line and then plane. `layout` says what those mean."""

    def __init__(self, counts: "BinCounts", model: ScanModel, projector: BlockProjector) -> None:
        self.layout = counts.measured.layout
        self._grid = model.grid
        self._sensitivity = sensitivity(projector, counts.corrections)
        self._all_bins = _AllBins((projector, counts.corrections))
        pieces_of = partial(_live_bins, counts, model, projector.crossing)
        super().__init__(counts.frames, model, self.layout, np.uint32, pieces_of, counts.measured.shifts)
        self.projection = (
            f"The LORs with counts are projected by {projector.provider}. "
            f"The sensitivity image is computed {projector.describe()}."
        )
        self.projection_on_gpu = f"{self.projection} That image is computed once, when the scan is loaded on the host."

    def sensitivity_with(self, extra_mu: np.ndarray) -> np.ndarray:
        return self._all_bins.sensitivity(extra_mu)

    def projectors(self) -> list[Operator]:
        return [self._projector(np.zeros(1, np.uint32))]

    def recorded_bins(self, frame: int) -> RecordedBins:
        """The bins that this scan holds of one frame."""
        keys, counts, factors = self._bins.read(frame)
        return RecordedBins(*self.layout.indices(keys), counts, factors)

    def _projector(self, keys: np.ndarray) -> Operator:
        return LineProjector(*self.layout.end_points(*self.layout.indices(keys)), self._grid, copy=False)

    def _geometry(self) -> Iterator[np.ndarray]:
        yield from (self.layout.ends, self.layout.plane_z)


def _live_bins(
    counts: "BinCounts", model: ScanModel, is_crossing: np.ndarray, frame: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """The keys, counts, factors and background of a frame's live bins, as one piece."""
    measured, given = counts.measured, counts.given_scatter
    parts = []
    for bins in measured.counts(frame, is_crossing).pieces():
        planes, lines = measured.layout.indices(bins.keys)
        background = np.full(len(planes), measured.shifts[frame], np.float32)
        if measured.randoms is not None:
            background += measured.randoms.at(frame, planes, lines)
        if given is not None:
            for weight, table in zip(given.weights[frame], given.tables, strict=True):
                if weight > 0:
                    background += np.float32(weight) * counts.corrections.scatter(
                        table, given.normalised, planes, lines
                    )
        if model.scatter is not None:
            rates = model.scatter.at(frame, *measured.layout.end_points(planes, lines))
            background += rates * counts.efficiency(planes, lines) * np.float32(model.exposure[frame])
        factors = counts.corrections.factors(planes, lines)
        keys, prompts, factors, background = (column[factors > 0] for column in (*bins, factors, background))
        parts.append((keys, prompts, factors, background / factors / np.float32(model.exposure[frame])))
    measured.store.discard(frame)
    if parts:
        yield tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def sensitivity(projector: BlockProjector, corrections: Corrections, extra_mu: np.ndarray | None = None) -> np.ndarray:
    """P^T factors over all bins, in mm on the projector's grid. It is cached on disk.

    `extra_mu` is further attenuation in 1/mm on that grid, and is negative where a moved mu map has left.
    """
    model = chain(["sinogram", _VERSION, extra_mu], corrections.contents())
    return cached_sensitivity(model, projector.grid, partial(_back_project_factors, projector, corrections, extra_mu))


def _back_project_factors(
    projector: BlockProjector, corrections: Corrections, extra_mu: np.ndarray | None
) -> np.ndarray:
    layout = corrections.layout
    image = np.zeros(projector.in_shape, np.float32)
    advance = start_task("Sensitivity image", layout.n_planes)
    for planes in layout.segments:
        factors = corrections.factors(np.arange(planes.start, planes.stop)[:, None], None)
        of_lines = np.ascontiguousarray(factors.T[projector.lines])
        if extra_mu is not None:
            integrals = np.empty_like(of_lines)
            projector.project(extra_mu, planes, integrals)
            of_lines *= np.exp(-integrals)
        image += projector.back_project(of_lines, planes)
        advance(len(factors))
    return image
