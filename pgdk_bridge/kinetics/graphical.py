"""What the linearised models share: the frames after t*, running integrals, and straight lines."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from ..core.checks import numbers
from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..core.options import Options
from .common import Curves, Flag, Maps, dot_rows
from .input_curve import InputCurve, checked_samples

CURVES_PER_CHUNK = 4096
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


def after_t_star(data: Curves, frames: Frames, t_star: Any, *, model: str, n_parameters: int) -> Curves:
    """The same curves, with no weight on the frames whose middle lies before `t_star`, and the others' unchanged.

    Parameters
    ----------
    data : Curves
    frames : Frames
    t_star : float
        In seconds from the injection.
    model : str
        The model's name, for messages.
    n_parameters : int
        The number of free parameters. More frames than that must be left.
    """
    seconds = numbers("t_star", t_star, dtype=np.float64)
    if seconds.ndim or seconds < 0:
        raise InputError(f"t_star must be one time of 0 or more, in seconds from the injection, found {t_star}")
    weights = np.where(frames.mid >= seconds, data.weights, 0)
    if np.count_nonzero(weights) <= n_parameters:
        latest = frames.mid[data.weights > 0][-(n_parameters + 1)]
        raise InputError(
            f"too few frames after t*: {model} needs at least {n_parameters + 1}, but t_star = {seconds:g} s leaves "
            f"{np.count_nonzero(weights)}; with these frames it can be at most {latest:g} s"
        )
    if 0 < seconds < 60 and frames.end[-1] > _LONG_SCAN_S:
        warn(f"t_star is in seconds, and {seconds:g} s is very early; for {seconds:g} minutes give {60 * seconds:g}")
    return replace(data, weights=weights)


def checked_plasma(input_times: Any, input_values: Any, frames: Frames, data: Curves) -> InputCurve:
    """A caller's input as a curve, or an InputError if it does not cover the frames that have weight."""
    times, values = checked_samples(input_times, input_values)
    last_frame = np.flatnonzero(data.weights)[-1]
    end = frames.end[last_frame]
    too_short = f"the input ends at {times[-1]:g} s, but the frames run to {end:g} s"
    if times[-1] < _LEAST_COVERAGE * frames.mid[last_frame]:
        raise InputError(f"{too_short}; give its times in seconds, or fit fewer frames")
    if not values[times <= end].sum() > 0:
        raise InputError(f"the input holds no activity up to {end:g} s, where the frames end")
    if times[-1] < frames.mid[last_frame]:
        warn(f"{too_short}; it is held at its last value")
    if times[0] > _LATEST_START_S and values[0] > 0.5 * values.max():
        warn(
            f"the input starts at {times[0]:g} s and is already high; without the bolus its integral is too small, "
            "and the result is biased"
        )
    return InputCurve(times, values, rises_from=min(0.0, frames.start[0]))


def integration_matrix(frames: Frames, data: Curves) -> np.ndarray:
    """The matrix M for which `curves @ M` is the running integral in the middle of each frame.

    Each frame with weight adds its own area. A gap or a frame without weight is bridged by a straight line between
    the mid-times on either side, which starts from zero at the injection.

    Returns
    -------
    ndarray, shape (n_frames, n_frames)
        In minutes. Rows and columns of the frames without weight are zero.
    """
    measured = np.flatnonzero(data.weights)
    matrix = np.zeros((len(frames), len(frames)))
    area = np.zeros(len(frames))  # the integral so far, as a factor for each frame's value
    previous = None
    for frame in measured:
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

    A frame's noise stays in the running integral for the rest of the scan. Leaving that out, as ordinary regression
    does, makes the error several times too small.

    Parameters
    ----------
    directly, by_integral : ndarray, shape (n_curves, n_frames)
        The estimate's derivatives by the curve and by its running integral.
    integration : ndarray, shape (n_frames, n_frames)
        From `integration_matrix`.
    data : Curves
        With the weights of all frames, also before t*.
    """
    influence = data.unweighted(directly + by_integral @ integration.T)
    return np.sqrt(dot_rows(influence, influence))


def warn_of_late_start(frames: Frames, data: Curves, *, model: str) -> None:
    """Warn if the integral of the tissue's curve would lack its first part."""
    start = frames.start[np.flatnonzero(data.weights)[0]]
    if start > _LATEST_START_S:
        warn(
            f"the first frame that is used starts at {start:g} s; {model} integrates the tissue's curve from the "
            "injection on, and takes it as a straight rise from zero at time 0"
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
