"""A scan that projects only the bins with counts, which suits list mode and sparse sinograms."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from ...core.arrays import Array
from ...core.checks import numbers
from ...core.errors import InputError
from ...core.frames import Frames
from ...core.progress import start_task
from ...operators.base import Operator
from ...operators.providers import best_provider
from ...scans.events import Events, EventScan
from .raw_data import ScanModel
from .store import EventStore


class StoredScan(EventScan):
    """The bins that recorded counts in each frame. They stay on disk until their frame is needed.

    Parameters
    ----------
    numbering, key_type
        Converts between a bin's key, of this dtype, and its indices: the plane and the line of a sinogram, or the two
        crystals and the TOF bin of an event.
    pieces_of
        For a frame, the keys, counts, factors (efficiency x attenuation, positive) and background of its bins, the
        last in the unit of `Events`. Each piece gets one projector.
    shifts
        For each frame, the counts that the shifted Poisson model has added to every bin and to its background.
    """

    _sensitivity: np.ndarray  # set by the subclass

    def __init__(
        self,
        frames: Frames,
        model: ScanModel,
        numbering: Any,
        key_type: Any,
        pieces_of: Callable[[int], Iterator[tuple[np.ndarray, ...]]],
        shifts: Any = 0,
    ) -> None:
        super().__init__(frames, model.grid.shape, model.grid, best_provider().name, model.frame_factors)
        self._take_facts(model.facts)
        self._numbering = numbering
        self._shifts = np.zeros(len(frames), np.float32) + np.float32(shifts)
        self._bins = EventStore(key_type, np.float32, np.float32)
        self._backgrounds = EventStore(np.float32)
        self._frame_counts = np.zeros(len(frames))
        advance = start_task("Corrections", len(frames))
        for frame in range(len(frames)):
            for keys, counts, factors, background in pieces_of(frame):
                self._bins.append(frame, keys, counts, factors)
                self._backgrounds.append(frame, background)
                self._frame_counts[frame] += counts.sum(dtype=np.float64)
            advance(1)

    @abstractmethod
    def _projector(self, keys: np.ndarray) -> Operator:
        """The projector of a piece."""

    @abstractmethod
    def _geometry(self) -> Iterator[np.ndarray]:
        """Arrays that, with the keys, fix the LORs."""

    @property
    def sensitivity(self) -> np.ndarray:
        return self._sensitivity

    @property
    def frame_counts(self) -> np.ndarray:
        return self._frame_counts

    def events(self, frame: int) -> list[Events]:
        return [
            Events(self._projector(keys), counts, background if background.any() else None)
            for (keys, counts, _), (background,) in zip(
                self._bins.pieces(frame), self._backgrounds.pieces(frame), strict=True
            )
        ]

    def contents(self) -> Iterator[np.ndarray]:
        yield from self._geometry()
        for frame in range(len(self.frames)):
            for store in [self._bins] if self.scatter else [self._bins, self._backgrounds]:
                for columns in store.pieces(frame):
                    yield from columns

    def _probes(self, image: Array) -> Iterator[Array]:
        return iter(())  # the contents hold the lines themselves

    def background_at(self, frame: int, *indices: np.ndarray) -> np.ndarray:
        """The expected randoms and scatter, in counts in the whole frame, of some bins that recorded counts in it."""
        keys, _, factors = self._bins.read(frame)
        order = np.argsort(keys, kind="stable")
        wanted = self._numbering.keys(*(np.asarray(index, np.int64) for index in indices))
        found = np.searchsorted(keys[order], wanted)
        if (found == len(keys)).any() or (keys[order[found]] != wanted).any():
            raise InputError(f"the background is kept only for the bins that recorded counts in frame {frame}")
        expected = self._backgrounds.read(frame)[0] * factors * np.float32(self.exposure[frame])
        return np.maximum(expected[order[found]] - self._shifts[frame], 0)

    def with_background(self, background: Callable[..., np.ndarray]) -> Self:
        """A scan of the same counts with another background. This scan stays as it is, and no input is read again.

        Parameters
        ----------
        background
            `background(frame, planes, lines)` for a sinogram's bins, or `background(frame, first, second, tof_bin)`
            for pairs of crystals, gives their expected randoms and scatter, in counts in the whole frame, of shape
            (bins,). To add to the present background, start from `background_at`, which takes the same arguments.
        """
        scan = self._derived()
        scan.scatter = None
        scan.sidecar = dict(self.sidecar)
        scan._backgrounds = EventStore(np.float32)
        for frame in range(len(self.frames)):
            for keys, _, factors in self._bins.pieces(frame):
                name = f"the background of frame {frame}"
                expected = numbers(name, background(frame, *self._numbering.indices(keys)), non_negative=True)
                if expected.shape != keys.shape:
                    raise InputError(f"{name} needs one value per bin, shape {keys.shape}, found {expected.shape}")
                scan._backgrounds.append(frame, (expected + self._shifts[frame]) / factors / self.exposure[frame])
        return scan
