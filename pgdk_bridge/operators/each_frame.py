"""One operator for frames that each have their own lines."""

from collections.abc import Callable

import numpy as np

from ..compiled.transpose import transposed
from ..core.arrays import Array, Place, namespace
from ..core.checks import Shape
from ..core.threads import side_by_side
from .base import Operator
from .stacked import end_to_end


class EachFrame(Operator):
    """Projects each frame along its own LORs. Frames with fewer LORs than the longest are padded with zeros.

    `projectors[d]` are those of the pieces of frame d's list of LORs, each with a flat output. `rows[d]` are the slices
    of that frame's column in which their outputs lie.
    """

    def __init__(self, projectors: list[list[Operator]], image_shape: Shape) -> None:
        self._projectors = projectors
        lengths = [[piece.out_shape[0] for piece in pieces] for pieces in projectors]
        lines_per_frame = [sum(frame_lengths) for frame_lengths in lengths]
        self.rows = [end_to_end(frame_lengths) for frame_lengths in lengths]
        self.in_shape = image_shape
        self.out_shape = (max(1, *lines_per_frame),)
        self.n_frames = len(projectors)
        self._longest_first = np.argsort(np.negative(lines_per_frame)).tolist()
        all_thread_safe = all(piece.thread_safe for pieces in projectors for piece in pieces)
        self._uses_threads = len(projectors) > 1 and all_thread_safe

    def _for_frames(self, frames: np.ndarray) -> Operator:
        part = EachFrame([self._projectors[frame] for frame in frames], self.in_shape)
        part.out_shape = self.out_shape  # the data keep their padding
        return part

    def _computes_on(self, x: Array) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        images = _frames_first(x)
        y = _zeros(x, self.out_shape)

        def project(frame: int) -> None:
            for projector, rows in zip(self._projectors[frame], self.rows[frame], strict=True):
                y[frame, rows] = projector(images[frame, ...])

        self._for_each_frame(project, x)
        return _frames_last(y)

    def _adjoint(self, y: Array) -> Array:
        values = _frames_first(y)
        x = _zeros(y, self.in_shape)

        def project(frame: int) -> None:
            for projector, rows in zip(self._projectors[frame], self.rows[frame], strict=True):
                x[frame, ...] += namespace(x).reshape(projector.adjoint(values[frame, rows]), self.in_shape)

        self._for_each_frame(project, y)
        return _frames_last(x)

    def _for_each_frame(self, project: Callable[[int], None], stack: Array) -> None:
        if self._uses_threads and isinstance(stack, np.ndarray):
            list(side_by_side(project, self._longest_first))
        else:
            for frame in self._longest_first:
                project(frame)


def _zeros(stack: Array, shape: Shape) -> Array:
    """Zeros of `shape` for each frame of `stack`, frames first, on its device."""
    return Place.of(stack).zeros((stack.shape[-1], *shape))


def _frames_first(stack: Array) -> Array:
    if isinstance(stack, np.ndarray):
        return transposed(stack.reshape(-1, stack.shape[-1])).reshape(stack.shape[-1], *stack.shape[:-1])
    return namespace(stack).permute_dims(stack, (stack.ndim - 1, *range(stack.ndim - 1)))


def _frames_last(stack: Array) -> Array:
    if isinstance(stack, np.ndarray):
        return transposed(stack.reshape(len(stack), -1)).reshape(*stack.shape[1:], len(stack))
    return namespace(stack).permute_dims(stack, (*range(1, stack.ndim), 0))
