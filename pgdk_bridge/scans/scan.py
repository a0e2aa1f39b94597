"""What EM needs of a scan, however its counts are stored."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import HOST, Array, Place, to_numpy
from ..core.checks import Shape, numbers
from ..core.errors import InputError
from ..core.frames import Frames
from ..core.grid import Grid
from ..operators.base import Operator
from .moved_mu import MuChanges, mu_changes
from .sampling import Draw, dropped_counts, kept_counts, poisson_counts
from .scatter_summary import ScatterSummary

_VALUES_PER_SUM = 64


@dataclass(frozen=True)
class Subset:
    """One ordered subset of the data of some frames, which are the last axis of each array.

    `background` is in the unit of `projector(x)`: the expected randoms and scatter, divided by the bin's factor and
    the frame's exposure. `sensitivity` is P' factors, and its last axis has length 1 if all frames share it.
    """

    projector: Operator
    counts: Array  # the prompts, of shape (*projector.out_shape, n_frames)
    background: Array | None  # broadcasts to the shape of `counts`
    sensitivity: Array


@dataclass(frozen=True, kw_only=True)
class ScanFacts:
    """What a scanner's file tells of a scan besides its counts. Each becomes the `Scan` attribute of its name."""

    sidecar: dict[str, Any]
    units: str | None = None
    mu_map: Any = None
    scatter: ScatterSummary | None = None
    resolution: float | None = None


