"""The total distribution volume of a reversible tracer, by the Logan plot with blood (Logan and others 1990)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.frames import Frames
from .common import POOR_RELATIVE_SE, Curves, Flag, Maps
from .graphical import (
    CURVES_PER_CHUNK,
    LINE_PARAMETERS,
    LineFit,
    TStarOptions,
    after_t_star,
    checked_plasma,
    error_per_noise,
    fit_lines,
    integration_matrix,
    mark_failures,
    warn_of_late_start,
)
from .input_curve import input_samples
from .model import FitProblem, InputKind, KineticModel, LinePlot, Map, PreparedFit

_VT_UNIT = "mL/cm^3"


@dataclass(frozen=True)
class LoganFit:
    """The result of `fit_logan`. Its arrays have the curves' leading shape, and NaN for a curve that was not fitted.

    Attributes
    ----------
    vt : ndarray
        The total distribution volume, which is the slope of the plot, in mL/cm^3.
    intercept : ndarray
        The intercept of the plot, in minutes.
    vt_se : ndarray
        The standard error of `vt`, from the scatter of the points about the line. It takes the frames' noise as
        independent and the input as exact. Noise also lowers the slope, which does not show in it.
    flags : ndarray of uint8
        The sum of 1 (not fitted) and 4 (`vt` is poorly determined, or not positive).
    """

    vt: np.ndarray
    intercept: np.ndarray
    vt_se: np.ndarray
    flags: np.ndarray


def fit_logan(
    curves: Any, input_times: Any, input_values: Any, frames: Frames, *, t_star: float, weights: Any = None
) -> LoganFit:
    """Fit the total distribution volume VT of a reversible tracer, by the Logan plot.

    Parameters
    ----------
    curves : array, shape (..., n_frames)
        Time-activity curves from the injection on, corrected for decay. One that has a missing value, or is not
        positive in every frame after `t_star`, gives NaN and a flag.
    input_times : array of shape (n_samples,), or Frames
        The times of the plasma samples, in seconds from the injection. For an image-derived input, give its `Frames`.
    input_values : array, shape (n_samples,)
        The activity of unchanged tracer in plasma, corrected for decay and in the unit of `curves`.
    frames : Frames
        The timing of `curves`, in seconds from the injection.
    t_star : float
        The time from which the plot is straight, in seconds. A frame is fitted if its middle is not earlier.
    weights : array, shape (n_frames,), optional
        The weight of each point of the plot, on any scale. By default, the durations. 0 leaves a frame out, and the
        integral then bridges it by a straight line.

    Returns
    -------
    LoganFit
        The maps `vt`, `vt_se`, `intercept` and `flags`.

    Raises
    ------
    InputError
        If the arguments do not agree, fewer than three frames follow `t_star`, or the input is empty or too short.

    Notes
    -----
    integral(C_T) / C_T = VT integral(C_p) / C_T + intercept. Blood in the tissue is not subtracted.
    """
    plot = _Plot(curves, input_times, input_values, frames, t_star, weights)
    return LoganFit(**plot.data.fit("Logan", plot.fit_rows, chunk=CURVES_PER_CHUNK))


def _prepare(problem: FitProblem, options: TStarOptions) -> PreparedFit:
    arguments = (*input_samples(problem), problem.frames)

    def fit(curves: np.ndarray) -> Maps:
        return vars(fit_logan(curves, *arguments, t_star=options.t_star, weights=problem.weights))

    def line_plot(curves: np.ndarray) -> LinePlot:
        plot = _Plot(curves, *arguments, options.t_star, problem.weights)
        lines = fit(curves)
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y = plot.points(np.where(problem.weights > 0, curves, 0), np.ones(len(problem.frames), bool))
            line = lines["vt"][:, None] * x + lines["intercept"][:, None]
        return LinePlot(
            title="Logan plot",
            x_label="Integral of input / tissue (min)",
            y_label="Integral of tissue / tissue (min)",
            x=x,
            y=y,
            line=line,
            is_fitted=plot.late_weights > 0,
            t_star=options.t_star,
        )

    window = (options.t_star, problem.frames.end[-1])
    return PreparedFit(fit=fit, settings=options.given(), line_plot=line_plot, window=window)


MODEL = KineticModel(
    title="Logan",
    help="Total distribution volume VT, by the Logan plot with blood.\n\n"
    "Example: pgdk fit logan result --blood sub-01_recording-manual_blood.tsv --t-star 1800 -o vt",
    options=TStarOptions,
    input=InputKind.PLASMA,
    maps={
        "vt": Map("Total distribution volume", _VT_UNIT),
        "vt_se": Map("Standard error of VT", _VT_UNIT),
        "intercept": Map("Logan intercept", "min"),
    },
    prepare=_prepare,
)


class _Plot:
    """The checked arguments of `fit_logan`, and the plot that they give."""

    def __init__(
        self, curves: Any, input_times: Any, input_values: Any, frames: Frames, t_star: Any, weights: Any
    ) -> None:
        self.data = Curves.checked(curves, frames, weights, model="Logan", n_parameters=LINE_PARAMETERS)
        self.late_weights = after_t_star(self.data, frames, t_star, model="Logan", n_parameters=LINE_PARAMETERS).weights
        plasma = checked_plasma(input_times, input_values, frames, self.data)
        warn_of_late_start(frames, self.data, model="Logan")
        self._plasma_integral = plasma.mean_integral(frames, np.zeros(1))[0]
        self._integration = integration_matrix(frames, self.data)

    def points(self, curves: np.ndarray, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the chosen frames, in minutes, each of shape (n_curves, n_chosen)."""
        tissue = curves[:, is_chosen]
        return self._plasma_integral[is_chosen] / tissue, curves @ self._integration[:, is_chosen] / tissue

    def fit_rows(self, weighted: np.ndarray) -> Maps:
        """The line through each curve's points after t*."""
        curves = self.data.unweighted(weighted)
        is_late = self.late_weights > 0
        x, y = self.points(curves, is_late)
        lines = fit_lines(x, y, self.late_weights[is_late])
        vt_se = self._standard_error(curves[:, is_late], x, y, lines)
        has_small_error = vt_se <= POOR_RELATIVE_SE * lines.slope
        flags = ~has_small_error * Flag.POORLY_DETERMINED.value
        maps = {"vt": lines.slope, "intercept": lines.intercept, "vt_se": vt_se, "flags": flags}
        return mark_failures(maps, (curves[:, is_late] <= 0).any(axis=1) | ~np.isfinite(lines.slope))

    def _standard_error(self, tissue: np.ndarray, x: np.ndarray, y: np.ndarray, lines: LineFit) -> np.ndarray:
        """Noise n moves a point off the line by (integral(n) - intercept n) / C_T."""
        is_late = self.late_weights > 0
        weights = self.late_weights[is_late]
        intercept = lines.intercept[:, None]
        noise = (y - lines.slope[:, None] * x - intercept) * tissue / intercept
        noise_level = np.sqrt(noise**2 @ weights / (len(weights) - LINE_PARAMETERS))

        centred = x - np.average(x, axis=1, weights=weights, keepdims=True)
        by_integral = np.zeros((len(x), len(is_late)))
        by_integral[:, is_late] = weights * centred / (centred**2 @ weights)[:, None] / tissue
        return noise_level * error_per_noise(-intercept * by_integral, by_integral, self._integration, self.data)
