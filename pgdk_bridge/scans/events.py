"""Scans in which each frame has its own lines: list mode, and sinograms reduced to the bins that hold counts."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..core.arrays import Array
from ..operators.base import Operator
from ..operators.each_frame import EachFrame
from ..operators.lines import LineProjector, without_tof
from .moved_mu import MuChanges
from .sampling import Draw, kept_counts
from .scan import Scan, Subset, mean_over_exposure

MOST_SUBSETS = 1024
# Line ends, weights and work arrays, once for the frame and once for its subsets.
_BYTES_PER_EVENT = 100


@dataclass(frozen=True)
class Events:
    """LORs that recorded counts, in the order in which they project fastest. Leave out those whose factor is 0.

    `background` is in the unit of `projector(x)`, as that of a `Subset` is.
    """

    projector: Operator  # has one output per LOR, and `take_views` picks LORs
    counts: np.ndarray  # the prompts of each LOR
    background: np.ndarray | None = None

    def take(self, index: np.ndarray) -> "Events":
        background = None if self.background is None else self.background[index]
        return Events(self.projector.take_views(index), self.counts[index], background)


class EventScan(Scan):
    """A subclass gives `sensitivity`, `frame_counts` and `events`. Frames are asked for a few at a time."""

    @abstractmethod
    def events(self, frame: int) -> list[Events]:
        """The events of one frame, in any number of pieces, none of them empty."""

    def sensitivity_with(self, extra_mu: np.ndarray) -> np.ndarray:
        """The sensitivity if `extra_mu`, in 1/mm on the scan's grid, attenuated too. Needed beside a `mu_map`."""
        raise NotImplementedError(f"{type(self).__name__} has a mu map, but cannot move it")

    def _with_mu_changes(self, changes: MuChanges) -> "EventScan":
        return _MovedMu(self, changes)

    def most_subsets(self) -> int:
        return MOST_SUBSETS

    def subsets(self, frames: np.ndarray, n: int) -> list[Subset]:
        # For each subset, and in it for each frame, the pieces of events that it is dealt.
        dealt: list[list[list[Events]]] = [[[] for _ in frames] for _ in range(n)]
        for column, frame in enumerate(frames):
            for events in self.events(int(frame)):
                for subset, index in zip(dealt, _deal(len(events.counts), n), strict=True):
                    if len(index):
                        subset[column].append(events.take(index))
        sensitivity = self.place.put(self.frame_sensitivities(frames) / np.float32(n))
        return [self._subset_of(subset, sensitivity) for subset in dealt]

    def _subset_of(self, frames: list[list[Events]], sensitivity: Array) -> Subset:
        """The events of several frames side by side, padded with zeros to the length of the longest."""
        projector = EachFrame([[events.projector for events in pieces] for pieces in frames], self.image_shape)
        counts = np.zeros((*projector.out_shape, len(frames)), np.float32)
        background = np.zeros_like(counts)
        for column, pieces in enumerate(frames):
            for events, rows in zip(pieces, projector.rows[column], strict=True):
                counts[rows, column] = events.counts
                if events.background is not None:
                    background[rows, column] = events.background
        put = self.place.put
        return Subset(projector, put(counts), put(background) if background.any() else None, sensitivity)

    def working_bytes(self) -> np.ndarray:
        return self.frame_counts * _BYTES_PER_EVENT

    def contents(self) -> Iterator[np.ndarray]:
        for frame in range(len(self.frames)):
            for events in self.events(frame):
                yield events.counts
                if events.background is not None and self.scatter is None:
                    yield events.background

    def _probes(self, image: Array) -> Iterator[Array]:
        for frame in range(len(self.frames)):
            for events in self.events(frame):
                yield events.projector(image)

    def projectors(self) -> list[Operator]:
        frames = (self.events(frame) for frame in range(len(self.frames)))
        return [events.projector for events in next(filter(None, frames), [])]

    def merged(self, groups: Sequence[np.ndarray]) -> "EventScan":
        return _Merged(self, groups)

    def thinned(self, fraction: float, seed: int) -> "EventScan":
        return _Thinned(self, partial(kept_counts, fraction=fraction), seed, fraction)

    def _redrawn(self, draw: Draw, seed: int, fraction: float) -> "EventScan":
        return _Redrawn(self, draw, seed, fraction)


