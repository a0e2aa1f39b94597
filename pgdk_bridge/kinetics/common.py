"""What the models share: the curves with their weights, flags and standard errors."""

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
# A larger value is no activity, and counts as missing.
_LARGEST_VALUE = 1e30
_MOST_CHUNKS_WITHOUT_PROGRESS = 4

Maps: TypeAlias = dict[str, np.ndarray]


class Flag(IntFlag):
    """The bits of a fit's `flags`. 0 is a fit with nothing to remark."""

    NOT_FITTED = 1
    ON_BOUND = 2
    POORLY_DETERMINED = 4
    CLIPPED = 8
    UNCORRECTED = 16


@dataclass(frozen=True)
class Curves:
    """The time-activity curves of one weighted least-squares fit.

    Attributes
    ----------
    rows : ndarray, shape (n_curves, n_frames)
    shape : tuple of int
        The leading shape in which the caller gave the curves, which the maps get back.
    frames : Frames
    weights : ndarray, shape (n_frames,)
        The weights of the squared residuals, at most 1.
    model : str
        The model's name, for messages.
    n_parameters : int
        The number of its free parameters. More frames than that must have a weight.
    chunk : int
        The most curves that are fitted in one call.
    """

    rows: np.ndarray
    shape: Shape
    frames: Frames
    weights: np.ndarray
    model: str
    n_parameters: int
    chunk: int

    def __post_init__(self) -> None:
        if self.degrees_of_freedom < 1:
            raise InputError(
                f"too few frames: {self.model} has {self.n_parameters} parameters and needs at least "
                f"{self.n_parameters + 1} frames with a weight above 0, found {np.count_nonzero(self.weights)}"
            )

    @classmethod
    def checked(
        cls, curves: Any, frames: Frames, weights: Any, *, model: str, n_parameters: int, chunk: int = 4096
    ) -> "Curves":
        """A caller's `curves` (..., n_frames), in which masked values are missing. `weights` default to durations."""
        if not isinstance(frames, Frames):
            raise InputError(f"frames must be a Frames, such as Frames(start, duration), found {type(frames).__name__}")
        array = _real_array(curves)
        if array.shape[-1:] != (len(frames),) or array.size == 0:
            raise InputError(f"curves must have the {len(frames)} frames on their last axis, found shape {array.shape}")
        weights = per_frame("weights", frames.duration if weights is None else weights, frames, non_negative=True)
        rows = array.reshape(-1, len(frames))
        return cls(rows, array.shape[:-1], frames, weights / (weights.max() or 1), model, n_parameters, chunk)

    @property
    def degrees_of_freedom(self) -> int:
        """n - p, for n frames with a weight and p parameters."""
        return int(np.count_nonzero(self.weights)) - self.n_parameters

    @property
    def last_frame(self) -> int:
        """The index of the last frame that has a weight."""
        return int(np.flatnonzero(self.weights)[-1])

    @property
    def root_weights(self) -> np.ndarray:
        """The factors that turn weighted least squares into ordinary least squares, of shape (n_frames,)."""
        return np.sqrt(self.weights)

    def unweighted(self, weighted: np.ndarray) -> np.ndarray:
        """The curves that `fit` hands out, without their `root_weights`. A frame that has no weight holds 0."""
        return weighted / np.where(self.weights > 0, self.root_weights, 1)

    def fit_se(self, wrss: np.ndarray) -> np.ndarray:
        """The standard error of each fit, sqrt(WRSS / (n - p)), in the curves' unit."""
        return np.sqrt(np.maximum(wrss, 0) / self.degrees_of_freedom)

    def fit(self, fit_rows: Callable[[np.ndarray], Maps], *, threads: int = 1) -> Maps:
        """Fit all curves, a chunk at a time in each of `threads`.

        `fit_rows` takes curves times `root_weights`, of shape (n, n_frames), and returns arrays of n rows by name. It
        never sees a curve that is all zero or has a missing value: those get the values of `unfitted_map`. The results
        come back in the caller's leading shape.
        """

        def fit_chunk(first_row: int) -> tuple[np.ndarray, Maps]:
            with np.errstate(all="ignore"):  # a degenerate curve gives inf or NaN, and a flag
                rows = np.where(self.weights > 0, self.rows[first_row : first_row + self.chunk], 0).astype(np.float64)
                usable = np.flatnonzero(is_usable(rows))
                return first_row + usable, fit_rows(rows[usable] * self.root_weights)

        first_rows = range(0, len(self.rows), self.chunk)
        advance = None
        if len(first_rows) > _MOST_CHUNKS_WITHOUT_PROGRESS:
            advance = start_task(f"Fitting {self.model}", len(first_rows))
        maps: Maps = {}
        with ThreadPoolExecutor(threads) as pool, threadpool_limits(1, "blas"), np.errstate(over="ignore"):
            for fitted_rows, results in pool.map(fit_chunk, first_rows):
                for name, values in results.items():
                    if name not in maps:
                        maps[name] = unfitted_map(name, (len(self.rows), *values.shape[1:]))
                    maps[name][fitted_rows] = values
                if advance is not None:
                    advance(1)
        return {name: values.reshape(self.shape + values.shape[1:]) for name, values in maps.items()}


