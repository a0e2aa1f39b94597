"""Time-activity curves of mouse organs, from compartment models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from ..core.frames import Frames

ARRIVAL_S = 8  # when the tracer reaches the organs
_STEP_S = 0.25  # of the time grid on which the model is solved


@dataclass(frozen=True)
class Tissue:
    """The parameters of the two-tissue compartment model.

    Parameters
    ----------
    k1
        Transport from blood into the free compartment, in mL/min/cm^3.
    k2
        Transport from the free compartment back to blood, per minute.
    k3
        Binding, per minute. With 0 the model has one tissue compartment.
    k4
        Release from the bound compartment, per minute. With 0 the tracer is trapped.
    blood
        The fraction of the tissue's volume that is blood, from 0 to 1.
    """

    k1: float
    k2: float
    k3: float = 0.0
    k4: float = 0.0
    blood: float = 0.04


# A brain tracer with reversible binding that leaves through liver and kidneys.
MOUSE_TISSUES = {
    "body": Tissue(0.07, 0.14, 0.02, 0.02, blood=0.03),
    "grey matter": Tissue(0.75, 0.22, 0.16, 0.05),
    "white matter": Tissue(0.36, 0.22, 0.06, 0.05, blood=0.02),
    "myocardium": Tissue(1.1, 0.9, 0.02, 0.03, blood=0.2),
    "blood pool": Tissue(0.0, 1.0, blood=1.0),
    "liver": Tissue(0.8, 0.3, 0.05, 0.02, blood=0.15),
    "kidney cortex": Tissue(1.7, 0.8, 0.03, 0.04, blood=0.15),
    "kidney medulla": Tissue(0.5, 0.12, 0.02, 0.05, blood=0.08),
}


def blood_input(seconds: np.ndarray) -> np.ndarray:
    """A bolus that peaks near 1 some 15 s after it arrives, and clears in two phases."""
    t = np.maximum(seconds - ARRIVAL_S, 0) / 60
    return 9 * t * np.exp(-4.2 * t) + 0.22 * np.exp(-0.35 * t) + 0.07 * np.exp(-0.015 * t) - 0.29 * np.exp(-4.2 * t)


def organ_curves(
    frames: Frames, tissues: Mapping[str, Tissue] = MOUSE_TISSUES, *, delay: float = 0.0
) -> dict[str, np.ndarray]:
    """The time-activity curve of each tissue after a bolus injection, without decay.

    Parameters
    ----------
    frames
        The frames to average over. The tracer arrives at 8 s.
    tissues
        The model's parameters by the tissue's name. By default, eight tissues of a mouse.
    delay
        By how many seconds the tracer arrives later.

    Returns
    -------
    dict
        For each name, the mean activity in each frame, of shape (n_frames,). The blood peaks near 1 in this unit.
    """
    seconds = np.arange(0, frames.end[-1] + 2 * _STEP_S, _STEP_S)
    minutes_mid_step = (seconds + _STEP_S / 2) / 60
    has_arrived = seconds > ARRIVAL_S + delay
    blood = np.maximum(blood_input(seconds - delay), 0) * has_arrived
    curves = {}
    for name, tissue in tissues.items():
        parts = exponentials(tissue.k1, tissue.k2, tissue.k3, tissue.k4)
        response = np.sum([height * np.exp(-rate * minutes_mid_step) for height, rate in parts], 0)
        uptake = fftconvolve(blood, response)[: len(seconds)]
        uptake = np.maximum(uptake, 0) * has_arrived  # the FFT leaves rounding errors where the curve is 0
        in_tissue = (1 - tissue.blood) * uptake * _STEP_S / 60
        curves[name] = _frame_means(in_tissue + tissue.blood * blood, seconds, frames)
    return curves


def _frame_means(activity: np.ndarray, seconds: np.ndarray, frames: Frames) -> np.ndarray:
    integral = np.cumsum(activity) * _STEP_S
    at_start = np.interp(frames.start, seconds, integral)
    at_end = np.interp(frames.end, seconds, integral)
    return (at_end - at_start) / frames.duration


def exponentials(k1: Any, k2: Any, k3: Any, k4: Any) -> list[tuple[Any, Any]]:
    """The impulse response of both compartments, sum of height exp(-rate t), as a slow and a fast (height, rate)."""
    total_rate = k2 + k3 + k4
    rate_gap = np.sqrt(np.maximum(total_rate**2 - 4 * k2 * k4, 0))
    slow_rate = (total_rate - rate_gap) / 2
    slow = k1 * (k3 + k4 - slow_rate) / np.maximum(rate_gap, 1e-12)  # equal rates need no share
    return [(slow, slow_rate), (k1 - slow, slow_rate + rate_gap)]