class _View(EventScan):
    """A scan that makes its events from another's when they are asked for."""

    def __init__(self, original: EventScan) -> None:
        super().__init__(original.frames, original.image_shape, original.grid, original.provider)
        self._original = original
        self.exposure = original.exposure
        self.place = original.place
        self.projection = original.projection
        self.projection_on_gpu = original.projection_on_gpu
        self.device_asked = original.device_asked
        self._take_facts(original)
        self.warnings = original.warnings

    @property
    def sensitivity(self) -> np.ndarray:
        return self._original.sensitivity

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        return self._original.frame_sensitivities(frames)

    def sensitivity_with(self, extra_mu: np.ndarray) -> np.ndarray:
        return self._original.sensitivity_with(extra_mu)

    def projectors(self) -> list[Operator]:
        return self._original.projectors()


class _Merged(_View):
    """Another scan's events in longer frames."""

    def __init__(self, original: EventScan, groups: Sequence[np.ndarray]) -> None:
        super().__init__(original)
        timing = original._with_frames_merged(groups)
        self.frames = timing.frames
        self.exposure = timing.exposure
        self._groups = groups

    @property
    def frame_counts(self) -> np.ndarray:
        counts = self._original.frame_counts
        return np.array([counts[group].sum() for group in self._groups])

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        joined = []
        for frame in frames:
            group = self._groups[frame]
            of_members = self._original.frame_sensitivities(group)
            if of_members.shape[-1] < len(group):  # all frames share one
                return of_members
            joined.append(mean_over_exposure(of_members, self._original.exposure[group]))
        return np.stack(joined, -1)

    def events(self, frame: int) -> list[Events]:
        return [events for member in self._groups[frame] for events in self._original.events(int(member))]


class _MovedMu(_View):
    """Another scan's events, under a mu map that has moved in some frames."""

    def __init__(self, original: EventScan, changes: MuChanges) -> None:
        super().__init__(original)
        self.mu_map = None  # it cannot be moved again
        self._changes = changes
        moved = (original.sensitivity_with(extra_mu) for extra_mu in changes.moved)
        self._sensitivities = np.stack([original.sensitivity, *moved], -1)

    @property
    def frame_counts(self) -> np.ndarray:
        return self._original.frame_counts

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        return self._sensitivities.take(self._changes.of_frame[frames], -1)

    def events(self, frame: int) -> list[Events]:
        pose = self._changes.of_frame[frame]
        pieces = self._original.events(frame)
        return [_attenuated(events, self._changes.moved[pose - 1]) for events in pieces] if pose else pieces


def _attenuated(events: Events, extra_mu: np.ndarray) -> Events:
    """An event's own factor matters only through its background, which is divided by it."""
    if events.background is None:
        return events
    assert isinstance(events.projector, LineProjector)
    return replace(events, background=events.background * np.exp(without_tof(events.projector)(extra_mu)))


class _Redrawn(_View):
    """Another scan's LORs with counts from `draw`, of which `fraction` times as many are expected."""

    def __init__(self, original: EventScan, draw: Draw, seed: int, fraction: float) -> None:
        super().__init__(original)
        self.exposure = original.exposure * fraction
        self._draw = draw
        self._seed = seed
        self._fraction = fraction

    @cached_property
    def frame_counts(self) -> np.ndarray:
        frames = (self._drawn_events(frame) for frame in range(len(self.frames)))
        return np.array([sum(events.counts.sum(dtype=np.float64) for events in pieces) for pieces in frames], float)

    def events(self, frame: int) -> list[Events]:
        return [
            events.take(np.flatnonzero(events.counts)) for events in self._drawn_events(frame) if events.counts.any()
        ]

    def _drawn_events(self, frame: int) -> list[Events]:
        rng = np.random.default_rng([self._seed, frame])
        return [replace(events, counts=self._draw(events.counts, rng)) for events in self._original.events(frame)]


class _Thinned(_Redrawn):
    """Thinned composites are long, so their expected counts will do, and spare a pass through the events."""

    @cached_property
    def frame_counts(self) -> np.ndarray:
        return self._original.frame_counts * self._fraction


def _deal(n_events: int, n_subsets: int) -> Iterator[np.ndarray]:
    """Give each subset one of every `n_subsets` successive events, starting at random so that no pattern survives."""
    first = np.arange(0, n_events, n_subsets)
    rotation = np.random.default_rng(n_events).integers(n_subsets, size=len(first))
    for subset in range(n_subsets):
        index = first + (rotation + subset) % n_subsets
        yield index[index < n_events]
