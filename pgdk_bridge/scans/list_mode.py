"""List mode through any projector that has one output per event."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import numbers
from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..operators.base import Operator
from ..operators.diagonal import Diagonal
from ..operators.pick import Pick
from ..operators.placement import innermost_members
from ..operators.stacked import Stacked, end_to_end
from ..operators.wrap import as_operator
from .events import Events, EventScan
from .given_arrays import checked_sensitivity, is_list_of_arrays, place_of_frames
from .scan import shared_by_frames

_NO_FACTORS = (
    "background is given without factors, so each event's normalisation and attenuation are taken as 1. If the "
    "sensitivity holds other factors, the image is wrong: give them for each event. If they are 1, give factors=1"
)


class ListModeScan(EventScan):
    """A dynamic scan as events with times. An event at time t belongs to the frame with start <= t < end.

    Parameters
    ----------
    P
        A projector with one output per event: anything that `as_operator` takes. Or, with `times` None, a list with
        such a projector for each frame, and None for a frame without events.
    times
        The time of each event in seconds, of shape (n_events,), in any order. Events outside the frames are left out.
    frames
        The start and duration of each frame, in seconds.
    sensitivity
        An image: the back projection of the factors along all LORs that the scanner can record, not only those with
        events. The image is returned in this array's library and on its device. Where the factors differ between
        frames, give a last axis of frames, or a list with an image for each frame.
    frame_factors
        The share of the counts that decay and dead time leave, of shape (n_frames,).
    factors
        Normalisation times attenuation of each event's LOR, of shape (n_events,), or one number for all. They matter
        only beside a background, which needs them, but events with factor 0 are left out.
    background
        For each event, the expected randoms and scatter in its bin during its frame, in counts, of shape (n_events,).
        With a projector for each frame, this and `factors` may be lists with an array for each frame.
    units
        The image's unit, such as "Bq/mL", if the factors calibrate it.
    decay_corrected
        Whether `frame_factors` correct the image for decay to time 0.
    """

    def __init__(
        self,
        P: Any,
        times: Any,
        frames: Frames,
        *,
        sensitivity: Any,
        frame_factors: Any = None,
        factors: Any = None,
        background: Any = None,
        units: str | None = None,
        decay_corrected: bool | None = None,
    ) -> None:
        self._of_frames = _projectors_of_frames(P) if times is None else None
        present = [_event_projector(P)] if self._of_frames is None else list(filter(None, self._of_frames))
        self.projector = present[0] if len(present) == 1 else Stacked(present)
        first = present[0]
        super().__init__(frames, first.in_shape, first.grid, first.provider, frame_factors)
        self._describe_image(units, decay_corrected)
        self.place = place_of_frames(sensitivity)
        self._sensitivities = checked_sensitivity(sensitivity, self.image_shape, len(frames))
        if self._of_frames is None:
            self._in_frame = _events_of_frames(self._per_event("times", times, dtype=np.float64), frames)
        else:
            self._in_frame = _events_in_turn(self._of_frames, frames)
        self._set_corrections(factors, background)

    def _set_corrections(self, factors: Any, background: Any) -> None:
        self.factors = self._correction("factors", factors)
        self.background = self._correction("background", background)
        self._live_in_frame = self._in_frame
        if self.factors is not None and not self.factors.all():
            self._live_in_frame = [index[self.factors[index] > 0] for index in self._in_frame]
        self._check_factors_are_known()

    def _check_factors_are_known(self) -> None:
        """Factors cancel in the update of list mode, but not beside a background."""
        if self.factors is not None or self.background is None or not self.background.any():
            self.warnings = tuple(message for message in self.warnings if message != _NO_FACTORS)
            return
        are_in_projector = any(isinstance(member, Diagonal) for member in innermost_members(self.projector))
        if not are_in_projector and _NO_FACTORS not in self.warnings:
            warn(_NO_FACTORS)
            self.warnings = (*self.warnings, _NO_FACTORS)

    def _correction(self, name: str, values: Any) -> np.ndarray | None:
        if values is None:
            return None
        if self._of_frames is not None and isinstance(values, list | tuple):
            if is_list_of_arrays([part for part in values if part is not None]):
                values = self._joined(name, values)
        elif name == "factors" and np.ndim(getattr(values, "shape", None) or values) == 0:
            values = np.broadcast_to(numbers(name, values), self.projector.out_shape)
        return self._per_event(name, values, non_negative=True)

    def _joined(self, name: str, of_frames: Sequence[Any]) -> np.ndarray:
        """The values of all events, from an array for each frame."""
        parts = [np.empty(0, np.float32) if part is None else numbers(name, part) for part in of_frames]
        found = [part.shape for part in parts]
        expected = [index.shape for index in self._in_frame]
        if found != expected:
            raise InputError(f"{name} must have one value per event in each frame, shapes {expected}, found {found}")
        return np.concatenate(parts)

    def _per_event(self, name: str, values: Any, **rules: Any) -> np.ndarray:
        array = numbers(name, values, **rules)
        if array.shape != self.projector.out_shape:
            raise InputError(f"{name} must have one value per event, {self.projector.out_shape}, found {array.shape}")
        return array

    @property
    def sensitivity(self) -> np.ndarray:
        return self._sensitivities[..., 0] if self._sensitivities.shape[-1] == 1 else self._sensitivities.mean(-1)

    def frame_sensitivities(self, frames: np.ndarray) -> np.ndarray:
        return self._sensitivities if self._sensitivities.shape[-1] == 1 else self._sensitivities.take(frames, -1)

    @property
    def frame_counts(self) -> np.ndarray:
        return np.array([len(index) for index in self._live_in_frame], float)

    def projectors(self) -> list[Operator]:
        return [self.projector]

    def for_run(self, *, store_weights: bool = True) -> "ListModeScan":
        scan = copy.copy(self)
        scan._sensitivities = checked_sensitivity(self._sensitivities, self.image_shape, len(self.frames))
        scan._set_corrections(self.factors, self.background)
        return scan

    def with_background(self, background: Any) -> "ListModeScan":
        """The scan with these expected randoms and scatter, in counts for each event, or with none."""
        scan = self._derived()
        scan._set_corrections(self.factors, background)
        return scan

    def events(self, frame: int) -> list[Events]:
        index = self._live_in_frame[frame]
        if not len(index):
            return []
        background = None
        if self.background is not None:
            factors = 1 if self.factors is None else self.factors[index]
            background = self.background[index] / (factors * np.float32(self.exposure[frame]))
        if self._of_frames is None:
            projector = _some_events(self.projector, index)
        else:
            projector = _some_events(self._of_frames[frame], index - self._in_frame[frame][0])
        return [Events(projector, np.ones(len(index), np.float32), background)]


def _event_projector(P: Any) -> Operator:
    projector = shared_by_frames(as_operator(P))
    if len(projector.out_shape) != 1:
        raise InputError(
            f"P must have one output per event, found shape {projector.out_shape}; is this a SinogramScan?"
        )
    return projector


def _projectors_of_frames(projectors: Any) -> list[Any]:
    """The operator of each frame, or None for a frame without events."""
    if not isinstance(projectors, Sequence):
        raise InputError("give the time of each event, or else as P a list with one projector for each frame")
    of_frames = []
    for P in projectors:
        is_empty = P is None or tuple(getattr(P, "out_shape", ())) == (0,)
        of_frames.append(None if is_empty else _event_projector(P))
    present = [projector for projector in of_frames if projector is not None]
    if not present:
        raise InputError("no frame has a projector, so there are no events")
    grids = [projector.grid for projector in present if projector.grid is not None]
    if any(not np.allclose(grid.affine, grids[0].affine, atol=1e-3) for grid in grids):
        raise InputError("the projectors of the frames must share one image grid, but their voxels differ")
    return of_frames


def _events_in_turn(of_frames: Sequence[Operator | None], frames: Frames) -> list[np.ndarray]:
    """The numbers of each frame's events, where the events of each frame follow those of the one before."""
    if len(of_frames) != len(frames):
        raise InputError(f"P must list one projector for each of the {len(frames)} frame(s), found {len(of_frames)}")
    lengths = [0 if projector is None else projector.out_shape[0] for projector in of_frames]
    return [np.arange(span.start, span.stop) for span in end_to_end(lengths)]


