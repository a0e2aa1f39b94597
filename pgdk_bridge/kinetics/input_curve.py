"""The input of a model, and the frame averages of its integral and of its convolutions."""

from typing import Any

import numpy as np

from ..core.checks import numbers
from ..core.errors import InputError
from ..core.frames import ROUNDING, Frames
from .common import Curves, per_frame
from .model import FitProblem

_SHIFTS_AT_ONCE = 64  # bounds the memory
_SAMPLES_PER_FRAME = 16


class InputCurve:
    """Samples joined by straight lines: zero before the first, level after the last. Every result is exact for that.

    `times` (n,) increase, in seconds. If the first comes after `rises_from`, the curve rises to it from zero then.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray, *, rises_from: float) -> None:
        if times[0] > rises_from:
            times = np.r_[rises_from, times]
            values = np.r_[0.0, values]
        self._minutes = times / 60
        self._values = values
        self._intervals = np.diff(self._minutes)
        self._slopes = np.r_[np.diff(values) / self._intervals, 0.0]

    def at(self, seconds: np.ndarray) -> np.ndarray:
        """The curve's values at these times."""
        return np.interp(seconds / 60, self._minutes, self._values, left=0)

    def mean(self, frames: Frames) -> np.ndarray:
        """The curve averaged over each frame, of shape (n_frames,)."""
        areas = np.r_[0.0, np.cumsum(self._intervals * (self._values[:-1] + self._values[1:]) / 2)]
        minutes = np.maximum(np.stack([frames.start, frames.end]) / 60, self._minutes[0])
        previous = np.searchsorted(self._minutes, minutes, side="right") - 1
        since = minutes - self._minutes[previous]
        until_start, until_end = areas[previous] + since * (self._values[previous] + self._slopes[previous] * since / 2)
        return (until_end - until_start) / (frames.duration / 60)

    def mean_integral(self, frames: Frames, shifts: np.ndarray) -> np.ndarray:
        """`mean_convolution` at a rate of 0, which is the running integral, of shape (n_shifts, n_frames)."""
        return self.mean_convolution(frames, shifts, np.zeros(1))[:, 0]

    def mean_convolution(self, frames: Frames, shifts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The convolution with exp(-rate t), delayed by each shift and averaged over each frame.

        `shifts` are in seconds and `rates` per minute. The result has the shape (n_shifts, n_rates, n_frames), and
        the samples' unit times minutes.
        """
        rates = rates[:, None]
        convolved, accumulated = self._convolve_at_samples(rates)
        frame_edges = np.r_[frames.start, frames.end]
        means = np.empty((len(shifts), len(rates), len(frames)))
        for first in range(0, len(shifts), _SHIFTS_AT_ONCE):
            block = slice(first, first + _SHIFTS_AT_ONCE)
            shifted_edges = np.maximum((frame_edges - np.c_[shifts[block]]) / 60, self._minutes[0])
            # A frame mostly ends where the next starts, and shifted edges fall on each other.
            minutes = np.unique(shifted_edges)
            previous = np.searchsorted(self._minutes, minutes, side="right") - 1
            once, twice, thrice = _integrals_of_exponential(rates, minutes - self._minutes[previous])
            area = accumulated[:, previous] + convolved[:, previous] * once
            area += self._values[previous] * twice + self._slopes[previous] * thrice
            starts, ends = np.split(np.searchsorted(minutes, shifted_edges), 2, axis=1)
            in_frames = area[:, ends] - area[:, starts]
            means[block] = in_frames.swapaxes(0, 1) / (frames.duration / 60)
        return means

    def _convolve_at_samples(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The convolution and its running integral at each sample, both of shape (n_rates, n_samples)."""
        once, twice, thrice = _integrals_of_exponential(rates, self._intervals)
        values = self._values[:-1]
        slopes = self._slopes[:-1]
        retained = np.exp(-rates * self._intervals)
        added = values * once + slopes * twice
        convolved = np.zeros((len(rates), len(self._minutes)))
        for interval in range(len(self._intervals)):
            convolved[:, interval + 1] = convolved[:, interval] * retained[:, interval] + added[:, interval]
        accumulated = np.zeros_like(convolved)
        accumulated[:, 1:] = np.cumsum(convolved[:, :-1] * once + values * twice + slopes * thrice, axis=1)
        return convolved, accumulated


def input_arguments(problem: FitProblem) -> dict[str, Any]:
    """The keywords that give a problem's blood, frames and weights to a fitting function."""
    assert problem.input is not None
    times = problem.input.times if problem.input.is_sampled else problem.frames
    input_keywords = {"input_times": times, "input_values": problem.input.values}
    return input_keywords | {"frames": problem.frames, "weights": problem.weights}


def checked_samples(
    input_times: Any, input_values: Any, data: Curves, *, needed_until: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A caller's input as increasing times in seconds and their values. `Frames` stand for means over those frames.

    The samples must reach the time `needed_until` (n_frames,) of the last frame that has a weight.
    """
    if isinstance(input_times, Frames):
        means = per_frame("input_values", input_values, input_times)
        input_times, input_values = samples_with_means(input_times, means)
    times = numbers("input_times", input_times, dtype=np.float64)
    values = numbers("input_values", input_values, dtype=np.float64)
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise InputError(
            f"the input needs two or more times and a value for each, found shapes {times.shape} and {values.shape}"
        )
    out_of_order = np.flatnonzero(np.diff(times) <= 0)
    if out_of_order.size:
        first = out_of_order[0]
        raise InputError(f"the input's times must increase, found {times[first + 1]:g} s after {times[first]:g} s")
    end = data.frames.end[data.last_frame]
    if times[-1] < needed_until[data.last_frame]:
        raise InputError(
            f"the input ends at {times[-1]:g} s, but the frames run to {end:g} s; "
            "give its times in seconds, or fit fewer frames"
        )
    if not values[times <= end].sum() > 0:
        raise InputError(f"the input holds no activity up to {end:g} s, where the frames end")
    return times, values


def samples_with_means(frames: Frames, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times in seconds and values of the smoothest curve that has the given `means` (n_frames,) over the frames.

    That curve is the derivative of a natural cubic spline through the running integral.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and SRTM2 does without it

    # A gap between frames counts as one more frame, with an interpolated mean.
    before_gap = np.flatnonzero(frames.start[1:] - frames.end[:-1] > ROUNDING * frames.duration[:-1])
    after_gap = before_gap + 1
    gap_means = np.interp((frames.end[before_gap] + frames.start[after_gap]) / 2, frames.mid, means)
    edges = np.r_[np.insert(frames.start, after_gap, frames.end[before_gap]), frames.end[-1]]
    areas = np.r_[0.0, np.cumsum(np.diff(edges) * np.insert(means, after_gap, gap_means))]

    n_samples = (len(edges) - 1) * _SAMPLES_PER_FRAME + 1
    times = np.interp(np.arange(n_samples) / _SAMPLES_PER_FRAME, np.arange(len(edges)), edges)
    return times, CubicSpline(edges, areas, bc_type="natural")(times, nu=1)


def _integrals_of_exponential(rates: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(-rate t) integrated once, twice and three times from 0 to each span."""
    x = rates * spans
    is_small = x < 0.02  # there the closed form loses its digits, so a series stands in
    large_x = np.where(is_small, 1.0, x)
    series = 1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040)))
    closed_form = (0.5 - (1 + np.expm1(-large_x) / large_x) / large_x) / large_x
    thrice = np.where(is_small, series, closed_form)
    twice = 0.5 - x * thrice
    once = 1 - x * twice
    return once * spans, twice * spans**2, thrice * spans**3
