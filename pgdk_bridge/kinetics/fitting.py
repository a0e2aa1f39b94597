"""What the models share: checks, weights, flags and standard errors."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import IntFlag
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.arrays import to_numpy
from ..core.checks import Shape, numbers
from ..core.errors import InputError
from ..core.frames import Frames
from ..core.progress import start_task

# A parameter is poorly determined when its standard error is more than this share of it.
POOR_RELATIVE_SE = 0.25

Maps: TypeAlias = dict[str, np.ndarray]


class Flag(IntFlag):
    """The bits of a fit's `flags`. 0 is a fit with nothing to remark."""

    NOT_FITTED = 1
    ON_BOUND = 2
    POORLY_DETERMINED = 4


@dataclass(frozen=True)
class Curves:
    """Curves to fit, one per row, and the weight of each frame. The largest weight is 1."""

    rows: np.ndarray
    shape: Shape
    weights: np.ndarray

    @classmethod
    def checked(cls, curves: Any, frames: Frames, weights: Any, *, model: str, n_parameters: int) -> "Curves":
        if not isinstance(frames, Frames):
            raise InputError(f"frames must be a Frames, such as Frames(start, duration), found {type(frames).__name__}")
        try:
            array = np.ma.filled(curves.astype(float), np.nan) if np.ma.isMaskedArray(curves) else to_numpy(curves)
        except (TypeError, ValueError) as error:
            raise InputError(f"curves must be an array of numbers: {error}") from None
        if array.dtype.kind not in "iuf":
            raise InputError(f"curves must hold real numbers, found type {array.dtype}")
        if array.shape[-1:] != (len(frames),) or array.size == 0:
            raise InputError(f"curves must have the {len(frames)} frames on their last axis, found shape {array.shape}")
        weights = per_frame("weights", frames.duration if weights is None else weights, frames, non_negative=True)
        if np.count_nonzero(weights) <= n_parameters:
            raise InputError(
                f"too few frames: {model} has {n_parameters} parameters and needs at least {n_parameters + 1} frames "
                f"with a weight above 0, found {np.count_nonzero(weights)}"
            )
        return cls(array.reshape(-1, len(frames)), array.shape[:-1], weights / weights.max())

    @property
    def root_weights(self) -> np.ndarray:
        return np.sqrt(self.weights)

    def fit_se(self, wrss: np.ndarray, n_parameters: int) -> np.ndarray:
        return np.sqrt(np.maximum(wrss, 0) / (np.count_nonzero(self.weights) - n_parameters))

    def fit(self, label: str, fit_rows: Callable[[np.ndarray], Maps], *, chunk: int = 512, threads: int = 1) -> Maps:
        """Fit in chunks. `fit_rows` gets curves times root weights; curves that cannot be fitted give NaN."""

        def fit_chunk(first: int) -> tuple[np.ndarray, Maps]:
            with np.errstate(all="ignore"):  # a degenerate curve gives inf or NaN, and a flag
                rows = np.where(self.weights > 0, self.rows[first : first + chunk], 0).astype(np.float64)
                usable = np.flatnonzero((np.abs(rows) < 1e30).all(axis=1) & rows.any(axis=1))
                return first + usable, fit_rows(rows[usable] * self.root_weights)

        maps: Maps = {}
        firsts = range(0, len(self.rows), chunk)
        advance = start_task(f"Fitting {label}", len(firsts)) if len(firsts) > 4 else lambda _done: None
        with ThreadPoolExecutor(threads) as pool, threadpool_limits(1, "blas"), np.errstate(over="ignore"):
            for rows, fitted in pool.map(fit_chunk, firsts):
                for name, values in fitted.items():
                    if name not in maps:
                        fill, dtype = (Flag.NOT_FITTED, np.uint8) if name == "flags" else (np.nan, np.float32)
                        maps[name] = np.full((len(self.rows), *values.shape[1:]), fill, dtype)
                    maps[name][rows] = values
                advance(1)
        return {name: values.reshape(self.shape + values.shape[1:]) for name, values in maps.items()}


def per_frame(name: str, values: Any, frames: Frames, *, non_negative: bool = False) -> np.ndarray:
    array = numbers(name, values, dtype=np.float64, non_negative=non_negative)
    if array.shape != (len(frames),):
        raise InputError(f"{name} needs one value for each of the {len(frames)} frames, found shape {array.shape}")
    return array


def checked_range(name: str, bounds: Any, *, within: tuple[float, float], unit: str) -> tuple[float, float]:
    pair = numbers(name, bounds, dtype=np.float64)
    if pair.shape != (2,) or not within[0] <= pair[0] <= pair[1] <= within[1]:
        raise InputError(
            f"{name} must be a lowest and a highest value between {within[0]:g} and {within[1]:g} {unit}, "
            f"found {pair.tolist()}"
        )
    return float(pair[0]), float(pair[1])


def flag_bits(on_bound: np.ndarray, poorly_determined: np.ndarray) -> np.ndarray:
    return on_bound * Flag.ON_BOUND.value + poorly_determined * Flag.POORLY_DETERMINED.value


def error_per_fit_se(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """sqrt(g' (J' W J)^-1 g) for each curve. Times the fit's standard error, it is that of a parameter."""
    scale = np.sqrt(np.einsum("nii->ni", normal))
    scale[~(scale > 0)] = 1
    # The ridge turns a singular matrix into a huge error, and leaves out a parameter without effect.
    scaled = np.nan_to_num(normal / scale[:, :, None] / scale[:, None, :]) + 1e-13 * np.eye(normal.shape[1])
    gradient = gradient / scale
    return np.sqrt(np.abs(np.sum(gradient * np.linalg.solve(scaled, gradient[:, :, None])[:, :, 0], axis=1)))
