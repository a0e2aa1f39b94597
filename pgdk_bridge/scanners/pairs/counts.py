"""Events between pairs of crystals, cut into frames and kept on disk."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames
from ...core.grid import Grid
from ...corrections.scatter.coincidences import LorSample
from ...operators.lines import LineProjector
from ...recon.forward_model import field_of_view as seen_voxels
from ..common.crop import AxialView
from ..common.raw_data import Counts, ScanModel
from ..common.store import EventStore
from .lors import CrystalPairs
from .randoms import Delays, PairRandoms
from .scan import PairScan

_EVENTS_PER_PIECE = 1 << 21
_TOLERATED_DEAD = 0.02
# The samples for the crop.
_FEWEST_PIXELS = 16
_MOST_PIXELS = 56
_EVENTS_SAMPLED = 80_000
_FEWEST_PER_FRAME = 2000
_PAIRS_SAMPLED = 400_000
_SUBSETS = 4
_UPDATES = 20
# The samples for the estimate of scatter.
_PILOT_PAIRS = 20_000
_LEAST_LIVE_SHARE = 0.02  # of all pairs; it bounds the pairs that are tried
_SHORTEST_MM = 1.0


class FramedEvents(NamedTuple):
    """Events with their frames, crystals and numbers in `TofBins`. `alive` is their pair's live share, 0 if dead."""

    frame: np.ndarray
    first: np.ndarray
    second: np.ndarray
    tof_bin: np.ndarray
    is_prompt: np.ndarray
    alive: np.ndarray


