"""Scans whose frames share one set of bins."""

import copy
from collections.abc import Iterator, Sequence
from itertools import count
from math import gcd, prod
from typing import Any, Self

import numpy as np

from ..core.arrays import Array, Place, to_numpy
from ..core.checks import Shape
from ..core.errors import warn
from ..core.frames import Frames
from ..operators.arguments import without_repeats
from ..operators.base import Index, Operator
from ..operators.weights import MAX_STORED_WEIGHTS
from ..operators.wrap import as_operator
from .given_arrays import (
    checked_background,
    checked_counts,
    checked_factors,
    distinct_bins,
    on_distinct_bins,
    place_of_frames,
)
from .moved_mu import MuChanges
from .sampling import Draw
from .scan import Scan, Subset, mean_over_exposure, shared_by_frames
from .sinogram_geometry import SinogramGeometry, SubsetGeometry

# A weight and its column, in the matrix, its subsets and their transposes.
_BYTES_PER_STORED_WEIGHT = 40
# The two ends of a line, for the whole sinogram and for its subsets.
_BYTES_PER_LINE = 48
# Where a smaller share of the bins has counts, it pays to project only those.
_SPARSE_SHARE = 0.8
# With factors per frame, each of about 16 subsets has a sensitivity per frame, before and after the kernel.
_SENSITIVITIES_PER_FRAME = 32


