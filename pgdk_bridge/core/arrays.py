"""Moving arrays between libraries and devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeAlias

import array_api_compat as compat
import numpy as np

Array: TypeAlias = Any  # NumPy, PyTorch, CuPy or any other array of the array API standard


def is_foreign(x: Any) -> bool:
    """Whether `x` is an array of another library than NumPy."""
    return not isinstance(x, np.ndarray | np.generic) and compat.is_array_api_obj(x)


def on_gpu(x: Array) -> bool:
    """Whether `x` is in CUDA memory."""
    return Place.of(x).is_gpu


def tracks_gradient(x: Any) -> bool:
    """Whether PyTorch is recording what happens to `x`."""
    return compat.is_torch_array(x) and x.requires_grad and namespace(x).is_grad_enabled()


def namespace(x: Array) -> Any:
    """The array API module of the library that `x` belongs to."""
    return compat.array_namespace(x)


def to_numpy(x: Any) -> np.ndarray:
    """`x` on the host, sharing its memory where that is possible."""
    if not is_foreign(x):
        return np.asarray(x)
    if compat.is_torch_array(x):
        if x.dtype == namespace(x).bfloat16:  # NumPy has no such type
            x = x.float()
        return x.numpy(force=True)
    if compat.is_cupy_array(x):
        with x.device:
            return x.get()
    host = namespace(x).__array_namespace_info__().default_device()
    return np.from_dlpack(compat.to_device(x, host))


def float32(x: Array) -> Array:
    """`x` as float32 in its own library, and in C order where that library has orders. Copies only if it must."""
    if not is_foreign(x):
        return np.asarray(x, dtype=np.float32, order="C")
    xp = namespace(x)
    if compat.is_cupy_array(x):
        with x.device:
            return xp.ascontiguousarray(xp.astype(x, xp.float32, copy=False))
    x = xp.astype(x, xp.float32, copy=False)
    return x.contiguous() if compat.is_torch_array(x) else x


@dataclass(frozen=True)
class Place:
    """An array library, as its array API namespace `xp`, and one of its devices."""

    xp: Any
    device: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return Place.of, (self.zeros((0,)),)  # a module cannot be pickled

    @classmethod
    def of(cls, x: Any) -> "Place":
        """Where `x` is. NumPy arrays, and whatever is not an array, are on the host."""
        return cls(namespace(x), compat.device(x)) if is_foreign(x) else HOST

    @property
    def key(self) -> tuple[str, str]:
        """A dictionary key; some libraries' devices are not hashable."""
        return self.xp.__name__, str(self.device)

    @property
    def is_gpu(self) -> bool:
        """Whether this is CUDA memory. Other accelerators, such as Apple's, are served through the host."""
        return compat.is_cupy_namespace(self.xp) or getattr(self.device, "type", None) == "cuda"

    @property
    def gpu_number(self) -> int:
        """The N of "cuda:N", for a place that is a GPU."""
        return int(self.device.id if compat.is_cupy_namespace(self.xp) else self.device.index or 0)

    @property
    def name(self) -> str:
        """The device as the option `device` names it."""
        return f"cuda:{self.gpu_number}" if self.is_gpu else "cpu"

    def active(self) -> AbstractContextManager[Any]:
        """A block in which this is the current GPU. CuPy computes on the current one, not on that of its arrays."""
        if compat.is_cupy_namespace(self.xp):
            return self.device
        if getattr(self.device, "type", None) == "cuda":
            import torch

            return torch.cuda.device(self.device)
        return nullcontext()

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """A new float32 array in this place."""
        with self.active():
            return self.xp.zeros(shape, dtype=self.xp.float32, device=self.device)

    def put(self, x: Array) -> Array:
        """`x` in this library and on this device."""
        if Place.of(x).key == self.key:
            return x
        if on_gpu(x) and self.is_gpu:
            if compat.is_torch_array(x):
                x = x.detach()  # DLPack refuses a tensor that tracks gradients
            with Place.of(x).active():
                shared = x if namespace(x) is self.xp else self.xp.from_dlpack(x)
            return compat.to_device(shared, self.device)
        host = to_numpy(x)
        if self.key == HOST.key:
            return host
        # PyTorch refuses negative strides and warns of read-only memory.
        with self.active():
            return self.xp.asarray(np.require(host, requirements=["C", "W"]), device=self.device)


class PerPlace:
    """A cache of things that are made once for each device. A pickle or a deep copy of it is empty."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], Any] = {}

    def get(self, x: Array, make: Callable[[Place], Any], name: object = None) -> Any:
        """What `make` gave on first use in the place of `x`. `name` tells several things of one place apart."""
        place = Place.of(x)
        key = (name, *place.key)
        if key not in self._made:
            self._made[key] = make(place)
        return self._made[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return PerPlace, ()


HOST = Place(namespace(np.empty(0)), "cpu")