class Scan(ABC):
    """Counts with E[counts[..., d]] = duration[d] * frame_factors[d] * factors * (P x_d) + background[..., d].

    Methods that return a scan leave this one as it is, and read no file again. `load` makes a scan of raw data, and
    `SinogramScan` and `ListModeScan` make one of arrays.

    Parameters
    ----------
    frames
        The timing, in seconds.
    image_shape, grid
        The shape of one frame's image, and its voxels if they are known.
    provider
        The name of the library that projects, if it is known.
    frame_factors
        The share of each frame's counts that decay and dead time leave, of shape (n_frames,). Default: 1.
    """

    frames: Frames
    image_shape: Shape
    grid: Grid | None
    provider: str | None
    projection: str | None = None  # who computes the projections, where the provider's name does not say it all
    projection_on_gpu: str | None = None  # the same for a run on a GPU, where that differs
    exposure: np.ndarray  # duration * frame_factors, in seconds
    units: str | None = None  # of the image
    mu_map: Any = None  # the `MuMap` that the attenuation was projected from, if a reader did so
    resolution: float | None = None  # the scanner's FWHM near its centre, in mm, where that is known
    sidecar: dict[str, Any]  # PET-BIDS facts for the image's sidecar
    place: Place = HOST  # where EM runs, and where the image is returned
    device_asked: str = "auto"  # the option `device` of the run that this copy of a scan is for
    can_store_weights: bool = False  # whether a run may hold the projector's weights as a matrix
    source: tuple[Path, dict[str, Any]] | None = None  # the file and the options that `load` made this scan from
    scatter: ScatterSummary | None = None  # if `load` estimated the scatter in the background
    warnings: tuple[str, ...] = ()  # those of loading, for the record of a run

    def __init__(
        self, frames: Frames, image_shape: Shape, grid: Grid | None, provider: str | None, frame_factors: Any = None
    ) -> None:
        if not isinstance(frames, Frames):
            raise InputError(f"frames must be Frames(start, duration) or Frames.parse(spec), found {frames!r:.60}")
        self.frames = frames
        self.image_shape = image_shape
        self.grid = grid
        self.provider = provider
        self.exposure = frames.duration * _checked_frame_factors(frame_factors, len(frames))
        self.sidecar = {}

    @property
    def acquisition(self) -> Acquisition:
        """The frames, the unit and the sidecar's facts as a typed record. It is read from those three each time."""
        return replace(Acquisition.from_bids(self.sidecar, self.frames), unit=self.units)

    @property
    @abstractmethod
    def frame_counts(self) -> np.ndarray:
        """The number of counts in each frame."""

    @property
    @abstractmethod
    def sensitivity(self) -> np.ndarray:
        """The back projection of the factors of all bins, as an image on the host; of all frames, the mean."""

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        """The sensitivity of the frames with these numbers, on the last axis. It has length 1 if all share one."""
        return self.sensitivity[..., None]

    @abstractmethod
    def most_subsets(self) -> int:
        """The largest number of subsets that the data can be cut into."""

    @abstractmethod
    def subsets(self, frames: np.ndarray, n: int) -> list[Subset]:
        """The data of the frames with these numbers, cut into `n` subsets, as arrays of `place`."""

    @abstractmethod
    def working_bytes(self) -> np.ndarray:
        """The memory that each frame's data take while EM runs on it."""

    @abstractmethod
    def contents(self) -> Iterator[np.ndarray]:
        """Arrays that, with the `signature`, tell these data from any others. They repeat to the last bit.

        A background with estimated scatter does not, so it is left out, and the signature stands for it.
        """

    @abstractmethod
    def merged(self, groups: Sequence[np.ndarray]) -> "Scan":
        """The scan with each group of successive frames as one frame."""

    def thinned(self, fraction: float, seed: int) -> "Scan":
        """The scan with each count kept at probability `fraction`. Its images have the same activity."""
        return self._redrawn(partial(kept_counts, fraction=fraction), seed, fraction)

    def split(self, fraction: float, seed: int) -> "tuple[Scan, Scan]":
        """The thinned scan, and the scan of the counts that it lacks. Their noise is independent."""
        kept = self._redrawn(partial(kept_counts, fraction=fraction), seed, fraction)
        return kept, self._redrawn(partial(dropped_counts, fraction=fraction), seed, 1 - fraction)

    def resampled(self, seed: int) -> "Scan":
        """The scan with each bin's counts drawn anew, from a Poisson distribution around the measured number."""
        return self._redrawn(poisson_counts, seed, 1)

    @abstractmethod
    def _redrawn(self, draw: Draw, seed: int, fraction: float) -> "Scan":
        """The scan with counts from `draw`, of which `fraction` times as many are expected."""

    @abstractmethod
    def projectors(self) -> list[Operator]:
        """The projectors that EM cuts into subsets, or a sample of each kind. They tell where it can run."""

    @abstractmethod
    def _probes(self, image: Array) -> Iterator[Array]:
        """The projections of `image` along all lines of these data."""

    def signature(self) -> np.ndarray:
        """Numbers that tell this scan's geometry from any other. Compare them to 1e-4: a GPU's sums do not repeat.

        Two geometries can share a sensitivity, but not the projection of a random image.
        """
        image = self.place.put(np.random.default_rng(0).random(self.image_shape, np.float32))
        sums = [_short_sums(to_numpy(projection)) for projection in self._probes(image)]
        if self.scatter is not None:
            sums.append(self.scatter.signature())
        sensitivities = self.frame_sensitivities(np.arange(len(self.frames)))
        return np.concatenate([_short_sums(sensitivities), *sums])

    def on(self, place: Place) -> Self:
        """The same scan, with EM running in `place`."""
        scan = copy.copy(self)
        scan.place = place
        if place.is_gpu:
            scan.projection = self.projection_on_gpu or self.projection
        return scan

    def with_attenuation_moved(self, poses: np.ndarray) -> "Scan":
        """The scan with its mu map in each frame's pose. It is this very scan if it has no map, or nothing moves.

        `poses` has shape (n_frames, 4, 4), and leads from the map's pose to each frame's, in the grid's NIfTI mm.
        """
        if self.mu_map is None or self.grid is None:
            return self
        changes = mu_changes(self.mu_map, self.grid, poses)
        return self._with_mu_changes(changes) if changes.of_frame.any() else self

    def _with_mu_changes(self, changes: MuChanges) -> "Scan":
        raise NotImplementedError(f"{type(self).__name__} has a mu map, but cannot move it")

    def gpu_bytes(self) -> float:
        """The memory that the projector and the sensitivities take on a GPU throughout."""
        return 0

    def for_run(self, *, store_weights: bool = True) -> "Scan":
        """The scan as its arrays are now. Without `store_weights` it projects frame by frame, in less memory."""
        return self

    def share_off_grid(self) -> float:
        """The share of the counts, beyond background and chance, on lines that miss the image."""
        return 0

    def usual_subsets(self, usual: int) -> int:
        """The number of subsets nearest to `usual` that cuts these data evenly."""
        return usual

    def imbalance(self, n_subsets: int) -> float:
        """How unlike so many subsets see the image, from 0 to 1. Events are dealt at random, so theirs see it alike."""
        return 0

    def stored_bytes(self) -> float:
        """The memory that the data and the projector take throughout."""
        return 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.image_shape}, {self.frames})"

    def _take_facts(self, facts: "ScanFacts | Scan") -> None:
        # The unit is kept in `units` alone, so that a caller who changes it is obeyed.
        self.sidecar = {key: value for key, value in facts.sidecar.items() if key != "Units"}
        self.units = facts.units
        self.mu_map = facts.mu_map
        self.scatter = facts.scatter
        self.resolution = facts.resolution

    def _describe_image(self, units: Any, decay_corrected: Any) -> None:
        """Note what a file would say of the image: its unit, and whether it is corrected for decay."""
        if units is not None and not (isinstance(units, str) and units.strip()):
            raise InputError(f"units must be text such as 'Bq/mL', found {units!r:.60}")
        if not isinstance(decay_corrected, bool | np.bool_ | None):
            raise InputError(f"decay_corrected must be True or False, found {decay_corrected!r:.60}")
        self.units = units
        if decay_corrected is not None:
            self.sidecar = Acquisition(is_decay_corrected=bool(decay_corrected), decay_time=0.0).to_bids()

    def _derived(self) -> Self:
        """A copy that is about to get other data, and so is no longer what its file holds."""
        scan = copy.copy(self)
        scan.source = None
        return scan

    def _with_frames_merged(self, groups: Sequence[np.ndarray]) -> Self:
        start = np.array([self.frames.start[group[0]] for group in groups])
        end = np.array([self.frames.end[group[-1]] for group in groups])
        scan = self._derived()
        scan.frames = Frames(start, end - start)
        scan.exposure = np.array([self.exposure[group].sum() for group in groups])
        return scan