class SinogramScan(Scan):
    """A dynamic scan whose frames share one set of bins.

    Parameters
    ----------
    P
        The projector: anything that `as_operator` takes.
    counts
        The prompts, uncorrected, of shape (*P.out_shape, n_frames), or a list with an array for each frame. The
        image is returned in this array's library and on its device.
    frames
        The start and duration of each frame, in seconds.
    factors
        Normalisation times attenuation, of shape `P.out_shape`; axes of length 1 are repeated, and the axis of TOF
        bins may be left out. Bins with factor 0 are dead, and their counts are ignored. Factors that differ between
        frames have a last axis of frames, or are a list with an array for each frame.
    frame_factors
        The share of the counts that decay and dead time leave, of shape (n_frames,).
    background
        The expected randoms and scatter, in counts, in either form of `counts`. Without the axis of TOF bins, each
        LOR's background is spread evenly over them.
    units
        The image's unit, such as "Bq/mL", if the factors calibrate it.
    decay_corrected
        Whether the image will be corrected for decay to time 0, by `frame_factors` or because the counts are.

    Notes
    -----
    E[counts[..., d]] = duration[d] * frame_factors[d] * factors * (P x_d) + background[..., d]

    The attributes `counts`, `factors` and `background` may be changed or replaced; each run reads them anew. An array
    of float32 in C order is used without a copy, so a change to the caller's array is then a change to the scan.
    """

    can_store_weights = True

    def __init__(
        self,
        P: Any,
        counts: Any,
        frames: Frames,
        *,
        factors: Any = None,
        frame_factors: Any = None,
        background: Any = None,
        units: str | None = None,
        decay_corrected: bool | None = None,
    ) -> None:
        self.projector = shared_by_frames(as_operator(P))
        super().__init__(frames, self.projector.in_shape, self.projector.grid, self.projector.provider, frame_factors)
        self._describe_image(units, decay_corrected)
        self.place = place_of_frames(counts)
        self._set_arrays(counts, factors, background)
        self._geometry = SinogramGeometry(self.projector, self._mean_factors(), self.place)
        self._check_last_axis_of_factors()

    def _check_last_axis_of_factors(self) -> None:
        is_ambiguous = self.projector.has_tof_axis and self.projector.out_shape[-1] == len(self.frames)
        if is_ambiguous and not self._has_factors_per_frame and np.ptp(without_repeats(self.factors), axis=-1).any():
            shape = (*self.projector.out_shape[:-1], 1, len(self.frames))
            warn(f"the last axis of factors is taken as the TOF bins. If it is the frames, give shape {shape}")

    def _set_arrays(self, counts: Any, factors: Any, background: Any) -> None:
        self.counts = checked_counts(counts, self.projector, len(self.frames))
        self.factors = checked_factors(factors, self.projector, len(self.frames))
        self.background: np.ndarray | None = None
        if background is not None:
            self.background = checked_background(background, self.projector, len(self.frames))
        self._frame_counts: np.ndarray | None = None

    @property
    def _has_factors_per_frame(self) -> bool:
        return self.factors.ndim > len(self.projector.out_shape)

    @property
    def _factors_by_frame(self) -> np.ndarray:
        """The factors with a last axis of frames, or of length 1 if all frames share them."""
        return self.factors if self._has_factors_per_frame else self.factors[..., None]

    def _mean_factors(self) -> np.ndarray:
        if not self._has_factors_per_frame:
            return self.factors
        return on_distinct_bins(lambda values: values.mean(-1, keepdims=True), self.factors)[..., 0]

    @property
    def frame_counts(self) -> np.ndarray:
        if self._frame_counts is None:
            live = without_repeats(self._factors_by_frame) > 0
            bin_axes = tuple(range(len(self.projector.out_shape)))
            self._frame_counts = np.asarray(self.counts.sum(bin_axes, dtype=np.float64, where=live))
        return self._frame_counts

    @property
    def sensitivity(self) -> np.ndarray:
        return self._geometry.sensitivity

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        if not self._has_factors_per_frame:
            return super().frame_sensitivities(frames)
        (whole,) = self._geometry.subsets(1)
        return np.concatenate([to_numpy(self._own_sensitivities(whole, np.array([frame]))) for frame in frames], -1)

    def _own_sensitivities(self, geometry: SubsetGeometry, frames: np.ndarray) -> Array:
        factors = _in_bins(self.factors, geometry.bins, geometry.projector.out_shape)
        return geometry.projector.adjoint(self.place.put(factors.take(frames, -1)))

    def most_subsets(self) -> int:
        return self.projector.most_subsets()

    def subsets(self, frames: np.ndarray, n: int) -> list[Subset]:
        return [self._subset(geometry, frames) for geometry in self._geometry.subsets(n)]

    def _subset(self, geometry: SubsetGeometry, frames: np.ndarray) -> Subset:
        projector = geometry.projector
        shape = projector.out_shape
        # What repeats along the TOF bins has length 1 there, and is broadcast in the update.
        factors = distinct_bins(_in_bins(self._factors_by_frame, geometry.bins, shape))
        sensitivity = geometry.sensitivity
        if self._has_factors_per_frame:
            factors = factors.take(frames, -1)
            sensitivity = self._own_sensitivities(geometry, frames)
        counts = _in_bins(self.counts, geometry.bins, shape).take(frames, -1) * (factors > 0)
        background = None
        if self.background is not None:
            scale = np.where(factors > 0, factors, np.inf) * self.exposure[frames].astype(np.float32)
            background = distinct_bins(_in_bins(self.background, geometry.bins, shape)).take(frames, -1) / scale
        # Bins without counts add nothing to the back projection.
        filled = counts.any(-1)
        smaller = projector.take_bins(np.flatnonzero(filled)) if 0 < filled.mean() < _SPARSE_SHARE else None
        if smaller is not None:
            projector = smaller
            background = None if background is None else np.broadcast_to(background, counts.shape)[filled]
            counts = counts[filled]
        if background is not None:
            background = self.place.put(background)
        return Subset(projector, self.place.put(counts), background, sensitivity)

    def working_bytes(self) -> np.ndarray:
        n_sinograms = 3 if self.background is None else 4
        n_values = prod(self.projector.out_shape) * n_sinograms
        if self._has_factors_per_frame:
            n_values += _SENSITIVITIES_PER_FRAME * prod(self.image_shape)
        return np.full(len(self.frames), 4 * n_values)

    def _refresh(self) -> None:
        """Take in what the caller has changed or replaced since the last run."""
        self._set_arrays(self.counts, self.factors, self.background)
        factors = self._mean_factors()
        if not self._geometry.is_for(self.projector, factors):
            self._geometry = SinogramGeometry(self.projector, factors, self.place)

    def for_run(self, *, store_weights: bool = True) -> "SinogramScan":
        self._refresh()
        scan = copy.copy(self)
        if not store_weights:
            scan._geometry = SinogramGeometry(self.projector, self._mean_factors(), self.place, stores_weights=False)
        return scan

    def on(self, place: Place) -> "SinogramScan":
        self._refresh()
        scan = super().on(place)
        if place.key != self.place.key:
            scan._geometry = SinogramGeometry(self.projector, self._mean_factors(), place)
        return scan

    def projectors(self) -> list[Operator]:
        return [self.projector]

    def gpu_bytes(self) -> float:
        n_lines = prod(self.projector.out_shape[:-1] if self.projector.has_tof_axis else self.projector.out_shape)
        return max(self._matrix_bytes(), _BYTES_PER_LINE * n_lines)

    def share_off_grid(self) -> float:
        path_lengths = self._projection_of(np.ones(self.image_shape, np.float32))
        off_grid = (path_lengths == 0)[..., None] & (without_repeats(self._factors_by_frame) > 0)
        counts = self.counts.sum(dtype=np.float64, where=off_grid)
        background = 0 if self.background is None else self.background.sum(dtype=np.float64, where=off_grid)
        beyond_chance = counts - background - 5 * np.sqrt(counts)
        return float(max(beyond_chance, 0) / self.frame_counts.sum())

    def imbalance(self, n_subsets: int) -> float:
        if n_subsets == 1:
            return 0
        self._refresh()
        return self._geometry.imbalance(n_subsets)

    def usual_subsets(self, usual: int) -> int:
        n_bins = prod(self.projector.out_shape)
        is_flattened = len(self.projector.out_shape) == 1 and self.most_subsets() == n_bins
        if not is_flattened:
            return usual
        # Flattened sinograms are dealt bin by bin, so a common divisor would give a subset few radial positions.
        return next(n for n in count(usual) if gcd(n, n_bins) == 1)

    def stored_bytes(self) -> float:
        background_bytes = 0 if self.background is None else without_repeats(self.background).nbytes
        factor_bytes = without_repeats(self.factors).nbytes if self._has_factors_per_frame else 0
        return self.counts.nbytes + background_bytes + factor_bytes + self._matrix_bytes()

    def _matrix_bytes(self) -> float:
        n_weights = self.projector.weights_to_store() if self._geometry.stores_weights else 0
        return _BYTES_PER_STORED_WEIGHT * n_weights if n_weights <= MAX_STORED_WEIGHTS else 0

    def _probes(self, image: Array) -> Iterator[Array]:
        yield self._geometry.projector(image)
        if self.scatter is not None and self.background is not None:  # the caller may have changed it
            yield self.background.sum(0)

    def contents(self) -> Iterator[np.ndarray]:
        yield self.counts
        yield without_repeats(self.factors)
        yield np.array(str(self.projector.view_axis).encode(), ndmin=1)
        if self.background is not None and self.scatter is None:
            yield without_repeats(self.background)

    def merged(self, groups: Sequence[np.ndarray]) -> "SinogramScan":
        scan = self._with_frames_merged(groups)
        counts = self.counts
        background = self.background
        if self._has_factors_per_frame:
            scan.factors = on_distinct_bins(lambda values: _joined_factors(values, groups, self.exposure), self.factors)
            # A bin that is dead in one frame may be live in the joined one, which must not get its counts.
            is_live = distinct_bins(self.factors) > 0
            counts = counts * is_live
            background = None if background is None else background * is_live
        scan.counts = _summed_frames(counts, groups)
        if background is not None:
            scan.background = _summed_frames(background, groups)
        return scan

    def with_background(self, background: Any) -> "SinogramScan":
        """The scan with these expected randoms and scatter, in counts of the shape of `counts`, or with none."""
        scan = self._derived()
        scan._set_arrays(self.counts, self.factors, background)
        scan.scatter = None
        return scan

    def _with_mu_changes(self, changes: MuChanges) -> "SinogramScan":
        scan = self._derived()
        scan.mu_map = None  # it cannot be moved again
        scan.factors = np.array(np.broadcast_to(self._factors_by_frame, self.counts.shape))
        for pose in np.setdiff1d(changes.of_frame, [0]):
            survival = np.exp(-self._projection_of(changes.moved[pose - 1]))
            scan.factors[..., changes.of_frame == pose] *= survival[..., None]
        return scan

    def _redrawn(self, draw: Draw, seed: int, fraction: float) -> "SinogramScan":
        scan = self._derived()
        scan.counts = draw(self.counts, np.random.default_rng(seed))
        scan.exposure = self.exposure * fraction
        if self.background is not None and fraction != 1:
            scan.background = on_distinct_bins(lambda values: values * np.float32(fraction), self.background)
        return scan

    def _derived(self) -> Self:
        scan = super()._derived()
        scan._frame_counts = None
        return scan

    def _projection_of(self, image: np.ndarray) -> np.ndarray:
        return to_numpy(self._geometry.projector(self.place.put(image)))


def _summed_frames(data: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    return on_distinct_bins(lambda values: np.stack([values[..., group].sum(-1) for group in groups], -1), data)


def _joined_factors(factors: np.ndarray, groups: Sequence[np.ndarray], exposure: np.ndarray) -> np.ndarray:
    return np.stack([mean_over_exposure(factors[..., group], exposure[group]) for group in groups], -1)


def _in_bins(data: np.ndarray, bins: Index, shape: Shape) -> np.ndarray:
    """All frames of `data` in a subset's bins, which have `shape`."""
    index = bins if isinstance(bins, tuple) else (bins,)
    if any(part is Ellipsis for part in index):  # keep the ellipsis from reaching the axis of frames
        index = (*index, slice(None))
    return data[index].reshape(*shape, data.shape[-1])
