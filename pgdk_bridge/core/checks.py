"""Checks of user input that several layers share."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .arrays import to_numpy
from .errors import InputError

Shape: TypeAlias = tuple[int, ...]


def squeezed(shape: Sequence[int]) -> Shape:
    """`shape` without its axes of length 1."""
    return tuple(int(n) for n in shape if n != 1)


def same_grid(first: Sequence[int], second: Sequence[int]) -> bool:
    """Shapes that differ only in axes of length 1 are the same grid."""
    return squeezed(first) == squeezed(second)


def checked_shape(name: str, shape: Any) -> Shape:
    """One or more positive whole numbers, as a tuple."""
    lengths = numbers(name, shape, dtype=np.float64).reshape(-1)
    if lengths.size == 0 or (lengths < 1).any() or (lengths % 1).any():
        raise InputError(f"{name} must be positive whole numbers, found {shape}")
    return tuple(int(n) for n in lengths)


def whole_number(name: str, value: Any, *, minimum: int) -> int:
    """`value` as a Python int. Floats and booleans are refused."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, found {value!r}")
    return int(value)


def numbers(
    name: str,
    values: Any,
    *,
    dtype: Any = np.float32,
    non_negative: bool = False,
    copy: bool = False,
    finite: bool = True,
) -> np.ndarray:
    """`values`, of any array library, as finite real numbers in C order. Errors call them `name`.

    A `dtype` of None keeps theirs. `copy` gives memory of its own, and `finite=False` lets NaN and infinity pass.
    """
    try:
        array = to_numpy(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, found {type(values).__name__} of type {array.dtype}")
    with np.errstate(over="ignore"):
        convert = np.array if copy else np.asarray
        array = convert(array, dtype=dtype, order="C")
    if array.size == 0 or not finite:
        return array
    lowest = array.min()
    highest = array.max()
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise InputError(f"{name} must be finite, found {_describe(~np.isfinite(array), 'NaN or infinite')}")
    if non_negative and lowest < 0:
        raise InputError(f"{name} must be 0 or more, found {_describe(array < 0, 'negative')}")
    return array


def _describe(faulty: np.ndarray, fault: str) -> str:
    first = tuple(int(i) for i in np.unravel_index(faulty.argmax(), faulty.shape))
    return f"{int(faulty.sum())} {fault} value(s), the first at index {first}"
