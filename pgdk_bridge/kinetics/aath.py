"""Blood flow by the adiabatic approximation to the tissue homogeneity model (AATH), by basis functions.

The model is written C_T = (F - K1) vascular + K1 total, so that 0 <= K1 <= F says that no coefficient is negative:

    vascular = integral(delay) - integral(delay + transit)
    total = vascular + convolved(delay + transit, k2)

`integral` is the running integral of blood and `convolved` its convolution with exp(-k2 t), both delayed and averaged
over frames. Each curve is searched on a grid of these basis functions, and then refined between the grid points.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from pydantic import ConfigDict

from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..core.options import Options, option
from .common import POOR_RELATIVE_SE, Curves, Maps, checked_range, error_per_fit_se, flag_bits
from .input_curve import InputCurve, checked_samples, input_arguments
from .model import FIT_SE, FitProblem, InputKind, KineticModel, Map, PreparedFit

Range: TypeAlias = tuple[float, float]

DELAY_RANGE = (0.0, 16.0)
TRANSIT_RANGE = (1.0, 16.0)
K2_RANGE = (0.006, 3.0)
# Blood from an arterial line may come later than the tissue's.
_SAMPLED_DELAY_RANGE = (-16.0, 16.0)
_LONGEST_FRAME_AT_PEAK_S = 2.5
_LONGEST_SCAN_S = 600

# The steps of the tables.
_TIME_STEP_S = 0.25
_LOG_K2_STEP = 0.1
# The axes of a position in the tables.
_DELAY, _TRANSIT, _LOG_K2 = range(3)
_CURVES_PER_CHUNK = 128
# Flow is poorly determined if the shortest transit time fits within this many residual variances of the best one,
# and gives a flow this many times as high. The standard error misses that, since the model is far from linear there.
_AS_GOOD_IN_VARIANCES = 4.0
_MUCH_HIGHER_FLOW = 1.5
_FLOW_UNIT = "mL/min/cm^3"


@dataclass(frozen=True)
class AATHFit:
    """The result of `fit_aath`. Its arrays have the curves' leading shape, and NaN for a curve that was not fitted.

    Attributes
    ----------
    flow : ndarray
        The blood flow F, in mL/min/cm^3.
    k1 : ndarray
        The transport from blood into tissue, in mL/min/cm^3. It lies between 0 and `flow`.
    k2 : ndarray
        The efflux rate, per minute. NaN where `k1` is 0.
    transit_time : ndarray
        The vascular transit time, in seconds. NaN where `flow` is 0.
    delay : ndarray
        How much later blood reaches the tissue than the input, in seconds. NaN where `flow` is 0.
    flow_se, k1_se : ndarray
        The standard errors of `flow` and `k1`, in mL/min/cm^3. They take the frames' noise as independent and the
        input as exact, and do not hold on a bound.
    fit_se : ndarray
        The standard error of the fit, sqrt(WRSS / (n - p)) for n frames with weight and p free parameters, in the
        curves' unit.
    flags : ndarray of uint8
        The sum of 1 (not fitted), 2 (a parameter is on a bound) and 4 (`flow` is poorly determined).
    fitted : ndarray, shape (..., n_frames)
        The model's curves, in the curves' unit.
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
    """Fit blood flow and K1 to frames of 1 to 2 s, by AATH.

    Parameters
    ----------
    curves : array, shape (..., n_frames)
        Time-activity curves, corrected for decay. One that is all zero or has a missing value gives NaN and a flag.
    input_times : array of shape (n_samples,), or Frames
        The times of the blood samples, in seconds. An image-derived input is a mean over each frame and not a sample,
        so give its `Frames`. Joining its mid-times instead flattens the bolus and overestimates flow.
    input_values : array, shape (n_samples,)
        The activity of whole blood, corrected for decay and in the unit of `curves`.
    frames : Frames
        The timing of `curves`, in seconds on the clock of `input_times`.
    weights : array, shape (n_frames,), optional
        The weight of each frame's squared residual, on any scale; 0 leaves a frame out. By default, the durations.
    delay_range : (float, float)
        The lowest and the highest delay, in seconds. Blood from an arterial line comes later than the tissue's, so
        allow a negative delay for it. In each range, one value twice fixes the parameter.
    transit_range : (float, float)
        The lowest and the highest vascular transit time, in seconds.
    k2_range : (float, float)
        The lowest and the highest efflux rate, per minute.

    Returns
    -------
    AATHFit
        The maps `flow`, `flow_se`, `k1`, `k1_se`, `k2`, `transit_time`, `delay`, `fit_se` and `flags`, and the
        `fitted` curves.

    Raises
    ------
    InputError
        If the arguments do not agree, there are too few frames, or the input is empty or ends before the last frame.

    Notes
    -----
    C_T = C_a * R, with * for convolution. R is 0 until the delay, F for the transit time, and from then on
    K1 exp(-k2 t), where 0 <= K1 <= F.
    """
    import numba  # slow to import, and every command loads this file for its flags

    delays = checked_range("delay_range", delay_range, within=(-60, 60), unit="s")
    transits = checked_range("transit_range", transit_range, within=(0.1, 60), unit="s")
    rates = checked_range("k2_range", k2_range, within=(1e-4, 60), unit="per minute")
    n_parameters = 2 + sum(lowest < highest for lowest, highest in (delays, transits, rates))
    data = Curves.checked(curves, frames, weights, model="AATH", n_parameters=n_parameters, chunk=_CURVES_PER_CHUNK)
    # A sample at the very start of the last frame says nothing of that frame.
    times, values = checked_samples(input_times, input_values, data, needed_until=np.nextafter(frames.start, np.inf))
    if times[0] > 0 and values[0] > 0.5 * values.max():
        warn(f"the input is already high at its first sample, at {times[0]:g} s; flow needs the rise of the bolus")
    blood = InputCurve(times, values, rises_from=min(0.0, frames.start[0]))

    tables = _Tables(blood, frames, delays, transits, rates)
    fit_rows = partial(_fit_rows, tables, _Grid(tables, data.root_weights), data)
    return AATHFit(**data.fit(fit_rows, threads=numba.get_num_threads()))


