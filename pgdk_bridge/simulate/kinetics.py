"""Time-activity curves of mouse organs, from compartment models."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from ..core.frames import Frames

ARRIVAL_S = 8
_STEP_S = 0.25


@dataclass(frozen=True)
class Tissue:
    """Two tissue compartments, with rates per minute, and the share of the volume that is blood."""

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


def organ_curves(frames: Frames, tissues: Mapping[str, Tissue] = MOUSE_TISSUES) -> dict[str, np.ndarray]:
    """The mean activity of each tissue in each frame, without decay."""
    seconds = np.arange(0, frames.end[-1] + 2 * _STEP_S, _STEP_S)
    blood, curves = np.maximum(blood_input(seconds), 0) * (seconds > ARRIVAL_S), {}
    for name, tissue in tissues.items():
        uptake = fftconvolve(blood, _impulse_response(tissue, (seconds + _STEP_S / 2) / 60))[: len(seconds)]
        activity = (1 - tissue.blood) * np.maximum(uptake, 0) * (
            seconds > ARRIVAL_S
        ) * _STEP_S / 60 + tissue.blood * blood
        area = np.cumsum(activity) * _STEP_S
        curves[name] = (np.interp(frames.end, seconds, area) - np.interp(frames.start, seconds, area)) / frames.duration
    return curves


def _impulse_response(tissue: Tissue, minutes: np.ndarray) -> np.ndarray:
    k1, k2, k3, k4 = tissue.k1, tissue.k2, tissue.k3, tissue.k4
    root = np.sqrt((k2 + k3 + k4) ** 2 - 4 * k2 * k4)
    slow, fast = (k2 + k3 + k4 - root) / 2, (k2 + k3 + k4 + root) / 2
    return k1 / root * ((k3 + k4 - slow) * np.exp(-slow * minutes) + (fast - k3 - k4) * np.exp(-fast * minutes))
