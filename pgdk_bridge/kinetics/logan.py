"""The total distribution volume of a reversible tracer, by the Logan plot with blood (Logan and others 1990)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.frames import Frames
from .common import POOR_RELATIVE_SE, Curves, Maps, flag_bits
from .graphical import (
    LINE_PARAMETERS,
    TStarOptions,
    after_t_star,
    checked_plasma,
    error_per_noise,
    fit_lines,
    integration_matrix,
    mark_failures,
    warn_of_late_start,
)
from .input_curve import input_arguments
from .model import FitProblem, InputKind, KineticModel, LinePlot, Map, PreparedFit
from .noise_bias import debias_option, debiased

_VT_UNIT = "mL/cm^3"
# The plot has noise on both axes, so it lowers VT from a small relative standard error on.
_LINEAR_ERROR = 0.015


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
    plot = _Plot(curves, input_times, input_values, frames, t_star=t_star, weights=weights)
    return LoganFit(**plot.data.fit(plot.fit_rows))


class LoganOptions(TStarOptions):
    """The flags of `pgdk fit logan`."""

    debias: bool = debias_option()


def _prepare(problem: FitProblem, options: LoganOptions) -> PreparedFit:
    arguments: dict[str, Any] = input_arguments(problem) | {"t_star": options.t_star}
    prepared = PreparedFit(
        fit=lambda curves: vars(fit_logan(curves, **arguments)),
        settings=options.given(),
        line_plot=lambda curves: _Plot(curves, **arguments).line_plot(),
        window=(options.t_star, problem.frames.end[-1]),
    )
    if not options.debias:
        return prepared
    return debiased(
        prepared, problem, "vt", lowest=0, linear_error=_LINEAR_ERROR, is_well_determined=_is_well_determined
    )


def _is_well_determined(vt: np.ndarray, vt_se: np.ndarray) -> np.ndarray:
    return vt_se <= POOR_RELATIVE_SE * vt


MODEL = KineticModel(
    title="Logan",
    help="Total distribution volume VT, by the Logan plot with blood.\n\n"
    "Example: pgdk fit logan result --blood sub-01_recording-manual_blood.tsv --t-star 1800 -o vt",
    options=LoganOptions,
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
        self, curves: Any, input_times: Any, input_values: Any, frames: Frames, *, t_star: Any, weights: Any
    ) -> None:
        self.data = Curves.checked(curves, frames, weights, model="Logan", n_parameters=LINE_PARAMETERS)
        self._t_star = t_star
        self._is_late = after_t_star(self.data, t_star).weights > 0
        plasma = checked_plasma(input_times, input_values, self.data)
        self._plasma_integral = plasma.mean_integral(frames, np.zeros(1))[0]
        warn_of_late_start(self.data)
        self._integration = integration_matrix(self.data)

    def _points(self, curves: np.ndarray, chosen: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the chosen frames, in minutes, each of shape (n_curves, n_chosen)."""
        tissue = curves[:, chosen]
        return self._plasma_integral[chosen] / tissue, curves @ self._integration[:, chosen] / tissue

    def fit_rows(self, weighted: np.ndarray) -> Maps:
        """The line through each curve's points after t*."""
        curves = self.data.unweighted(weighted)
        tissue, weights = curves[:, self._is_late], self.data.weights[self._is_late]
        x, y = self._points(curves, self._is_late)
        lines = fit_lines(x, y, weights)

        # Noise n moves a point off the line by (integral(n) - intercept n) / C_T.
        intercept = lines.intercept[:, None]
        noise = (y - lines.slope[:, None] * x - intercept) * tissue / intercept
        noise_level = np.sqrt(noise**2 @ weights / (len(weights) - LINE_PARAMETERS))
        centred = x - np.average(x, axis=1, weights=weights, keepdims=True)
        by_integral = np.zeros(curves.shape)
        by_integral[:, self._is_late] = weights * centred / (centred**2 @ weights)[:, None] / tissue
        vt_se = noise_level * error_per_noise(-intercept * by_integral, by_integral, self._integration, self.data)

        flags = flag_bits(poorly_determined=~_is_well_determined(lines.slope, vt_se))
        maps = {"vt": lines.slope, "intercept": lines.intercept, "vt_se": vt_se, "flags": flags}
        return mark_failures(maps, (tissue <= 0).any(axis=1) | ~np.isfinite(lines.slope))

    def line_plot(self) -> LinePlot:
        """The points of all frames, with the fitted lines."""
        lines = self.data.fit(self.fit_rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y = self._points(np.where(self.data.weights > 0, self.data.rows, 0), slice(None))
            line = lines["vt"][:, None] * x + lines["intercept"][:, None]
        return LinePlot(
            title="Logan plot",
            x_label="Integral of input / tissue (min)",
            y_label="Integral of tissue / tissue (min)",
            x=x,
            y=y,
            line=line,
            is_fitted=self._is_late,
            t_star=self._t_star,
        )