class AATHOptions(Options):
    """The flags of `pgdk fit aath`."""

    model_config = ConfigDict(allow_inf_nan=True)  # fit_aath checks the values

    delay_range: Range | None = option("In seconds. Default: 0 16, or -16 16 with a blood file.", "LOW HIGH")
    transit_range: Range | None = option("In seconds. Default: 1 16.", "LOW HIGH")
    k2_range: Range | None = option("Per minute. Default: 0.006 3.", "LOW HIGH")
    timing: Literal["shared", "free"] | None = option(
        "Whether the voxels of an image share delay and transit time with those of like timing. Default: shared."
    )


def _prepare(problem: FitProblem, options: AATHOptions) -> PreparedFit:
    blood = problem.input
    assert blood is not None
    _warn_of_framing(problem.frames, blood.at_mid_times(problem.frames))
    defaults = {
        "delay_range": _SAMPLED_DELAY_RANGE if blood.is_sampled else DELAY_RANGE,
        "transit_range": TRANSIT_RANGE,
        "k2_range": K2_RANGE,
    }
    ranges: dict[str, Any] = {name: getattr(options, name) or default for name, default in defaults.items()}
    fit: Callable[..., AATHFit] = partial(fit_aath, **input_arguments(problem), **ranges)
    free = PreparedFit(fit=lambda curves: vars(fit(curves)), settings=ranges | {"timing": "free"})
    if problem.voxels is None:
        if options.timing == "shared":
            raise InputError("--timing shared goes with an image; each curve of a table is fitted by itself")
        return free
    is_held = all(ranges[name][0] == ranges[name][1] for name in ("delay_range", "transit_range"))
    if options.timing == "free" or is_held:
        return free
    return _with_shared_timing(free, problem, fit)


def _with_shared_timing(free: PreparedFit, problem: FitProblem, fit: Callable[..., AATHFit]) -> PreparedFit:
    """The voxels get the timing of their patch, and a region keeps its own if its mean curve determines it."""
    from .shared_timing import find_timing, fit_regions, fit_with_timing  # SciPy is slow to import

    assert problem.voxels is not None
    timing = find_timing(problem.curves, problem.weights, problem.voxels, fit, free.settings)
    if timing is None:
        return replace(free, remarks=("Timing: free in every voxel, since sharing would gain nothing here",))
    if problem.is_whole_image:
        warn("the transit time is shared over the whole image; limit it to one organ with --mask or --atlas")
    if timing.is_poorly_determined[0]:
        warn(
            "even the voxels' mean curve hardly determines the transit time, so the scale of the flow map is uncertain"
        )
    n_other_patches = len(timing.delay) - 1
    remark = (
        f"Timing: {np.mean(timing.patch == 0):.0%} of the voxels share a delay of {timing.delay[0]:.1f} s and a "
        f"transit time of {timing.transit_time[0]:.1f} s; {n_other_patches} patch(es) of voxels have other timing"
    )
    shared = {"delay": timing.delay[0], "transit_time": timing.transit_time[0], "other_patches": n_other_patches}
    return replace(
        free,
        fit=lambda curves: fit_regions(curves, problem.weights, timing, fit),
        fit_voxels=lambda curves: fit_with_timing(curves, timing, fit, free.settings),
        settings={**free.settings, "timing": "shared", "shared_timing": shared},
        remarks=(remark,),
    )


