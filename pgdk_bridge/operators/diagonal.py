"""A factor for each bin or voxel."""

import numpy as np

from ..core import arrays
from ..core.arrays import Array, PerPlace
from ..core.checks import Shape
from .arguments import without_repeats
from .base import Index, Operator


class Diagonal(Operator):
    """Multiplication by `values`, which broadcast to `shape` and are the same in every frame.

    With `copy` False, `values` are not copied, and must then never change.
    """

    def __init__(self, values: Array, shape: Shape, *, copy: bool = True) -> None:
        self.in_shape = shape
        self.out_shape = shape
        distinct = without_repeats(arrays.to_numpy(values))  # such as attenuation along TOF bins
        self.values = np.array(distinct, np.float32, order="C") if copy else arrays.float32(distinct)
        self._on_devices = PerPlace()

    def restricted(self, index: Index, shape: Shape) -> "Diagonal":
        """The factors of the bins at `index`, which have `shape`."""
        return Diagonal(np.broadcast_to(self.values, self.out_shape)[index], shape, copy=False)

    def _computes_on(self, x: Array) -> bool:
        return True

    def _forward(self, x: Array) -> Array:
        return x * self._on_devices.get(x, lambda place: place.put(self.values[..., None]))

    def _adjoint(self, y: Array) -> Array:
        return self._forward(y)
