"""Whole sinograms that are too large for the memory, such as the frames of an hour's scan of a human brain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ...core.arrays import to_numpy
from ...core.checks import Shape
from ...core.errors import InputError
from ...core.frames import Frames
from ...scans.given_arrays import checked_background, checked_factors
from ...scans.moved_mu import MuChanges
from ...scans.sampling import Draw
from ...scans.scan import Subset
from ...scans.sinogram import SinogramScan
from ...scans.sinogram_geometry import SinogramGeometry
from ..common.raw_data import ScanModel
from ..common.store import Scratch
from .projector import BlockProjector

_VALUE_BYTES = 4


class FrameStore:
    """One array of float32 for each frame, in a temporary file. They start as zeros.

    `store[frame]` maps that frame's array, which can be written to. It takes memory only while it is held.
    """

    def __init__(self, n_frames: int, shape: Shape) -> None:
        self.n_frames = n_frames
        self.shape = shape
        self._scratch = Scratch()
        self._path = self._scratch.folder / "frames"
        self._frame_bytes = _VALUE_BYTES * prod(shape)
        self._scratch.check_room(n_frames * self._frame_bytes)
        with self._path.open("wb") as file:
            file.truncate(n_frames * self._frame_bytes)

    @classmethod
    def of(cls, n_frames: int, shape: Shape, values_of: Callable[[int], np.ndarray]) -> "FrameStore":
        """The store with `values_of(frame)` in each frame."""
        store = cls(n_frames, shape)
        for frame in range(n_frames):
            store[frame] = values_of(frame)
        return store

    def __getitem__(self, frame: int) -> np.ndarray:
        return np.asarray(np.memmap(self._path, np.float32, "r+", int(frame) * self._frame_bytes, self.shape))

    def __setitem__(self, frame: int, values: np.ndarray) -> None:
        self[frame][...] = values.reshape(self.shape)

    def frames_last(self, shape: Shape) -> np.ndarray:
        """All frames, mapped as one read-only array of shape (*shape, n_frames)."""
        return np.moveaxis(np.asarray(np.memmap(self._path, np.float32, "r", shape=(self.n_frames, *shape))), 0, -1)


class RingSinogramScan(SinogramScan):
    """A ring scanner's whole sinograms. The arrays are those of a `SinogramScan`."""

    def __init__(
        self, P: BlockProjector, frames: Frames, model: ScanModel, counts: Any, factors: np.ndarray, background: Any
    ) -> None:
        super().__init__(P, counts, frames, factors=factors, frame_factors=model.frame_factors, background=background)
        self._take_facts(model.facts)
        self.projection = f"The projections and the sensitivity image are computed {P.describe()}."
        self.projection_on_gpu = f"The projections and the sensitivity image are computed by {P.provider}."

    def share_off_grid(self) -> float:
        return 0  # the crop has looked for activity outside the grid