def is_usable(rows: np.ndarray) -> np.ndarray:
    """Which of the curves (n_curves, n_frames) have no missing value, and are not all zero."""
    return (np.abs(rows) < _LARGEST_VALUE).all(axis=1) & rows.any(axis=1)


def _real_array(curves: Any) -> np.ndarray:
    try:
        array = np.ma.filled(curves.astype(float), np.nan) if np.ma.isMaskedArray(curves) else to_numpy(curves)
    except (TypeError, ValueError) as error:
        raise InputError(f"curves must be an array of numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"curves must hold real numbers, found type {array.dtype}")
    return array


def unfitted_map(name: str, shape: Shape) -> np.ndarray:
    """The map `name` before any curve is fitted: NaN, or `Flag.NOT_FITTED` for "flags"."""
    if name == "flags":
        return np.full(shape, Flag.NOT_FITTED, np.uint8)
    return np.full(shape, np.nan, np.float32)


def per_frame(name: str, values: Any, frames: Frames, *, non_negative: bool = False) -> np.ndarray:
    """The argument `name` as float64 of shape (n_frames,), or an InputError."""
    array = numbers(name, values, dtype=np.float64, non_negative=non_negative)
    if array.shape != (len(frames),):
        raise InputError(f"{name} needs one value for each of the {len(frames)} frames, found shape {array.shape}")
    return array


def checked_range(name: str, bounds: Any, *, within: tuple[float, float], unit: str) -> tuple[float, float]:
    """The argument `name` as a lowest and a highest value that lie `within` the limits, or an InputError."""
    pair = numbers(name, bounds, dtype=np.float64)
    if pair.shape != (2,) or not within[0] <= pair[0] <= pair[1] <= within[1]:
        raise InputError(
            f"{name} must be a lowest and a highest value between {within[0]:g} and {within[1]:g} {unit}, "
            f"found {pair.tolist()}"
        )
    return float(pair[0]), float(pair[1])


def dot_rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The dot product of each row of `first` with the same row of `second`."""
    return np.einsum("nf,nf->n", first, second)


def flag_bits(*, on_bound: np.ndarray | bool = False, poorly_determined: np.ndarray) -> np.ndarray:
    """The flags of fitted curves, from boolean arrays of shape (n_curves,)."""
    return on_bound * Flag.ON_BOUND.value + poorly_determined * Flag.POORLY_DETERMINED.value


def error_per_fit_se(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The standard error of a quantity by the delta method, divided by that of the fit: sqrt(g' (J' W J)^-1 g).

    `normal` (n_curves, p, p) is J' W J, with J the model's Jacobian in its p free parameters and W the weights.
    `gradient` (n_curves, p) or (p,) is g, the derivatives of the quantity by those parameters.
    """
    scale = np.sqrt(np.einsum("nii->ni", normal))
    scale[~(scale > 0)] = 1
    # The ridge turns a singular matrix into a huge error, and leaves out a parameter without effect.
    ridge = 1e-13 * np.eye(normal.shape[1])
    scaled_normal = np.nan_to_num(normal / scale[:, :, None] / scale[:, None, :]) + ridge
    scaled_gradient = gradient / scale
    solved = np.linalg.solve(scaled_normal, scaled_gradient[:, :, None])[:, :, 0]
    return np.sqrt(np.abs(np.sum(scaled_gradient * solved, axis=1)))
