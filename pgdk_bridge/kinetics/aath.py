"""Blood flow by the adiabatic approximation to the tissue homogeneity model (AATH), by basis functions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numba
import numpy as np

from ..core.checks import numbers
from ..core.errors import InputError, warn
from ..core.frames import Frames
from .aath_search import descend, search_grid
from .fitting import POOR_RELATIVE_SE, Curves, Maps, checked_range, error_per_fit_se, flag_bits, per_frame
from .input_curve import InputCurve, samples_with_means

DELAY_RANGE = (0.0, 16.0)
TRANSIT_RANGE = (1.0, 16.0)
K2_RANGE = (0.006, 3.0)
_TIME_STEP, _LOG_STEP = 0.25, 0.1  # of the tables, in seconds and in the logarithm of k2
_CHUNK = 128
# Flow is poorly determined if the shortest transit time fits within this many residual variances of the best one,
# and gives a flow this many times as high. The standard error misses that, since the model is far from linear there.
_AS_GOOD, _MUCH_HIGHER = 4.0, 1.5


@dataclass(frozen=True)
class AATHFit:
    """Arrays have the curves' leading shape, and `fitted` their whole shape.

    `flow`, `k1` and their standard errors are in mL/min/cm^3, `k2` is per minute, `transit_time` and `delay` are in
    seconds, and `fit_se` is in the curves' unit. `flags` adds 1 for not fitted, 2 for on a bound and 4 for a poorly
    determined flow.
    """

    flow: np.ndarray
    k1: np.ndarray
    k2: np.ndarray
    transit_time: np.ndarray
    delay: np.ndarray
    flow_se: np.ndarray
    k1_se: np.ndarray
    fit_se: np.ndarray
    flags: np.ndarray
    fitted: np.ndarray


def fit_aath(
    curves: Any,
    input_times: Any,
    input_values: Any,
    frames: Frames,
    *,
    weights: Any = None,
    delay_range: tuple[float, float] = DELAY_RANGE,
    transit_range: tuple[float, float] = TRANSIT_RANGE,
    k2_range: tuple[float, float] = K2_RANGE,
) -> AATHFit:
    """Blood flow of decay-corrected `curves` (..., n_frames), from whole blood sampled at `input_times` (s).

    Blood and curves must have the same unit. An image-derived input is a mean over each frame, not a sample: give
    its `Frames` as `input_times`. Joining its mid-times instead flattens the bolus and overestimates flow.

    `weights` multiply the squared residuals of each frame and default to the durations. `delay_range` and
    `transit_range` are in seconds and `k2_range` per minute; give one value twice to fix a parameter. Blood from an
    arterial line comes later than the tissue's, so allow a negative delay for it.

    Notes
    -----
    C_T = C_a * R, with * for convolution. R is 0 until the delay, F for the transit time, and from then on
    K1 exp(-k2 t), where 0 <= K1 <= F.
    """
    delays = checked_range("delay_range", delay_range, within=(-60, 60), unit="s")
    transits = checked_range("transit_range", transit_range, within=(0.1, 60), unit="s")
    rates = checked_range("k2_range", k2_range, within=(1e-4, 60), unit="per minute")
    n_parameters = 2 + sum(lowest < highest for lowest, highest in (delays, transits, rates))
    data = Curves.checked(curves, frames, weights, model="AATH", n_parameters=n_parameters)
    bases = _Bases(_checked_input(input_times, input_values, frames, data), frames, data, delays, transits, rates)
    fit_rows = partial(_fit, bases, data, n_parameters)
    return AATHFit(**data.fit("AATH", fit_rows, chunk=_CHUNK, threads=numba.get_num_threads()))


def _checked_input(input_times: Any, input_values: Any, frames: Frames, data: Curves) -> InputCurve:
    if isinstance(input_times, Frames):
        means = per_frame("input_values", input_values, input_times)
        input_times, input_values = samples_with_means(input_times, means)
    times = numbers("input_times", input_times, dtype=np.float64)
    values = numbers("input_values", input_values, dtype=np.float64)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise InputError(
            f"the input needs two or more times and a value for each, found shapes {times.shape} and {values.shape}"
        )
    if (np.diff(times) <= 0).any():
        at = int(np.argmax(np.diff(times) <= 0))
        raise InputError(f"the input's times must increase, found {times[at + 1]:g} s after {times[at]:g} s")
    last = np.flatnonzero(data.weights)[-1]
    if times[-1] <= frames.start[last]:
        raise InputError(
            f"the input ends at {times[-1]:g} s, but the frames run to {frames.end[last]:g} s; "
            "give its times in seconds, or fit fewer frames"
        )
    if not values[times <= frames.end[last]].sum() > 0:
        raise InputError(f"the input holds no activity up to {frames.end[last]:g} s, where the frames end")
    if times[0] > 0 and values[0] > 0.5 * values.max():
        warn(f"the input is already high at its first sample, at {times[0]:g} s; flow needs the rise of the bolus")
    return InputCurve(times, values, rises_from=min(0.0, frames.start[0]))


class _Bases:
    """The tables that aath_search describes, and the grid that is searched."""

    def __init__(self, blood: InputCurve, frames: Frames, data: Curves, *ranges: tuple[float, float]) -> None:
        delays, transits, log_rates = np.array(ranges[0]), np.array(ranges[1]), np.log(ranges[2])
        self.origin = np.array([delays[0] - _TIME_STEP, 0.0, log_rates[0] - _LOG_STEP])
        self.steps = np.array([_TIME_STEP, _TIME_STEP, _LOG_STEP])
        bounds = (np.stack([delays, transits, log_rates], axis=1) - self.origin) / self.steps
        self.lower, self.upper = np.round(bounds, 9)
        shifts = self.origin[0] + _TIME_STEP * np.arange(int(self.upper[:2].sum()) + 4)
        rates = np.exp(self.origin[2] + _LOG_STEP * np.arange(int(self.upper[2]) + 3))
        self.integral = np.ascontiguousarray(blood.mean_integral(frames, shifts))
        self.convolved = blood.mean_convolution(frames, shifts, rates)
        self._prepare_search(data.root_weights)

    def _prepare_search(self, root_weights: np.ndarray) -> None:
        """The search sees every other shift and rate, from the lowest on, and no spare entry."""
        self._integral = self.integral[1::2] * root_weights
        self._convolved = self.convolved[1::2, 1:-2:2] * root_weights
        arrivals = np.arange(int(self.upper[0] - 1) // 2 + 1)
        transits = np.arange(max(1, int(self.lower[1]) // 2), max(1, int(self.upper[1]) // 2) + 1)
        self._nodes = np.array([(arrives, arrives + transit) for arrives in arrivals for transit in transits])
        self._vascular_scale = np.empty(len(self._nodes))
        self._total_scale, self._cosine = np.empty((2, len(self._nodes), self._convolved.shape[1]))
        for node, (arrives, leaves) in enumerate(self._nodes):
            vascular = self._integral[arrives] - self._integral[leaves]
            total = vascular + self._convolved[leaves]
            self._vascular_scale[node], self._total_scale[node] = _inverse_norm(vascular), _inverse_norm(total)
            self._cosine[node] = total @ vascular * self._vascular_scale[node] * self._total_scale[node]

    def best_on_grid(self, weighted: np.ndarray) -> np.ndarray:
        n_shifts, n_rates, n_frames = self._convolved.shape
        on_convolved = (self._convolved.reshape(-1, n_frames) @ weighted.T).reshape(n_shifts, n_rates, len(weighted))
        scales = self._vascular_scale, self._total_scale, self._cosine
        best = search_grid(self._integral @ weighted.T, on_convolved, self._nodes, *scales)
        node, rate = np.divmod(best.astype(int), n_rates)
        arrives, leaves = self._nodes[node].T
        return np.stack([1 + 2.0 * arrives, 2.0 * (leaves - arrives), 1 + 2.0 * rate], axis=1)


def _inverse_norm(vectors: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(vectors, axis=-1)
    return (norm > 0) / np.maximum(norm, 1e-300)


def _fit(bases: _Bases, data: Curves, n_parameters: int, weighted: np.ndarray) -> Maps:
    curves = np.where(data.weights > 0, weighted / data.root_weights, 0)

    def descend_from(curves: np.ndarray, starts: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
        return descend(curves, data.weights, bases.integral, bases.convolved, starts, bases.lower, upper)

    best = descend_from(curves, bases.best_on_grid(weighted), bases.upper)
    # Short transits form a second valley, where high flow and early arrival make up for each other.
    capped = np.array([bases.upper[0], bases.lower[1], bases.upper[2]])
    shortest = descend_from(curves, best[0][:, 2:].copy(), capped)
    better = shortest[1] < best[1]
    released = descend_from(curves[better], shortest[0][better, 2:].copy(), bases.upper)
    for kept, other in zip(best, released, strict=True):
        kept[better] = other

    found, wrss, normal, fitted = best
    flow, k1, position = found[:, 0] + found[:, 1], found[:, 1], found[:, 2:]
    delay, transit, log_k2 = (bases.origin + position * bases.steps).T
    free = np.r_[True, True, bases.lower < bases.upper]
    fit_se = data.fit_se(wrss, n_parameters)
    flow_se, k1_se = (
        fit_se * error_per_fit_se(normal[:, free][:, :, free], np.array(gradient)[free])
        for gradient in ([1, 1, 0, 0, 0], [0, 1, 0, 0, 0])
    )
    on_edge = ((position <= bases.lower) | (position >= bases.upper)) & free[2:]
    on_bound = on_edge.any(axis=1) | (found[:, :2] == 0).any(axis=1)
    as_good = shortest[1] - wrss < _AS_GOOD * fit_se**2
    much_higher = shortest[0][:, :2].sum(axis=1) > _MUCH_HIGHER * flow
    capped_by_range = on_edge[:, 1] & (position[:, 1] <= bases.lower[1])
    poor = ~(flow_se < POOR_RELATIVE_SE * flow) | (as_good & much_higher) | capped_by_range
    return {
        "flow": flow,
        "k1": k1,
        "k2": np.where(k1 > 0, np.exp(log_k2), np.nan),
        "transit_time": np.where(flow > 0, transit, np.nan),
        "delay": np.where(flow > 0, delay, np.nan),
        "flow_se": flow_se,
        "k1_se": k1_se,
        "fit_se": fit_se,
        "flags": flag_bits(on_bound, poor),
        "fitted": fitted,
    }
