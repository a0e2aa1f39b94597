"""Values that are counts in a frame, and so grow with its length. A model needs rates."""

import re

import numpy as np

from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..core.units import COUNT_UNITS, unit_name

_PER_FRAME = re.compile(r"\s*(/|per)\s*(frame|voxel|pixel|ml|cc)$", re.IGNORECASE)
_MOST_CURVES_TO_JUDGE = 20_000
# A change of the frame length shows in a curve if it is by this factor, and this long after the first activity.
_LEAST_CHANGE = 1.4
_BOLUS_S = 90
# Over such a change, counts go as the length to the power 1, and rates to the power 0.
_POWER_TOLERANCE = 0.3


def is_counts(unit: str | None) -> bool:
    """Whether a unit says that the values are counts, and not counts per second."""
    return unit is not None and unit_name(_PER_FRAME.sub("", unit)) in COUNT_UNITS


def holds_counts(curves: np.ndarray, frames: Frames, unit: str | None, *, is_given: bool) -> bool:
    """Whether the stored `curves` (n, n_frames) must be divided by the frames' lengths.

    A `unit` that `is_given` by the user decides. Headers also call rates counts, so theirs is checked by the curves.
    """
    if is_given:
        return is_counts(unit)
    powers = _powers_of_length(curves, frames)
    if is_counts(unit) and powers.size and (np.abs(powers) < _POWER_TOLERANCE).all():
        warn(
            f"the unit is {unit}, but the values do not rise where the frames get longer, so they are taken as rates; "
            "--units counts divides them by the frame lengths"
        )
        return False
    if unit in (None, "arbitrary") and powers.size > 1 and (np.abs(powers - 1) < _POWER_TOLERANCE).all():
        raise InputError(
            "the values rise in step with the frame lengths, as counts do, and no unit is stated; give --units counts "
            "to divide them by the frame lengths, or else their unit"
        )
    return is_counts(unit)


def _powers_of_length(curves: np.ndarray, frames: Frames) -> np.ndarray:
    """At each change of the frame length, the step in the logarithm of the mean curve over that in the length's."""
    sample = curves[:: 1 + len(curves) // _MOST_CURVES_TO_JUDGE]
    total = sample[np.isfinite(sample).all(axis=1)].sum(axis=0, dtype=np.float64)
    rate = total / frames.duration
    if not rate.max() > 0:
        return np.array([])
    arrival = frames.start[np.argmax(rate > 0.1 * rate.max())]
    with np.errstate(divide="ignore", invalid="ignore"):
        powers = np.diff(np.log(total)) / np.diff(np.log(frames.duration))
    is_change = np.abs(np.diff(np.log(frames.duration))) > np.log(_LEAST_CHANGE)
    is_judged = is_change & (frames.start[1:] > arrival + _BOLUS_S) & np.isfinite(powers)
    return powers[is_judged]
