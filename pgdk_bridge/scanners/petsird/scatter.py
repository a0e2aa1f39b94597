"""The estimate of scatter for events between any crystals, with or without time of flight."""

import numpy as np

from ...core.frames import Frames
from ...corrections.scatter import coincidences
from ...corrections.scatter.coincidences import ScatterInputs
from ...corrections.scatter.estimate import estimate_scatter
from .counts import Counts, Prompts
from .lors import Lors

_PILOT_PAIRS = 20_000
_LEAST_LIVE_SHARE = 0.02  # of all pairs; it bounds the pairs that are tried
_SHORTEST_MM = 1.0


class EventCoincidences:
    """A PETSIRD scan as the `Coincidences` that an estimate of scatter needs. Its energy bins are summed."""

    def __init__(self, counts: Counts, lors: Lors, frames: Frames, frame_factors: np.ndarray) -> None:
        self._counts = counts
        self._efficiencies = lors.efficiencies
        self.crystals = lors.centres
        self.grid = lors.grid
        self.frames = frames
        self.exposure = frames.duration * frame_factors
        # Scatter is spread far wider in time than module types differ.
        sigmas = [window.sigma for window in lors.tof.windows.values()]
        self.tof_sigma = float(np.median(sigmas)) if sigmas else None
        self.knows_randoms = counts.randoms is not None

    def recorded(self, frame: int, most: int, rng: np.random.Generator) -> coincidences.LorSample:
        prompts, share = self._counts.sample(frame, most, rng)
        return self._lors(prompts.first, prompts.second, prompts.counts / share)

    def possible(self, n: int, rng: np.random.Generator) -> coincidences.LorSample:
        live_share = len(self._efficiencies.random_pairs(_PILOT_PAIRS, rng)[0]) / _PILOT_PAIRS
        first, second, stands_for = self._efficiencies.random_pairs(round(n / max(live_share, _LEAST_LIVE_SHARE)), rng)
        return self._lors(first, second, np.full(len(first), stands_for))

    def _lors(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> coincidences.LorSample:
        efficiency = self._efficiencies(first, second)
        is_kept = (efficiency > 0) & (np.abs(self.crystals[first] - self.crystals[second]).max(1) > _SHORTEST_MM)
        first = first[is_kept]
        second = second[is_kept]
        model = self._counts.randoms

        def randoms(frame: int) -> np.ndarray:
            return np.zeros(len(first), np.float32) if model is None else model(frame, first, second)

        ends = self.crystals[first], self.crystals[second]
        return coincidences.LorSample(*ends, weight[is_kept], efficiency[is_kept], randoms)


class EstimatedScatter:
    """The expected scatter of a scan's events. Making one runs the estimate.

    Parameters
    ----------
    counts, lors
        The events, and the scanner.
    frames, frame_factors
        The timing, and the share of the counts that decay, dead time and the calibration leave in each frame.
    inputs
        The mu map and the energy window.

    Attributes
    ----------
    summary : ScatterSummary
    """

    def __init__(
        self, counts: Counts, lors: Lors, frames: Frames, frame_factors: np.ndarray, inputs: ScatterInputs
    ) -> None:
        self._lors = lors
        data = EventCoincidences(counts, lors, frames, frame_factors)
        self._exposure = data.exposure
        self._rates, self.summary = estimate_scatter(data, inputs)

    def per_efficiency(self, frame: int, prompts: Prompts) -> np.ndarray:
        """The counts that each event's TOF bin expects in the whole frame, divided by its LOR's efficiency."""
        start = self._lors.centres[prompts.first]
        end = self._lors.centres[prompts.second]
        centre = self._lors.tof.centre[prompts.tof_bin]
        half_width = self._lors.tof.width[prompts.tof_bin] / 2
        has_tof = np.isfinite(centre)
        rates = np.empty(len(start), np.float32)
        rates[~has_tof] = self._rates.at(frame, start[~has_tof], end[~has_tof])
        if has_tof.any():
            low = (centre - half_width)[has_tof]
            high = (centre + half_width)[has_tof]
            rates[has_tof] = self._rates.in_tof_bins(frame, start[has_tof], end[has_tof], low, high)
        return rates * np.float32(self._exposure[frame])
