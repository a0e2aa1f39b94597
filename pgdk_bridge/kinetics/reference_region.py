"""What the reference tissue models share: the check of the reference curve, and its efflux rate k2'."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..core.frames import Frames
from .common import POOR_RELATIVE_SE, Curves, Maps, per_frame
from .model import FitProblem

# A curve like the reference fits with any k2'. It counts towards the median only with this much binding, and if
# the first pass explains it better than a multiple of the reference does, by this F statistic.
CLEAR_BINDING = 0.2
CLEAR_F_STATISTIC = 10.0
# A binding potential near zero is not poorly determined as long as its standard error is below this.
_SMALL_SE = 0.1


def checked_reference(reference: Any, frames: Frames, data: Curves, *, model: str) -> np.ndarray:
    """The argument `reference` as float64 of shape (n_frames,), or an InputError."""
    reference = per_frame("reference", reference, frames)
    if not reference @ data.weights > 0:
        raise InputError("the reference curve holds no activity")
    if frames.start[0] > 60 and reference[0] > 0.5 * reference.max():
        warn(
            f"the first frame starts at {frames.start[0]:g} s with the reference already high; {model} needs the curve "
            "from the injection on, and takes it as a straight rise from zero at time 0"
        )
    return reference


def median_k2prime(first_pass: Maps, *, model: str) -> tuple[float, int]:
    """The median k2' of the curves with clear binding, and their number.

    Parameters
    ----------
    first_pass : dict of str to ndarray
        Each curve's "k2prime", "bp" and "f_statistic", from a model with three parameters.
    model : str
        That model's name, for messages.
    """
    plausible = np.isfinite(first_pass["k2prime"]) & (first_pass["k2prime"] > 0)
    if not plausible.any():
        raise InputError(
            f"k2prime cannot be estimated, because {model} fits no curve with positive rates; give k2prime"
        )
    chosen = plausible & (first_pass["bp"] > CLEAR_BINDING) & (first_pass["f_statistic"] > CLEAR_F_STATISTIC)
    if not chosen.any():
        warn(f"no curve shows clear binding (BP above {CLEAR_BINDING}), so k2prime is uncertain; give it if you can")
        chosen = plausible
    return float(np.median(first_pass["k2prime"][chosen])), int(chosen.sum())


def settle_k2prime(
    problem: FitProblem, given: float | None, fit: Callable[[np.ndarray], Any], *, first_pass: str
) -> tuple[float, str]:
    """The one k2' with which voxels and regions are fitted, and the rule that gave it, in words.

    Parameters
    ----------
    problem : FitProblem
    given : float or None
        The user's k2', per minute.
    fit : callable
        Fits curves without a given k2'. Its result has `k2prime` and `k2prime_curves`.
    first_pass : str
        The name of the model that estimates k2'.
    """
    if given is not None:
        return given, "given"
    if problem.is_whole_image:
        warn("k2prime is estimated over the whole image; limit it to the brain with --mask or --atlas")
    outside = problem.curves[~problem.is_in_input]
    if not len(outside):
        raise InputError("nothing lies outside the reference region, so k2prime cannot be estimated")
    estimate = fit(outside)
    rule = f"median from {first_pass} over {estimate.k2prime_curves} of the {len(outside)} curves outside the reference"
    return estimate.k2prime, rule


def is_well_determined(bp: np.ndarray, bp_se: np.ndarray) -> np.ndarray:
    """Whether each binding potential has a small standard error."""
    return bp_se <= np.maximum(POOR_RELATIVE_SE * np.abs(bp), _SMALL_SE)
