"""The counts of a ring scanner in the bins of a sinogram, with their factors."""

from functools import cached_property

import numpy as np

from ...core.frames import Frames
from ...core.grid import Grid
from ...corrections.scatter.coincidences import LorSample, random_share
from ...scans.scan import Scan
from ..common.crop import AxialView
from ..common.raw_data import Counts, ScanModel
from .bin_scan import BinScan
from .corrections import Corrections, GivenScatter
from .geometry import MAX_PER_RING
from .measured import Measured
from .projector import BlockProjector
from .whole_sinograms import whole_sinograms

_SHARED_WEIGHTS_COST = 0.03  # the time for a bin of a whole sinogram, relative to a LOR that the provider projects
_MOST_WHOLE_BINS = 1 << 28  # of all frames; counts and background then take 2 GB


class BinCounts(Counts):
    """A ring scanner's counts with their corrections.

    Parameters
    ----------
    corrections
        The bins' factors. For rebinned counts, they may be on the 3D bins that the counts were summed from.
    crop_pixels
        The most pixels across the coarse image of the crop.
    may_use_disk
        Whether whole sinograms that are too large for the memory may be kept on disk.
    """

    tof_sigma: float | None = None

    def __init__(
        self,
        frames: Frames,
        measured: Measured,
        corrections: Corrections,
        *,
        given_scatter: GivenScatter | None = None,
        gain: np.ndarray | float = 1.0,
        crop_pixels: int = MAX_PER_RING,
        may_use_disk: bool = False,
    ) -> None:
        self.frames = frames
        self.measured = measured
        self.corrections = corrections
        self.given_scatter = given_scatter
        self.gain = gain
        self.knows_randoms = measured.randoms is not None
        self.is_rebinned = measured.layout != corrections.layout
        self._layout = measured.layout
        self._crop_pixels = crop_pixels
        self._may_use_disk = may_use_disk
        scanner = measured.layout.scanner
        around = np.tile(scanner.positions, (scanner.n_rings, 1))
        self.crystals = np.column_stack([around, scanner.ring_z.repeat(scanner.per_ring)])

    @cached_property
    def rebinned(self) -> tuple[np.ndarray, np.ndarray]:
        """The efficiency of rebinned bins, (planes, lines), and each 3D plane's share in it, (3D planes, planes)."""
        in_3d = self.corrections.layout
        efficiency = np.zeros((self._layout.n_planes, self._layout.n_lines), np.float32)
        shares = np.zeros((in_3d.n_planes, self._layout.n_planes))
        for segment in in_3d.segments:
            planes = np.arange(segment.start, segment.stop)
            of_segment = self.corrections.efficiency(planes[:, None], None)
            efficiency[in_3d.ring_sum[planes]] += of_segment
            shares[planes, in_3d.ring_sum[planes]] = of_segment.sum(1)
        return efficiency, shares / np.where(shares.any(0), shares.sum(0), 1)

    def along_axis(self, field_of_view: Grid) -> AxialView:
        return self.measured.along_axis(self._crop_pixels)

    def scan(self, model: ScanModel) -> Scan:
        """Whole sinograms if the counts are rebinned, or fill so many bins that this is faster; else a `BinScan`."""
        projector = BlockProjector(self._layout, model.grid)
        n_whole_bins = len(projector.lines) * self._layout.n_planes * len(self.frames)
        fits_memory = n_whole_bins <= _MOST_WHOLE_BINS
        is_whole_faster = _suits_whole_sinograms(self.measured, projector, n_whole_bins)
        if self.is_rebinned or (is_whole_faster and (fits_memory or self._may_use_disk)):
            return whole_sinograms(self, model, projector, on_disk=self._may_use_disk and not fits_memory)
        return BinScan(self, model, projector)

    def recorded(self, frame: int, most: int, rng: np.random.Generator) -> LorSample:
        bins = self.measured.unshifted_counts(frame)
        chosen, stands_for = random_share(len(bins.keys), most, rng)
        return self._lors(bins.keys[chosen], bins.counts[chosen] * stands_for)

    def possible(self, n: int, rng: np.random.Generator) -> LorSample:
        layout = self.corrections.layout
        keys, stands_for = random_share(layout.n_lines * layout.n_planes, n, rng)
        weight = np.full(len(keys), stands_for)
        if not self.is_rebinned:
            return self._lors(keys, weight)
        # Oblique lines have more scatter than the direct one that they are summed into, and wider tails.
        planes, lines = layout.indices(keys)
        efficiency = self.corrections.efficiency(planes, lines)
        planes, lines, weight, efficiency = (each[efficiency > 0] for each in (planes, lines, weight, efficiency))
        summed = self._lors(self._layout.keys(layout.ring_sum[planes], lines), weight)

        def randoms(frame: int) -> np.ndarray:
            return summed.randoms(frame) * efficiency / summed.efficiency

        return LorSample(*layout.end_points(planes, lines), weight, efficiency, randoms, is_rebinned=True)

    def efficiency(self, planes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """As `Corrections.efficiency`, but always for the bins of the counts."""
        return self.rebinned[0][planes, lines] if self.is_rebinned else self.corrections.efficiency(planes, lines)

    def _lors(self, keys: np.ndarray, weight: np.ndarray) -> LorSample:
        planes, lines = self._layout.indices(keys)
        efficiency = self.efficiency(planes, lines)
        is_live = efficiency > 0
        planes = planes[is_live]
        lines = lines[is_live]
        model = self.measured.randoms

        def randoms(frame: int) -> np.ndarray:
            return np.zeros(len(planes), np.float32) if model is None else model.at(frame, planes, lines)

        return LorSample(*self._layout.end_points(planes, lines), weight[is_live], efficiency[is_live], randoms)


def _suits_whole_sinograms(measured: Measured, projector: BlockProjector, n_whole_bins: int) -> bool:
    if measured.layout.span == 1:
        return False
    # Planes that are left to the provider gain nothing from being projected whole.
    cost_per_bin = max(_SHARED_WEIGHTS_COST, float(projector.differs.mean()))
    return cost_per_bin * n_whole_bins < measured.n_bins
