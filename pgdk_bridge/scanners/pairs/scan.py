"""A scan of events between any crystals, with or without time of flight."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...corrections.scatter.rates import ScatterRates
from ...operators.base import Operator
from ..common.raw_data import ScanModel
from ..common.stored_scan import StoredScan
from .lors import Lors

if TYPE_CHECKING:
    from .counts import PairCounts

_LEAST_FACTOR = 1e-20  # the background is divided by it


class PairScan(StoredScan):
    """The prompts on LORs through the image. Those of one bin stay apart, and so are dealt to different subsets."""

    def __init__(self, counts: "PairCounts", model: ScanModel) -> None:
        self.lors = Lors(**vars(counts.pairs), grid=model.grid, mu_map=model.facts.mu_map)
        self._sensitivity = self.lors.sensitivity()
        super().__init__(counts.frames, model, self.lors, np.int64, partial(self._corrected_pieces, counts, model))

    def sensitivity_with(self, extra_mu: np.ndarray) -> np.ndarray:
        return replace(self.lors, extra_mu=extra_mu).sensitivity()

    def projectors(self) -> list[Operator]:
        _, bins = np.unique(self.lors.tof.run_of, return_index=True)
        crystal = np.zeros(1, int)
        return [self.lors.projector(crystal, crystal + 1, tof_bin[None]) for tof_bin in bins]

    def _projector(self, keys: np.ndarray) -> Operator:
        return self.lors.projector(*self.lors.indices(keys))

    def _geometry(self) -> Iterator[np.ndarray]:
        tof = self.lors.tof
        yield from (self.lors.centres, tof.centre, tof.width, np.array([run.sigma for run in tof.runs if run]))

    def _corrected_pieces(self, data: "PairCounts", model: ScanModel, frame: int) -> Iterator[tuple[np.ndarray, ...]]:
        """One piece for each run of TOF bins, since a projector takes only one."""
        lors = self.lors
        for keys, counts in data.prompts(frame):
            order = np.argsort(keys, kind="stable")
            order = order[lors.crosses_grid(*lors.indices(keys[order])[:2])]
            keys, counts = keys[order], counts[order]
            first, second, tof_bin = lors.indices(keys)
            efficiency = lors.efficiencies(first, second)
            background = np.zeros(len(keys))
            if data.randoms is not None:
                background += data.randoms.at(frame, first, second) * lors.tof.share[tof_bin]
            if model.scatter is not None:
                rates = self._scatter_rates(model.scatter, frame, first, second, tof_bin)
                background += rates * np.float32(model.exposure[frame]) * efficiency
            factors = np.maximum(efficiency * lors.survival(first, second), _LEAST_FACTOR)
            background = (background / factors).astype(np.float32) / model.exposure[frame]
            run_of = lors.tof.run_of[tof_bin]
            for run in np.unique(run_of):
                yield tuple(column[run_of == run] for column in (keys, counts, factors, background))
        data.store.discard(frame)

    def _scatter_rates(
        self, scatter: ScatterRates, frame: int, first: np.ndarray, second: np.ndarray, tof_bin: np.ndarray
    ) -> np.ndarray:
        start, end = self.lors.centres[first], self.lors.centres[second]
        centre, half_width = self.lors.tof.centre[tof_bin], self.lors.tof.width[tof_bin] / 2
        has_tof = np.isfinite(centre)
        rates = np.empty(len(start), np.float32)
        rates[~has_tof] = scatter.at(frame, start[~has_tof], end[~has_tof])
        if has_tof.any():
            edges = (centre - half_width)[has_tof], (centre + half_width)[has_tof]
            rates[has_tof] = scatter.in_tof_bins(frame, start[has_tof], end[has_tof], *edges)
        return rates
