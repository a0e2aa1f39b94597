"""The input of a model, and the frame averages of its integral and of its convolutions."""

import numpy as np

from ..core.frames import ROUNDING, Frames


class InputCurve:
    """Samples joined by straight lines: zero before the first, level after the last. Every result is exact for that.

    Times are in seconds and rates per minute, so integrals are in the samples' unit times minutes. If the first
    sample comes after `rises_from`, the curve rises to it from zero at that time.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray, *, rises_from: float) -> None:
        if times[0] > rises_from:
            times, values = np.r_[rises_from, times], np.r_[0.0, values]
        self._knots, self._values = times / 60, values
        self._steps = np.diff(self._knots)
        self._slopes = np.r_[np.diff(values) / self._steps, 0.0]

    def mean_integral(self, frames: Frames, shifts: np.ndarray) -> np.ndarray:
        """The running integral, delayed by each shift and averaged over each frame: (shifts, frames)."""
        return self.mean_convolution(frames, shifts, np.zeros(1))[:, 0]

    def mean_convolution(self, frames: Frames, shifts: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The convolution with exp(-rate t), delayed and averaged over each frame: (shifts, rates, frames)."""
        rates = rates[:, None]
        convolved, accumulated = self._at_knots(rates)
        means = np.empty((len(shifts), len(rates), len(frames)))
        for mean, shift in zip(means, shifts, strict=True):
            times = np.maximum((np.r_[frames.start, frames.end] - shift) / 60, self._knots[0])
            knot = np.searchsorted(self._knots, times, side="right") - 1
            first, second, third = _moments(rates, times - self._knots[knot])
            area = accumulated[:, knot] + convolved[:, knot] * first
            area += self._values[knot] * second + self._slopes[knot] * third
            mean[:] = (area[:, len(frames) :] - area[:, : len(frames)]) / (frames.duration / 60)
        return means

    def _at_knots(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The convolution and its running integral at each sample."""
        first, second, third = _moments(rates, self._steps)
        values, slopes = self._values[:-1], self._slopes[:-1]
        kept, added = np.exp(-rates * self._steps), values * first + slopes * second
        convolved, accumulated = np.zeros((2, len(rates), len(self._knots)))
        for step in range(len(self._steps)):
            convolved[:, step + 1] = convolved[:, step] * kept[:, step] + added[:, step]
        accumulated[:, 1:] = np.cumsum(convolved[:, :-1] * first + values * second + slopes * third, axis=1)
        return convolved, accumulated


def samples_with_means(frames: Frames, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Close samples of the smoothest curve with these frame means: the slope of a spline through their areas."""
    from scipy.interpolate import CubicSpline  # slow to import, and SRTM2 does without it

    gaps = np.flatnonzero(frames.start[1:] - frames.end[:-1] > ROUNDING * frames.duration[:-1])
    across_gaps = np.interp((frames.end[gaps] + frames.start[gaps + 1]) / 2, frames.mid, means)
    edges = np.r_[np.insert(frames.start, gaps + 1, frames.end[gaps]), frames.end[-1]]
    areas = np.r_[0.0, np.cumsum(np.diff(edges) * np.insert(means, gaps + 1, across_gaps))]
    times = np.interp(np.arange((len(edges) - 1) * 16 + 1) / 16, np.arange(len(edges)), edges)
    return times, CubicSpline(edges, areas, bc_type="natural")(times, 1)


def _moments(rates: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(-rate t) integrated once, twice and three times from 0 to each span."""
    x = rates * spans
    small = x < 0.02  # where the closed forms cancel
    safe = np.where(small, 1.0, x)
    series = 1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720 - x / 5040)))
    third = np.where(small, series, (0.5 - (1 + np.expm1(-safe) / safe) / safe) / safe)
    second = 0.5 - x * third
    return (1 - x * second) * spans, second * spans**2, third * spans**3
