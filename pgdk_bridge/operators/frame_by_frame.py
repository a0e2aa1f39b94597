"""An operator made of somebody else's functions, which take one frame at a time."""

from collections.abc import Callable
from math import prod

from ..core import arrays
from ..core.arrays import Array, Place
from ..core.checks import Shape, same_grid
from ..core.errors import InputError
from .base import Operator


class FrameByFrame(Operator):
    """An operator made of two functions of one frame. Every frame gets the same two.

    Parameters
    ----------
    forward, adjoint : callable
        They map an array of `in_shape` to one of `out_shape`, and back. Their results may be flat.
    in_shape, out_shape : tuple of int
        The shapes of one frame.
    place : Place, optional
        The array library and device that the functions need. By default they get the caller's.
    """

    _pure = False  # whether the functions are known to leave their input alone and to return new arrays

    def __init__(
        self,
        forward: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        in_shape: Shape,
        out_shape: Shape,
        *,
        place: Place | None = None,
    ) -> None:
        self._forward_function = forward
        self._adjoint_function = adjoint
        self._place = place
        self.in_shape = in_shape
        self.out_shape = out_shape

    def _computes_on(self, x: Array) -> bool:
        return True

    def _own_place(self) -> Place | None:
        return self._place

    def _why_not_on_gpu(self, place: Place) -> str | None:
        if self._place is None:
            return f"{self!r} is not known to take arrays on a GPU; if it does, give the scan its data as such arrays"
        if self._place.name != place.name:
            return f"{self!r} computes on {self._place.name}"
        return None

    def _account(self, place: Place) -> str | None:
        return f"by the code behind {self!r}, given arrays on {(self._place or place).name}"

    def _forward(self, x: Array) -> Array:
        return self._each_frame(self._forward_function, x, self.out_shape)

    def _adjoint(self, y: Array) -> Array:
        return self._each_frame(self._adjoint_function, y, self.in_shape)

    def _each_frame(self, function: Callable[[Array], Array], stack: Array, shape: Shape) -> Array:
        place = self._place or Place.of(stack)
        xp = place.xp
        n_frames = stack.shape[-1]

        def result_of(frame: int) -> Array:
            given = stack[..., frame]
            if not self._pure:
                given = xp.asarray(given, copy=True)
            result = function(arrays.float32(given))
            found = tuple(getattr(result, "shape", ()))
            if not (same_grid(found, shape) or found == (prod(shape),)):
                raise InputError(f"the object behind {self!r} returned shape {found} where {shape} was declared")
            return xp.reshape(place.put(arrays.float32(result)), shape)

        with place.active():
            stack = place.put(stack)
            if self._pure and n_frames == 1:
                return result_of(0)[..., None]
            frames_first = xp.empty((n_frames, *shape), dtype=xp.float32, device=place.device)
            for frame in range(n_frames):
                frames_first[frame, ...] = result_of(frame)
            return xp.permute_dims(frames_first, (*range(1, len(shape) + 1), 0))