def mean_over_exposure(values: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The factors or the sensitivity of frames that are joined into one. The frames are the last axis of `values`."""
    return values @ (exposure / exposure.sum()).astype(np.float32)


def shared_by_frames(projector: Operator) -> Operator:
    """A scan's projector must be the same in all frames, since frames are joined and projected together."""
    if projector.n_frames is not None:
        raise InputError(f"{projector!r} differs between frames, but a scan's projector must be the same in all")
    return projector


def _short_sums(values: np.ndarray) -> np.ndarray:
    """Weighted sums of a few successive values each, in which one changed value or two swapped ones still show."""
    flat = np.abs(values).reshape(-1)
    rows = np.pad(flat, (0, -len(flat) % _VALUES_PER_SUM)).reshape(-1, _VALUES_PER_SUM)
    return rows @ np.random.default_rng(0).uniform(0.5, 1.5, _VALUES_PER_SUM).astype(np.float32)


def _checked_frame_factors(frame_factors: Any, n_frames: int) -> np.ndarray:
    if frame_factors is None:
        return np.ones(n_frames)
    factors = numbers("frame_factors", frame_factors, dtype=np.float64)
    if factors.shape != (n_frames,):
        raise InputError(f"frame_factors must have one value per frame, shape {(n_frames,)}, found {factors.shape}")
    if (factors <= 0).any():
        raise InputError(f"frame_factors must be positive, found {factors.min():g} in frame {factors.argmin()}")
    return factors