class PairCounts(Counts):
    """The prompts of every frame, and the model of its `randoms` or None. Memory does not grow with the events.

    Dead time differs between detectors and within a frame, but all frames share one sensitivity. So each event has the
    weight (the frame's mean live fraction) / (its own), and `gain` is that mean x `scale`, the file's factor on each
    frame's counts. The `events` come in pieces of any size and order. Messages call their file `path`.
    """

    def __init__(
        self,
        path: Path,
        frames: Frames,
        pairs: CrystalPairs,
        events: Iterable[FramedEvents],
        *,
        use_delays: bool,
        scale: np.ndarray | float = 1.0,
    ) -> None:
        self.frames = frames
        self.pairs = pairs
        self.crystals = pairs.centres
        # Scatter is spread far wider in time than module types differ.
        sigmas = [window.sigma for window in pairs.tof.windows.values()]
        self.tof_sigma = float(np.median(sigmas)) if sigmas else None
        self.store = EventStore(np.int64, np.float32)
        weights = np.zeros(len(frames))
        delays = Delays(pairs.efficiencies, len(frames))
        n_dead = 0
        for frame, first, second, tof_bin, is_prompt, alive in events:
            n_dead += int(np.count_nonzero(is_prompt & (alive == 0)))
            if use_delays:
                kept = ~is_prompt & (alive > 0)
                delays.add(frame[kept], first[kept], second[kept], 1 / alive[kept])
            kept = np.flatnonzero(is_prompt & (alive > 0))
            kept = kept[np.argsort(frame[kept], kind="stable")]
            for rows in np.split(kept, np.flatnonzero(np.diff(frame[kept])) + 1) if len(kept) else []:
                self.store.append(frame[rows[0]], pairs.keys(first[rows], second[rows], tof_bin[rows]), 1 / alive[rows])
                weights[frame[rows[0]]] += (1 / alive[rows]).sum(dtype=np.float64)
        n_prompts = np.array([self.store.n_rows(frame) for frame in range(len(frames))])
        _check_dead(path, n_dead, int(n_prompts.sum()))
        self._live_share = np.divide(n_prompts, weights, out=np.ones(len(frames)), where=weights > 0)
        self.gain = self._live_share * scale
        self.knows_randoms = bool(delays.crystal_fans.any())
        self.randoms = PairRandoms(delays, pairs.efficiencies, self._live_share) if self.knows_randoms else None

    def prompts(self, frame: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The keys of a frame's prompts, and what each counts, in pieces of bounded size."""
        for first in range(0, self.store.n_rows(frame), _EVENTS_PER_PIECE):
            keys, weights = self.store.read(frame, first, _EVENTS_PER_PIECE)
            counts = (weights * self._live_share[frame]).astype(np.float32)
            counts[np.abs(counts - 1) < 1e-5] = 1  # as under even dead time, but for rounding
            yield keys, counts

    def scan(self, model: ScanModel) -> PairScan:
        return PairScan(self, model)

    def recorded(self, frame: int, most: int, rng: np.random.Generator) -> LorSample:
        first, second, counts, share = self._sample(frame, most, rng)
        return self._lors(first, second, counts / share)

    def possible(self, n: int, rng: np.random.Generator) -> LorSample:
        random_pairs = self.pairs.efficiencies.random_pairs
        live_share = len(random_pairs(_PILOT_PAIRS, rng)[0]) / _PILOT_PAIRS
        first, second, stands_for = random_pairs(round(n / max(live_share, _LEAST_LIVE_SHARE)), rng)
        return self._lors(first, second, np.full(len(first), stands_for))

    def along_axis(self, field_of_view: Grid) -> AxialView | None:
        """One sample of the whole scan, to which every frame gives as many events."""
        n_across = max(field_of_view.shape[:2])
        n_pixels = int(np.clip(n_across // 2, _FEWEST_PIXELS, _MOST_PIXELS))
        grid = Grid((n_pixels, n_pixels), n_across * field_of_view.voxel_size[0] / n_pixels)
        flat = self.crystals * np.array([1, 1, 0], np.float32)
        efficiencies = self.pairs.efficiencies

        def without_axial(first: np.ndarray, second: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
            are_apart = np.abs(flat[first] - flat[second]).max(1) > grid.voxel_size[0]
            return [array[are_apart] for array in (first, second, *others)]

        rng = np.random.default_rng(0)
        per_frame = max(_EVENTS_SAMPLED // len(self.frames), _FEWEST_PER_FRAME)
        *columns, shares = zip(*(self._sample(frame, per_frame, rng) for frame in range(len(self.frames))), strict=True)
        first, second, counts = without_axial(*map(np.concatenate, columns))
        a, b, stands_for = efficiencies.random_pairs(min(_PAIRS_SAMPLED, 4 * len(flat) ** 2), rng)
        a, b = without_axial(a, b)
        if len(counts) < _SUBSETS or not len(a):
            return None
        of_all_lines = efficiencies(a, b)
        typical = of_all_lines.mean()
        all_lines = LineProjector(flat[a], flat[b], grid, copy=False)
        sensitivity = all_lines.adjoint(of_all_lines / typical * np.float32(stands_for))
        if not sensitivity.any():
            return None
        of_events, of_lines = np.zeros(len(counts)), np.zeros(len(a))
        if self.randoms is not None:
            of_events, of_lines = (
                self.randoms.of_mixture(np.array(shares), *lors) for lors in ((first, second), (a, b))
            )
        return AxialView(
            grid=grid,
            projector=LineProjector(flat[first], flat[second], grid, copy=False),
            prompts=counts[:, None],
            randoms=(of_events / np.maximum(efficiencies(first, second) / typical, 1e-6)).astype(np.float32)[:, None],
            sensitivity=sensitivity,
            in_field=seen_voxels(sensitivity),
            n_subsets=_SUBSETS if len(counts) > _EVENTS_SAMPLED // 10 else 1,
            n_updates=_UPDATES,
            z=(self.crystals[np.r_[first, a], 2] + self.crystals[np.r_[second, b], 2]) / 2,
            net_counts=np.r_[counts, -of_lines * stands_for] / counts.sum(),
        )

    def _sample(
        self, frame: int, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The two crystals and the counts of about `most` of a frame's prompts, and their share of the frame."""
        share = min(most / np.maximum(self.store.n_rows(frame), 1), 1.0)
        keys, counts = [np.empty(0, np.int64)], [np.empty(0, np.float32)]
        for all_keys, all_counts in self.prompts(frame):
            is_drawn = rng.random(len(all_keys), np.float32) < share
            keys.append(all_keys[is_drawn])
            counts.append(all_counts[is_drawn])
        first, second, _ = self.pairs.indices(np.concatenate(keys))
        return first, second, np.concatenate(counts), share

    def _lors(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> LorSample:
        efficiency = self.pairs.efficiencies(first, second)
        is_kept = (efficiency > 0) & (np.abs(self.crystals[first] - self.crystals[second]).max(1) > _SHORTEST_MM)
        first = first[is_kept]
        second = second[is_kept]

        def randoms(frame: int) -> np.ndarray:
            return np.zeros(len(first), np.float32) if self.randoms is None else self.randoms.at(frame, first, second)

        return LorSample(self.crystals[first], self.crystals[second], weight[is_kept], efficiency[is_kept], randoms)


def _check_dead(path: Path, n_dead: int, n_live: int) -> None:
    dead = f"{n_dead} of {n_dead + n_live} prompts lie on pairs whose efficiency or alive fraction in the file is 0"
    if not n_live:
        raise InputError(f"{path}: {dead if n_dead else 'no prompt falls in these frames and energy bins'}")
    if n_dead > _TOLERATED_DEAD * (n_dead + n_live):
        warn(f"{path}: {dead}, and are left out")