class DiskSinogramScan(RingSinogramScan):
    """A scan whose `counts` and `background` are given as a `FrameStore` each, and are read-only.

    Only the frames of one batch are in memory at a time.
    """

    _mu_changes: MuChanges | None = None  # applied to each batch, since factors for all frames would not fit
    _moved_sensitivities: np.ndarray  # one for each pose of `_mu_changes`

    def _set_arrays(self, counts: Any, factors: Any, background: Any) -> None:
        self._counts: FrameStore = counts
        self._background: FrameStore | None = background
        self.factors = checked_factors(factors, self.projector, len(self.frames))
        if self._has_factors_per_frame:
            raise InputError("sinograms that are kept on disk need the same factors in all frames")
        self._frame_counts = None

    def _refresh(self) -> None:
        if not self._geometry.is_for(self.projector, self.factors):
            self._set_arrays(self._counts, self.factors, self._background)
            self._geometry = SinogramGeometry(self.projector, self.factors, self.place)

    @property
    def counts(self) -> np.ndarray:  # type: ignore[override]
        return self._counts.frames_last(self.projector.out_shape)

    @property
    def background(self) -> np.ndarray | None:  # type: ignore[override]
        return None if self._background is None else self._background.frames_last(self.projector.out_shape)

    @property
    def frame_counts(self) -> np.ndarray:
        if self._frame_counts is None:
            is_live = (self.factors > 0).reshape(self._counts.shape)
            sums = [self._counts[frame].sum(dtype=np.float64, where=is_live) for frame in range(len(self.frames))]
            self._frame_counts = np.array(sums)
        return self._frame_counts

    def subsets(self, frames: np.ndarray, n: int) -> list[Subset]:
        batch = SinogramScan.__new__(SinogramScan)
        vars(batch).update(vars(self))
        batch.exposure = self.exposure[frames]
        batch.counts = self.counts[..., frames]
        batch.background = None if self.background is None else self.background[..., frames]
        if self._mu_changes is not None:
            batch = batch._with_mu_changes(self._mu_changes.for_frames(frames))
        return batch.subsets(np.arange(len(frames)), n)

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        if self._mu_changes is None:
            return super().frame_sensitivities(frames)
        return self._moved_sensitivities.take(self._mu_changes.of_frame[frames], -1)

    def _with_mu_changes(self, changes: MuChanges) -> "DiskSinogramScan":
        scan = self._derived()
        scan.mu_map = None
        scan._mu_changes = changes
        moved = (self.factors * np.exp(-self._projection_of(extra_mu)) for extra_mu in changes.moved)
        images = (to_numpy(self.projector.adjoint(self.place.put(factors))) for factors in moved)
        scan._moved_sensitivities = np.stack([self.sensitivity, *images], -1)
        return scan

    def working_bytes(self) -> np.ndarray:
        return super().working_bytes() + (0 if self._mu_changes is None else self.factors.nbytes)

    def stored_bytes(self) -> float:
        return 3 * self.factors.nbytes  # the factors, their copy, and their subsets

    def contents(self) -> Iterator[np.ndarray]:
        yield self.factors
        for store in filter(None, (self._counts, None if self.scatter else self._background)):
            for frame in range(len(self.frames)):
                yield store[frame]

    def merged(self, groups: Sequence[np.ndarray]) -> "DiskSinogramScan":
        def summed(store: FrameStore) -> FrameStore:
            total = FrameStore(len(groups), store.shape)
            for joined, group in enumerate(groups):
                for frame in group:
                    total[joined][:] += store[frame]
            return total

        scan = self._with_frames_merged(groups)
        scan._set_arrays(summed(self._counts), self.factors, self._background and summed(self._background))
        if self._mu_changes is not None:  # a joined frame is attenuated as the longest of its frames is
            longest = [group[self.exposure[group].argmax()] for group in groups]
            scan._mu_changes = self._mu_changes.for_frames(np.array(longest))
        return scan

    def with_background(self, background: Any) -> "DiskSinogramScan":
        store = None
        if background is not None:
            values = checked_background(background, self.projector, len(self.frames))
            store = FrameStore.of(len(self.frames), self._counts.shape, lambda frame: values[..., frame])
        scan = self._with_stores(self._counts, store)
        scan.scatter = None
        return scan

    def _redrawn(self, draw: Draw, seed: int, fraction: float) -> "DiskSinogramScan":
        new_store = partial(FrameStore.of, len(self.frames), self._counts.shape)
        counts = new_store(lambda frame: draw(self._counts[frame], np.random.default_rng([seed, frame])))
        background = whole = self._background
        if whole is not None and fraction != 1:
            background = new_store(lambda frame: whole[frame] * np.float32(fraction))
        scan = self._with_stores(counts, background)
        scan.exposure = self.exposure * fraction
        return scan

    def _with_stores(self, counts: FrameStore, background: FrameStore | None) -> "DiskSinogramScan":
        scan = self._derived()
        scan._set_arrays(counts, self.factors, background)
        return scan