MODEL = KineticModel(
    title="AATH",
    help="Blood flow and K1 in mL/min/cm^3 from frames of 1 to 2 s, by AATH.\n\n"
    "Example: pgdk fit aath result --blood left_ventricle.nii.gz --mask brain.nii.gz -o flow",
    options=AATHOptions,
    input=InputKind.BLOOD,
    maps={
        "flow": Map("Blood flow", _FLOW_UNIT),
        "flow_se": Map("Standard error of flow", _FLOW_UNIT),
        "k1": Map("K1", _FLOW_UNIT),
        "k1_se": Map("Standard error of K1", _FLOW_UNIT),
        "k2": Map("Efflux rate k2", "1/min"),
        "transit_time": Map("Vascular transit time", "s"),
        "delay": Map("Delay", "s"),
        "fit_se": FIT_SE,
    },
    prepare=_prepare,
)


def _warn_of_framing(frames: Frames, blood_in_frames: np.ndarray) -> None:
    at_peak = frames.duration[blood_in_frames.argmax()]
    if at_peak > _LONGEST_FRAME_AT_PEAK_S:
        warn(f"frames last {at_peak:g} s at the peak of the bolus; flow needs 1 to 2 s, so rely on K1 and not on flow")
    if frames.end[-1] > _LONGEST_SCAN_S:
        warn(f"AATH describes the first minutes, but the frames run to {frames.end[-1]:g} s; consider --until 180")


class _Tables:
    """`integral` (n_shifts, n_frames) and `convolved` (n_shifts, n_rates, n_frames), over the ranges of the fit.

    A position is (delay, transit time, log k2) in steps of the tables, and lies between `lower` and `upper`. For cubic
    interpolation, the tables have one spare entry before their range and two after it.
    """

    def __init__(self, blood: InputCurve, frames: Frames, delays: Range, transits: Range, rates: Range) -> None:
        log_rates = np.log(rates)
        self._origin = np.array([delays[0] - _TIME_STEP_S, 0.0, log_rates[0] - _LOG_K2_STEP])
        self._steps = np.array([_TIME_STEP_S, _TIME_STEP_S, _LOG_K2_STEP])
        bounds = (np.column_stack([delays, transits, log_rates]) - self._origin) / self._steps
        self.lower, self.upper = np.round(bounds, 9)

        n_shifts = int(self.upper[_DELAY] + self.upper[_TRANSIT]) + 4
        n_rates = int(self.upper[_LOG_K2]) + 3
        shifts = self._origin[_DELAY] + _TIME_STEP_S * np.arange(n_shifts)
        k2 = np.exp(self._origin[_LOG_K2] + _LOG_K2_STEP * np.arange(n_rates))
        self.integral = np.ascontiguousarray(blood.mean_integral(frames, shifts))
        self.convolved = blood.mean_convolution(frames, shifts, k2)

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        """The delay (s), the transit time (s) and log k2 at `positions` (n, 3), as three rows."""
        return (self._origin + positions * self._steps).T


