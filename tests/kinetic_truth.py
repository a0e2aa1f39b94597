"""Curves with known parameters, by plain convolution in small steps and apart from the package's closed forms."""

import numpy as np
from scipy.signal import fftconvolve

from pgdk_bridge import Frames

SLOW_FRAMES = Frames.parse("12x10,3x20,3x30,3x60,3x150,15x300")
FAST_FRAMES = Frames.parse("90x2")
K2PRIME = 0.3


def bolus(seconds):
    t = np.maximum(seconds - 6, 0)
    return 300 * (t / 8) ** 3 * np.exp(3 - 3 * t / 8) + 40 * (1 - np.exp(-t / 10)) * np.exp(-t / 900)


def frame_means(frames, response=None, *, step=0.01):
    """The bolus, convolved with `response` (per minute, a function of seconds) if given, averaged over frames."""
    t = np.arange(0, frames.end[-1], step) + step / 2
    curve = bolus(t) if response is None else fftconvolve(bolus(t - step / 2), response(t))[: len(t)] * step / 60
    return np.array(
        [curve[round(a / step) : round(b / step)].mean() for a, b in zip(frames.start, frames.end, strict=True)]
    )


def binding_curve(r1, bp, k2prime=K2PRIME):
    """One tissue compartment, for which SRTM is exact. R1 = 1 and BP = 0 give the reference."""
    return frame_means(SLOW_FRAMES, lambda t: 0.4 * r1 * np.exp(-r1 * k2prime / (1 + bp) * t / 60), step=0.1)


def flow_curve(flow, k1, k2, transit, delay, frames=FAST_FRAMES):
    def response(t):
        return (t >= delay) * np.where(t < delay + transit, flow, k1 * np.exp(-k2 * (t - delay - transit) / 60))

    return frame_means(frames, response)
