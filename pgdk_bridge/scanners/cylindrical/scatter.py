"""The estimate of scatter for counts in the bins of a sinogram."""

from typing import NamedTuple

import numpy as np

from ...corrections.scatter.coincidences import LorSample, ScatterInputs, random_share
from ...corrections.scatter.estimate import estimate_scatter
from .corrections import CorrectionModel, Corrections
from .disk_sinograms import FrameStore
from .geometry import Layout
from .measured import Measured


class Rebinned(NamedTuple):
    """The `efficiency` of rebinned bins as (planes, lines), and each 3D plane's `shares` in it, (3D planes, planes)."""

    efficiency: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, layout: Layout, corrections: Corrections) -> "Rebinned":
        in_3d = corrections.layout
        efficiency = np.zeros((layout.n_planes, layout.n_lines), np.float32)
        shares = np.zeros((in_3d.n_planes, layout.n_planes))
        for segment in in_3d.segments:
            planes = np.arange(segment.start, segment.stop)
            of_segment = corrections.efficiency(planes[:, None], None)
            efficiency[in_3d.ring_sum[planes]] += of_segment
            shares[planes, in_3d.ring_sum[planes]] = of_segment.sum(1)
        return cls(efficiency, shares / np.where(shares.any(0), shares.sum(0), 1))


class BinCoincidences:
    """A block scanner's counts as the `Coincidences` that an estimate of scatter needs."""

    tof_sigma: float | None = None

    def __init__(self, measured: Measured, model: CorrectionModel) -> None:
        self._measured = measured
        self._layout = measured.layout
        self._corrections = model.corrections
        is_rebinned = measured.layout != model.corrections.layout
        self.rebinned = Rebinned.of(measured.layout, model.corrections) if is_rebinned else None
        scanner = measured.layout.scanner
        around = np.tile(scanner.positions, (scanner.n_rings, 1))
        self.crystals = np.column_stack([around, scanner.ring_z.repeat(scanner.per_ring)])
        self.grid = model.grid
        self.frames = model.frames
        self.exposure = model.frames.duration * model.frame_factors
        self.knows_randoms = measured.randoms is not None

    def recorded(self, frame: int, most: int, rng: np.random.Generator) -> LorSample:
        bins = self._measured.unshifted_counts(frame)
        chosen, stands_for = random_share(len(bins.keys), most, rng)
        return self._lors(bins.keys[chosen], bins.counts[chosen] * stands_for)

    def possible(self, n: int, rng: np.random.Generator) -> LorSample:
        layout = self._corrections.layout
        keys, stands_for = random_share(layout.n_lines * layout.n_planes, n, rng)
        weight = np.full(len(keys), stands_for)
        if self.rebinned is None:
            return self._lors(keys, weight)
        # Oblique lines have more scatter than the direct one that they are summed into, and wider tails.
        lines, planes = np.divmod(keys, layout.n_planes)
        efficiency = self._corrections.efficiency(planes, lines)
        planes, lines, weight, efficiency = (each[efficiency > 0] for each in (planes, lines, weight, efficiency))
        summed = self._lors(lines * self._layout.n_planes + layout.ring_sum[planes], weight)

        def randoms(frame: int) -> np.ndarray:
            return summed.randoms(frame) * efficiency / summed.efficiency

        return LorSample(*layout.end_points(planes, lines), weight, efficiency, randoms, is_rebinned=True)

    def efficiency(self, planes: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
        """As `Corrections.efficiency`, but always for the bins of the counts."""
        if self.rebinned is None:
            return self._corrections.efficiency(planes, lines)
        return self.rebinned.efficiency[planes.ravel()] if lines is None else self.rebinned.efficiency[planes, lines]

    def _lors(self, keys: np.ndarray, weight: np.ndarray) -> LorSample:
        lines, planes = np.divmod(keys.astype(np.intp), self._layout.n_planes)
        efficiency = self.efficiency(planes, lines)
        is_live = efficiency > 0
        planes = planes[is_live]
        lines = lines[is_live]
        model = self._measured.randoms

        def randoms(frame: int) -> np.ndarray:
            return np.zeros(len(planes), np.float32) if model is None else model.at(model.rates(frame), planes, lines)

        return LorSample(*self._layout.end_points(planes, lines), weight[is_live], efficiency[is_live], randoms)


class EstimatedScatter:
    """The expected scatter of a scan's bins, in counts in a whole frame. Making one runs the estimate.

    Parameters
    ----------
    measured
        The counts.
    model
        The frames, the grid and the other corrections.
    inputs
        The mu map and the energy window.

    Attributes
    ----------
    summary : ScatterSummary
    """

    def __init__(self, measured: Measured, model: CorrectionModel, inputs: ScatterInputs) -> None:
        self._layout = measured.layout
        self._plane_z = model.corrections.layout.plane_z
        self._data = BinCoincidences(measured, model)
        self._rates, self.summary = estimate_scatter(self._data, inputs)

    def at(self, frame: int, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The scatter of the bins with these planes and lines, all of shape (bins,)."""
        rates = self._rates.at(frame, *self._layout.end_points(planes, lines))
        return rates * self._data.efficiency(planes, lines) * np.float32(self._data.exposure[frame])

    def add_to(self, background: np.ndarray | FrameStore, lines: np.ndarray) -> None:
        """Add the scatter to `background`, of shape (frames, lines, planes), which holds these lines."""
        layout = self._layout
        efficiency = np.empty((len(lines), layout.n_planes), np.float32)
        for segment in layout.segments:
            planes = np.arange(segment.start, segment.stop)
            efficiency[:, segment] = self._data.efficiency(planes[:, None], None)[:, lines].T
        shares = None if self._data.rebinned is None else self._data.rebinned.shares
        for frame, exposure in enumerate(self._data.exposure):
            scatter = self._rates.in_sinogram(frame, layout.ends[:, lines], self._plane_z, shares)
            scatter *= efficiency
            scatter *= np.float32(exposure)
            background[frame][:] += scatter
