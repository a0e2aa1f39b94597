"""The net influx rate of a trapped tracer, by the Patlak plot (Patlak, Blasberg and Fenstermacher 1983)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.frames import Frames
from ..core.options import option
from .common import POOR_RELATIVE_SE, Curves, Maps, dot_rows, flag_bits
from .graphical import LINE_PARAMETERS, TStarOptions, after_t_star, checked_plasma, fit_lines
from .input_curve import input_arguments
from .model import FIT_SE, FitProblem, InputKind, KineticModel, LinePlot, Map, PreparedFit

_KI_UNIT = "mL/min/cm^3"
_METABOLIC_RATE_UNIT = "umol/min/100 cm^3"
# A higher level, in mmol/L, was most likely given in mg/dL.
_HIGHEST_GLUCOSE = 45.0


@dataclass(frozen=True)
class PatlakFit:
    """The result of `fit_patlak`. Its arrays have the curves' leading shape, and NaN for a curve that was not fitted.

    Attributes
    ----------
    ki : ndarray
        The net influx rate, which is the slope of the plot, in mL/min/cm^3.
    intercept : ndarray
        The intercept of the plot, in mL/cm^3. It stands for blood and for tracer that is not trapped.
    ki_se : ndarray
        The standard error of `ki`, from the scatter of the points about the line.
    fit_se : ndarray
        The standard error of the fit, sqrt(WRSS / (n - 2)) for n frames after t*, in the curves' unit.
    flags : ndarray of uint8
        The sum of 1 (not fitted) and 4 (`ki` is poorly determined).
    fitted : ndarray, shape (..., n_frames)
        The model's curves, in the curves' unit. NaN before t*.
    """

    ki: np.ndarray
    intercept: np.ndarray
    ki_se: np.ndarray
    fit_se: np.ndarray
    flags: np.ndarray
    fitted: np.ndarray


def fit_patlak(
    curves: Any, input_times: Any, input_values: Any, frames: Frames, *, t_star: float, weights: Any = None
) -> PatlakFit:
    """Fit the net influx rate Ki of a tracer that is trapped, such as FDG, by the Patlak plot.

    Parameters
    ----------
    curves : array, shape (..., n_frames)
        Time-activity curves, corrected for decay. One that is all zero or has a missing value after `t_star` gives
        NaN and a flag.
    input_times : array of shape (n_samples,), or Frames
        The times of the plasma samples, in seconds from the injection. For an image-derived input, give its `Frames`.
    input_values : array, shape (n_samples,)
        The activity of unchanged tracer in plasma, corrected for decay and in the unit of `curves`.
    frames : Frames
        The timing of `curves`, in seconds from the injection.
    t_star : float
        The time from which the plot is straight, in seconds. A frame is fitted if its middle is not earlier.
    weights : array, shape (n_frames,), optional
        The weight of each point of the plot, on any scale; 0 leaves a frame out. By default, the durations.

    Returns
    -------
    PatlakFit
        The maps `ki`, `ki_se`, `intercept`, `fit_se` and `flags`, and the `fitted` curves.

    Raises
    ------
    InputError
        If the arguments do not agree, fewer than three frames follow `t_star`, or the input is empty or too short.

    Notes
    -----
    C_T / C_p = Ki integral(C_p) / C_p + intercept. As in other software, sampled plasma is read in the middle of
    each frame, so smooth samples that are noisy.
    """
    late, plasma, plasma_integral = _checked(curves, input_times, input_values, frames, t_star, weights)
    return PatlakFit(**late.fit(partial(_fit_rows, plasma, plasma_integral, late)))


class PatlakOptions(TStarOptions):
    """The flags of `pgdk fit patlak`."""

    glucose: float | None = option("Plasma glucose in mmol/L, for the metabolic rate of glucose.", "MMOL/L", gt=0)
    lumped_constant: float | None = option("The lumped constant, for the metabolic rate of glucose.", gt=0)


def _prepare(problem: FitProblem, options: PatlakOptions) -> PreparedFit:
    rate_per_ki = _metabolic_rate_per_ki(options)
    arguments: dict[str, Any] = input_arguments(problem) | {"t_star": options.t_star}

    def fit(curves: np.ndarray) -> Maps:
        maps = dict(vars(fit_patlak(curves, **arguments)))
        if rate_per_ki is not None:
            maps["metabolic_rate"] = rate_per_ki * maps["ki"]
            maps["metabolic_rate_se"] = rate_per_ki * maps["ki_se"]
        return maps

    def line_plot(curves: np.ndarray) -> LinePlot:
        late, plasma, plasma_integral = _checked(curves, **arguments)
        lines = fit(curves)
        level = np.where(plasma > 0, plasma, np.nan)
        x = np.broadcast_to(plasma_integral / level, curves.shape)
        return LinePlot(
            title="Patlak plot",
            x_label="Integral of input / input (min)",
            y_label="Tissue / input",
            x=x,
            y=curves / level,
            line=lines["ki"][:, None] * x + lines["intercept"][:, None],
            is_fitted=late.weights > 0,
            t_star=options.t_star,
        )

    window = (options.t_star, problem.frames.end[-1])
    return PreparedFit(fit=fit, settings=options.given(), line_plot=line_plot, window=window)


MODEL = KineticModel(
    title="Patlak",
    help="Net influx rate Ki and the metabolic rate of glucose, by the Patlak plot.\n\n"
    "Example: pgdk fit patlak result --blood sub-01_recording-manual_blood.tsv --t-star 1200 -o ki",
    options=PatlakOptions,
    input=InputKind.PLASMA,
    maps={
        "ki": Map("Net influx rate", _KI_UNIT),
        "ki_se": Map("Standard error of Ki", _KI_UNIT),
        "intercept": Map("Patlak intercept", "mL/cm^3"),
        "metabolic_rate": Map("Metabolic rate of glucose", _METABOLIC_RATE_UNIT),
        "metabolic_rate_se": Map("Standard error of the metabolic rate", _METABOLIC_RATE_UNIT),
        "fit_se": FIT_SE,
    },
    prepare=_prepare,
)


def _metabolic_rate_per_ki(options: PatlakOptions) -> float | None:
    """The factor from Ki to the metabolic rate, or None if that is not asked for."""
    if options.glucose is None and options.lumped_constant is None:
        return None
    if options.glucose is None or options.lumped_constant is None:
        raise InputError("the metabolic rate needs both --glucose, in mmol/L, and --lumped-constant")
    if options.glucose > _HIGHEST_GLUCOSE:
        raise InputError(
            f"--glucose is in mmol/L, and {options.glucose:g} is too high for that; "
            f"{options.glucose:g} mg/dL is {options.glucose / 18.016:.3g} mmol/L"
        )
    return 100 * options.glucose / options.lumped_constant  # 1 mmol/L is 1 umol/mL


def _checked(
    curves: Any, input_times: Any, input_values: Any, frames: Frames, t_star: Any, weights: Any
) -> tuple[Curves, np.ndarray, np.ndarray]:
    """The curves with weight only after t*, and the input and its running integral in each frame."""
    late = after_t_star(Curves.checked(curves, frames, weights, model="Patlak", n_parameters=LINE_PARAMETERS), t_star)
    curve = checked_plasma(input_times, input_values, late)
    plasma = curve.mean(frames) if isinstance(input_times, Frames) else curve.at(frames.mid)
    is_empty = (late.weights > 0) & ~(plasma > 0)
    if is_empty.any():
        frame = np.flatnonzero(is_empty)[-1]
        raise InputError(
            f"the input holds no activity at {frames.mid[frame]:g} s, which is after t*, "
            "and the Patlak plot divides by it"
        )
    return late, plasma, curve.mean_integral(frames, np.zeros(1))[0]


def _fit_rows(plasma: np.ndarray, plasma_integral: np.ndarray, late: Curves, weighted: np.ndarray) -> Maps:
    is_late = late.weights > 0
    weights = late.weights[is_late]
    tissue = weighted[:, is_late] / np.sqrt(weights)
    y = tissue / plasma[is_late]
    x = np.broadcast_to(plasma_integral[is_late] / plasma[is_late], y.shape)
    lines = fit_lines(x, y, weights)

    has_small_error = lines.slope_se <= POOR_RELATIVE_SE * np.abs(lines.slope)
    fitted_late = (lines.slope[:, None] * x + lines.intercept[:, None]) * plasma[is_late]
    residual = tissue - fitted_late
    fitted = np.full(weighted.shape, np.nan, np.float32)
    fitted[:, is_late] = fitted_late
    return {
        "ki": lines.slope,
        "intercept": lines.intercept,
        "ki_se": lines.slope_se,
        "fit_se": late.fit_se(dot_rows(residual, residual * weights)),
        "flags": flag_bits(poorly_determined=~has_small_error),
        "fitted": fitted,
    }
