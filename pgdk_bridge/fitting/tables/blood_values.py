"""The values of a blood file's column: on their proper scale, and without the zeros that stand for "not measured"."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from .blood_titles import Meaning, Quantity

# Noise can lift a measured fraction a little above 1.
_LARGEST_FRACTION = 1.2
_RATIOS = (0.02, 20.0)
# The shares of its peak from which a curve may fall to a true 0 by the next sample.
_FADED_FRACTION = 0.05
_FADED_ACTIVITY = 0.001
# Above this share of its peak, one activity shows that another of the same sample cannot be 0.
_CLEAR_ACTIVITY = 0.05


def measured_values(stored: np.ndarray, meaning: Meaning, activities: Sequence[np.ndarray]) -> np.ndarray:
    """A column as an activity, a parent fraction or plasma / whole blood, with NaN where it was not measured.

    All arrays have shape (n_rows,). `activities` are the file's columns of activity.
    """
    if not np.nan_to_num(stored).any():
        return np.full(len(stored), np.nan)
    has_signal = np.any([other > _CLEAR_ACTIVITY * np.nanmax(other) for other in activities], axis=0)
    if meaning.quantity.is_activity:
        is_zero = (stored == 0) & (np.arange(len(stored)) > 0)
        has_gaps = _zeros_after(stored, int(np.nanargmax(stored)), _FADED_ACTIVITY) | (is_zero & has_signal)
        return np.where(is_zero & has_gaps.any(), np.nan, stored)
    values = stored / 100 if meaning.is_percent else stored
    if meaning.quantity is Quantity.PLASMA_TO_BLOOD:
        values = np.where(values == 0, np.nan, values)
        # Before the bolus, a ratio is one of two noises.
        has_arrived = np.arange(len(values)) >= np.argmax(has_signal)
        is_wild = (values < _RATIOS[0]) | (values > _RATIOS[1])
        if (is_wild & has_arrived).any():
            raise InputError(f"{_range(stored)}, which is no ratio of plasma and blood; if it is in percent, add [%]")
        return np.where(is_wild, np.nan, 1 / values if meaning.is_converse else values)

    if np.nanmin(values) < 0 or np.nanmax(values) > _LARGEST_FRACTION:
        raise InputError(
            f"{_range(stored)}, but a fraction lies between 0 and 1; "
            "if it is in percent, state the unit % in the title or the sidecar"
        )
    if meaning.is_percent and np.nanmax(stored) <= _LARGEST_FRACTION:
        raise InputError(f"{_range(stored)}, which looks like a fraction and not like percent; title it as a fraction")
    first = int(np.argmax(values > 0))
    if meaning.is_converse:
        # Metabolites may start at 0, but do not return to it. Where they seem to, no 0 is a measurement.
        is_gap = (values == 0) & (values[first:] == 0).any()
        return np.where(is_gap, np.nan, np.maximum(1 - values, 0))
    is_gap = _zeros_after(values, first, _FADED_FRACTION)
    is_gap[:first] = True  # the parent cannot appear out of its metabolites
    return np.where(is_gap, np.nan, values)


def _zeros_after(values: np.ndarray, start: int, faded: float) -> np.ndarray:
    """The zeros after row `start`, unless they only end a curve that has faded to that share of its peak."""
    is_zero = (values == 0) & (np.arange(len(values)) > start)
    last = np.flatnonzero(np.nan_to_num(values))[-1]
    has_faded = values[last] <= faded * np.nanmax(values) and not is_zero[:last].any()
    return is_zero & (not has_faded)


def _range(values: np.ndarray) -> str:
    return f"runs from {np.nanmin(values):g} to {np.nanmax(values):g}"
