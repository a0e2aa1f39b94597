"""What a provider of projections must do."""

from dataclasses import dataclass, replace
from typing import Protocol

from ...core.arrays import Array, Place
from ...core.checks import Shape


class Unavailable(Exception):
    """A provider cannot be used on this machine. The message says why."""


@dataclass(frozen=True, kw_only=True)
class TimeOfFlight:
    """`n_bins` bins of `bin_width` mm, rising from a line's start to its end, and centred `offset` mm off its middle.

    The timing error is a Gaussian of `sigma` mm, cut at `n_sigmas`.
    """

    n_bins: int
    bin_width: float
    sigma: float
    n_sigmas: float = 3.0
    offset: float = 0.0


@dataclass(frozen=True)
class Lines:
    """Lines through a volume. All arrays are C-contiguous; lengths are float32 in mm."""

    start: Array  # (n, 3)
    end: Array  # (n, 3)
    image_shape: Shape
    origin: Array  # (3,), the centre of the first voxel
    voxel_size: Array  # (3,)
    tof: TimeOfFlight | None = None
    tof_bins: Array | None = None  # (n,) int16 from 0, for events; without them each line has all bins

    @property
    def data_shape(self) -> Shape:
        n = self.start.shape[0]
        return (n, self.tof.n_bins) if self.tof and self.tof_bins is None else (n,)

    def take(self, index: Array) -> "Lines":
        bins = None if self.tof_bins is None else self.tof_bins[index]
        return replace(self, start=self.start[index], end=self.end[index], tof_bins=bins)

    def on(self, place: Place) -> "Lines":
        held = {name: getattr(self, name) for name in ("start", "end", "origin", "voxel_size", "tof_bins")}
        return replace(self, **{name: place.put(array) for name, array in held.items() if array is not None})


class Provider(Protocol):
    """It gets NumPy arrays. One that sets `takes_gpu_arrays = True` also gets CUDA arrays, and lines there."""

    name: str
    description: str

    def forward(self, lines: Lines, image: Array) -> Array:
        """Line integrals of `image` (value x mm), of shape `lines.data_shape`."""

    def back(self, lines: Lines, values: Array) -> Array:
        """The transpose of `forward`, as a new image."""