class _Grid:
    """The basis functions that are searched: every other shift and rate of the tables, without their spare entries."""

    def __init__(self, tables: _Tables, root_weights: np.ndarray) -> None:
        self._integral = tables.integral[1::2] * root_weights
        self._convolved = tables.convolved[1::2, 1:-2:2] * root_weights
        arrivals = range(int(tables.upper[_DELAY] - 1) // 2 + 1)
        shortest_transit = max(1, int(tables.lower[_TRANSIT]) // 2)
        longest_transit = max(1, int(tables.upper[_TRANSIT]) // 2)
        transits = range(shortest_transit, longest_transit + 1)
        # A passage is the pair of shifts at which blood arrives and leaves.
        self._passages = np.array([(arrives, arrives + transit) for arrives in arrivals for transit in transits])

        self._vascular_scale = np.empty(len(self._passages))
        self._total_scale = np.empty((len(self._passages), self._convolved.shape[1]))
        self._cosine = np.empty_like(self._total_scale)
        for passage, (arrives, leaves) in enumerate(self._passages):
            vascular = self._integral[arrives] - self._integral[leaves]
            total = vascular + self._convolved[leaves]
            self._vascular_scale[passage] = _inverse_norm(vascular)
            self._total_scale[passage] = _inverse_norm(total)
            self._cosine[passage] = total @ vascular * self._vascular_scale[passage] * self._total_scale[passage]

    def best_positions(self, weighted: np.ndarray) -> np.ndarray:
        """For each weighted curve, the position in the tables of the grid point that fits it best: (n_curves, 3)."""
        from ..compiled.aath_grid import search_grid

        n_shifts, n_rates, n_frames = self._convolved.shape
        on_integral = self._integral @ weighted.T
        on_convolved = (self._convolved.reshape(-1, n_frames) @ weighted.T).reshape(n_shifts, n_rates, len(weighted))
        best = search_grid(
            on_integral, on_convolved, self._passages, self._vascular_scale, self._total_scale, self._cosine
        )
        passage, rate = np.divmod(best.astype(int), n_rates)
        arrives, leaves = self._passages[passage].T
        return np.stack([1 + 2.0 * arrives, 2.0 * (leaves - arrives), 1 + 2.0 * rate], axis=1)


def _inverse_norm(vectors: np.ndarray) -> np.ndarray:
    """1 over the norm along the last axis, and 0 for a vector of zeros."""
    norm = np.linalg.norm(vectors, axis=-1)
    return (norm > 0) / np.maximum(norm, 1e-300)


class _Minimum(NamedTuple):
    """Where each curve's descent ended. The `parameters` are F - K1, K1 and the position in the tables."""

    parameters: np.ndarray
    wrss: np.ndarray
    normal: np.ndarray
    fitted: np.ndarray

    @property
    def flow(self) -> np.ndarray:
        return self.parameters[:, 0] + self.parameters[:, 1]

    @property
    def position(self) -> np.ndarray:
        return self.parameters[:, 2:]


def _find_minima(tables: _Tables, grid: _Grid, data: Curves, weighted: np.ndarray) -> tuple[_Minimum, _Minimum]:
    """Each curve's best fit, and its best fit with the shortest transit time."""
    from ..compiled.aath_descent import descend

    def descend_from(curves: np.ndarray, starts: np.ndarray, upper: np.ndarray) -> _Minimum:
        return _Minimum(*descend(curves, data.weights, tables.integral, tables.convolved, starts, tables.lower, upper))

    curves = data.unweighted(weighted)
    best = descend_from(curves, grid.best_positions(weighted), tables.upper)

    # Short transits form a second valley, where high flow and early arrival make up for each other.
    upper_of_shortest = tables.upper.copy()
    upper_of_shortest[_TRANSIT] = tables.lower[_TRANSIT]
    shortest = descend_from(curves, best.position.copy(), upper_of_shortest)
    is_better = shortest.wrss < best.wrss
    in_second_valley = descend_from(curves[is_better], shortest.position[is_better].copy(), tables.upper)
    for results, better_results in zip(best, in_second_valley, strict=True):
        results[is_better] = better_results
    return best, shortest


def _fit_rows(tables: _Tables, grid: _Grid, data: Curves, weighted: np.ndarray) -> Maps:
    best, shortest = _find_minima(tables, grid, data, weighted)
    flow = best.flow
    unextracted, k1 = best.parameters[:, :2].T
    delay, transit_time, log_k2 = tables.values_at(best.position)

    is_free_axis = tables.lower < tables.upper
    is_free = np.r_[True, True, is_free_axis]
    normal = best.normal[:, is_free][:, :, is_free]
    fit_se = data.fit_se(best.wrss)
    flow_se = fit_se * error_per_fit_se(normal, np.array([1, 1, 0, 0, 0])[is_free])
    k1_se = fit_se * error_per_fit_se(normal, np.array([0, 1, 0, 0, 0])[is_free])

    on_lower = (best.position <= tables.lower) & is_free_axis
    on_upper = (best.position >= tables.upper) & is_free_axis
    on_bound = (on_lower | on_upper).any(axis=1) | (k1 == 0) | (unextracted == 0)
    has_small_error = flow_se < POOR_RELATIVE_SE * flow
    shortest_fits_as_well = shortest.wrss - best.wrss < _AS_GOOD_IN_VARIANCES * fit_se**2
    is_ambiguous = shortest_fits_as_well & (shortest.flow > _MUCH_HIGHER_FLOW * flow)
    poorly_determined = ~has_small_error | is_ambiguous | on_lower[:, _TRANSIT]
    return {
        "flow": flow,
        "k1": k1,
        "k2": np.where(k1 > 0, np.exp(log_k2), np.nan),
        "transit_time": np.where(flow > 0, transit_time, np.nan),
        "delay": np.where(flow > 0, delay, np.nan),
        "flow_se": flow_se,
        "k1_se": k1_se,
        "fit_se": fit_se,
        "flags": flag_bits(on_bound=on_bound, poorly_determined=poorly_determined),
        "fitted": best.fitted,
    }
