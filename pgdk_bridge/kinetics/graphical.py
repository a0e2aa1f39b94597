"""What the linearised models share: the frames after t*, running integrals, and straight lines."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from ..core.checks import numbers
from ..core.errors import InputError, warn
from ..core.options import Options
from .common import Curves, Flag, Maps, dot_rows
from .input_curve import InputCurve, checked_samples

LINE_PARAMETERS = 2
# An input may be held level after its last sample if that is taken by this share of the last frame's mid-time.
_LEAST_COVERAGE = 0.9
# A curve that starts later than this after the injection has missed the bolus.
_LATEST_START_S = 60.0
# In a scan longer than this, a t* below a minute was probably meant in minutes.
_LONG_SCAN_S = 600.0


class TStarOptions(Options):
    """The flag that every graphical method needs."""

    t_star: float = Field(
        description="The time from which the plot is straight, in seconds from the injection.",
        json_schema_extra={"metavar": "S"},
    )


def after_t_star(data: Curves, t_star: Any) -> Curves:
    """The same curves, with no weight on the frames whose middle lies before `t_star` (s from the injection)."""
    frames, n_needed = data.frames, data.n_parameters + 1
    seconds = numbers("t_star", t_star, dtype=np.float64)
    if seconds.ndim or seconds < 0:
        raise InputError(f"t_star must be one time of 0 or more, in seconds from the injection, found {t_star}")
    weights = np.where(frames.mid >= seconds, data.weights, 0)
    if np.count_nonzero(weights) < n_needed:
        latest = frames.mid[data.weights > 0][-n_needed]
        raise InputError(
            f"too few frames after t*: {data.model} needs at least {n_needed}, but t_star = {seconds:g} s leaves "
            f"{np.count_nonzero(weights)}; with these frames it can be at most {latest:g} s"
        )
    if 0 < seconds < 60 and frames.end[-1] > _LONG_SCAN_S:
        warn(f"t_star is in seconds, and {seconds:g} s is very early; for {seconds:g} minutes give {60 * seconds:g}")
    return replace(data, weights=weights)


def checked_plasma(input_times: Any, input_values: Any, data: Curves) -> InputCurve:
    """A caller's input as a curve, or an InputError if it does not cover the frames that have weight."""
    frames = data.frames
    times, values = checked_samples(input_times, input_values, data, needed_until=_LEAST_COVERAGE * frames.mid)
    if times[-1] < frames.mid[data.last_frame]:
        end = frames.end[data.last_frame]
        warn(f"the input ends at {times[-1]:g} s, but the frames run to {end:g} s; it is held at its last value")
    if times[0] > _LATEST_START_S and values[0] > 0.5 * values.max():
        warn(
            f"the input starts at {times[0]:g} s and is already high; without the bolus its integral is too small, "
            "and the result is biased"
        )
    return InputCurve(times, values, rises_from=min(0.0, frames.start[0]))


def integration_matrix(data: Curves) -> np.ndarray:
    """The matrix M (n_frames, n_frames), in minutes, for which `curves @ M` is the running integral at the mid-times.

    Each frame with weight adds its own area. A gap or a frame without weight is bridged by a straight line between
    the mid-times on either side, which starts from zero at the injection. Such a frame's row and column are zero.
    """
    frames = data.frames
    matrix = np.zeros((len(frames), len(frames)))
    area = np.zeros(len(frames))  # the integral so far, as a factor for each frame's value
    previous = None
    for frame in np.flatnonzero(data.weights):
        if previous is None:
            gap = max(frames.start[frame], 0.0)
            area[frame] += gap**2 / (2 * gap + frames.duration[frame])
        else:
            gap = frames.start[frame] - frames.end[previous]
            share = (frames.duration[previous] + gap) / 2 / (frames.mid[frame] - frames.mid[previous])
            area[previous] += gap * (1 - share)
            area[frame] += gap * share
        area[frame] += frames.duration[frame] / 2
        matrix[:, frame] = area
        area[frame] += frames.duration[frame] / 2
        previous = frame
    return matrix / 60


def error_per_noise(directly: np.ndarray, by_integral: np.ndarray, integration: np.ndarray, data: Curves) -> np.ndarray:
    """The standard error of an estimate, divided by the noise of a frame whose weight is 1.

    `directly` and `by_integral` (n_curves, n_frames) are the estimate's derivatives by the curve and by its running
    integral. A frame's noise stays in that integral for the rest of the scan, so `data` has the weights before t* too.
    Ordinary regression leaves this out, and makes the error several times too small.
    """
    influence = data.unweighted(directly + by_integral @ integration.T)
    return np.sqrt(dot_rows(influence, influence))


def warn_of_late_start(data: Curves) -> None:
    """Warn if the integral of the tissue's curve would lack its first part."""
    start = data.frames.start[np.flatnonzero(data.weights)[0]]
    if start > _LATEST_START_S:
        warn(
            f"the first frame that is used starts at {start:g} s; {data.model} integrates the tissue's curve from "
            "the injection on, and takes it as a straight rise from zero at time 0"
        )


class LineFit(NamedTuple):
    """Straight lines, each of shape (n_curves,)."""

    slope: np.ndarray
    intercept: np.ndarray
    slope_se: np.ndarray


def fit_lines(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> LineFit:
    """Weighted least squares through each row of `x` and `y` (n_curves, n_points), with `weights` (n_points,)."""
    shares = weights / weights.sum()
    mean_x = x @ shares
    mean_y = y @ shares
    centred_x = (x - mean_x[:, None]) * np.sqrt(shares)
    centred_y = (y - mean_y[:, None]) * np.sqrt(shares)
    variance_x = dot_rows(centred_x, centred_x)
    slope = dot_rows(centred_x, centred_y) / variance_x
    residual = centred_y - slope[:, None] * centred_x
    slope_se = np.sqrt(dot_rows(residual, residual) / (len(weights) - LINE_PARAMETERS) / variance_x)
    return LineFit(slope, mean_y - slope * mean_x, slope_se)


def mark_failures(maps: Maps, has_failed: np.ndarray) -> Maps:
    """Give NaN and `Flag.NOT_FITTED` to the curves for which the model has no answer."""
    for name, values in maps.items():
        values[has_failed] = Flag.NOT_FITTED.value if name == "flags" else np.nan
    return maps