def _some_events(projector: Operator, index: np.ndarray) -> Operator:
    """A projector that cannot be split projects all its events every time."""
    if projector.view_axis is None:
        return Pick(projector.out_shape, 0, index) @ projector
    return projector.take_views(index)


def _events_of_frames(times: np.ndarray, frames: Frames) -> list[np.ndarray]:
    """The numbers of each frame's events, in the projector's order."""
    outside = len(frames)
    frame_of = np.searchsorted(frames.start, times, side="right") - 1
    frame_of[(frame_of < 0) | (times >= frames.end[frame_of])] = outside
    sizes = np.bincount(frame_of, minlength=len(frames) + 1)
    n_inside = len(times) - sizes[outside]
    span = f"the events run from {times.min():g} to {times.max():g} s and the frames are {frames}"
    if n_inside == 0:
        raise InputError(f"no event lies in a frame: {span}")
    if sizes[outside] > 0.99 * len(times):
        warn(f"only {n_inside} of {len(times)} events lie in a frame: {span}. Are the times in seconds?")
    last = frame_of[times.argmax()]
    if last != outside and _ends_early(times[frame_of == last], frames.start[last], frames.duration[last]):
        warn(f"{span}, so frame {last} comes out too low; end it where the scan ends")
    return np.split(np.argsort(frame_of, kind="stable"), np.cumsum(sizes)[:-1])[:outside]


def _ends_early(times: np.ndarray, start: float, duration: float) -> bool:
    """Whether a frame's events stop before its end, by more than chance or a coarse clock explains."""
    clock_steps = np.diff(np.unique(times))
    if not len(clock_steps):
        return False
    missing = start + duration - times.max()
    spacing = (times.max() - start) / len(times)
    return bool(missing > max(0.02 * duration, 20 * spacing, 2 * clock_steps.max()))
