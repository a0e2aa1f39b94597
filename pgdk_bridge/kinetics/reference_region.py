"""What the reference tissue models share: their result, the check of the reference curve, and its efflux rate k2'."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..core.options import Options, option
from .common import POOR_RELATIVE_SE, Curves, Maps, per_frame
from .model import FIT_SE, FitProblem, Map, PreparedFit

# A curve like the reference fits with any k2'. It counts towards the median only with this much binding, and if
# the first pass explains it better than a multiple of the reference does, by this F statistic.
CLEAR_BINDING = 0.2
CLEAR_F_STATISTIC = 10.0
# A binding potential near zero is not poorly determined as long as its standard error is below this.
_SMALL_SE = 0.1
REFERENCE_MAPS = {
    "bp": Map("Binding potential", "1"),
    "bp_se": Map("Standard error of BP", "1"),
    "r1": Map("Relative delivery R1", "1"),
    "k2a": Map("Apparent efflux rate", "1/min"),
    "fit_se": FIT_SE,
}


@dataclass(frozen=True)
class ReferenceFit:
    """The result of `fit_srtm2` or `fit_mrtm2`. Its arrays have the curves' leading shape, and NaN where not fitted.

    Attributes
    ----------
    bp : ndarray
        The non-displaceable binding potential.
    r1 : ndarray
        The delivery relative to the reference region, K1 / K1'. From MRTM2 it holds only if one tissue compartment
        describes the curve, and is best taken with t* = 0.
    k2a : ndarray
        The apparent efflux rate, per minute.
    bp_se : ndarray
        The standard error of `bp`. It takes the frames' noise as independent, and the reference and k2' as exact.
    fit_se : ndarray
        The standard error of the fit, sqrt(WRSS / (n - 2)) for the n frames that are fitted, in the curves' unit.
    flags : ndarray of uint8
        The sum of 1 (not fitted), 2 (SRTM2's k2a is on a bound) and 4 (`bp` is poorly determined).
    fitted : ndarray, shape (..., n_frames)
        The model's curves, in the curves' unit. NaN before MRTM2's t*.
    k2prime : float
        The efflux rate of the reference region, per minute, as given or estimated.
    k2prime_curves : int
        The number of curves whose median is `k2prime`, or 0 if it was given.
    """

    bp: np.ndarray
    r1: np.ndarray
    k2a: np.ndarray
    bp_se: np.ndarray
    fit_se: np.ndarray
    flags: np.ndarray
    fitted: np.ndarray
    k2prime: float
    k2prime_curves: int


class ReferenceOptions(Options):
    """The flag that every reference tissue model has."""

    k2prime: float | None = option("The reference's efflux rate per minute. Default: estimated.")


def checked_reference(reference: Any, data: Curves) -> np.ndarray:
    """The argument `reference` as float64 of shape (n_frames,), or an InputError."""
    reference = per_frame("reference", reference, data.frames)
    if not reference @ data.weights > 0:
        raise InputError("the reference curve holds no activity")
    if (start := data.frames.start[0]) > 60 and reference[0] > 0.5 * reference.max():
        warn(
            f"the first frame starts at {start:g} s with the reference already high; {data.model} needs the curve "
            "from the injection on, and takes it as a straight rise from zero at time 0"
        )
    return reference


def median_k2prime(data: Curves, fit_rows: Callable[[Curves, np.ndarray], Maps]) -> tuple[float, int]:
    """The median k2' of the curves with clear binding, per minute, and their number.

    `fit_rows` is the first pass, in which k2' is a third parameter. It gives "k2prime", "bp" and "f_statistic".
    """
    data = replace(data, model=f"the first pass of {data.model}", n_parameters=3)
    first_pass = data.fit(partial(fit_rows, data))
    plausible = np.isfinite(first_pass["k2prime"]) & (first_pass["k2prime"] > 0)
    if not plausible.any():
        raise InputError(
            f"k2prime cannot be estimated, because {data.model} fits no curve with positive rates; give k2prime"
        )
    chosen = plausible & (first_pass["bp"] > CLEAR_BINDING) & (first_pass["f_statistic"] > CLEAR_F_STATISTIC)
    if not chosen.any():
        warn(f"no curve shows clear binding (BP above {CLEAR_BINDING}), so k2prime is uncertain; give it if you can")
        chosen = plausible
    return float(np.median(first_pass["k2prime"][chosen])), int(chosen.sum())


def with_one_k2prime(
    problem: FitProblem, k2prime: float | None, fit: Callable[..., ReferenceFit], *, first_pass: str, **settings: Any
) -> PreparedFit:
    """The fit of voxels and regions with one k2', which is estimated outside the reference region unless it is given.

    `fit` is the model's public function, `settings` are its other keywords, and `first_pass` names what estimates k2'.
    """
    assert problem.input is not None
    fit = partial(fit, reference=problem.input.values, frames=problem.frames, weights=problem.weights, **settings)
    rule = "given"
    if k2prime is None:
        if problem.is_whole_image:
            warn("k2prime is estimated over the whole image; limit it to the brain with --mask or --atlas")
        outside = problem.curves[~problem.is_in_input]
        if not len(outside):
            raise InputError("nothing lies outside the reference region, so k2prime cannot be estimated")
        estimate = fit(outside)
        k2prime, n_curves = estimate.k2prime, estimate.k2prime_curves
        rule = f"median from {first_pass} over {n_curves} of the {len(outside)} curves outside the reference"
    return PreparedFit(
        fit=lambda curves: vars(fit(curves, k2prime=k2prime)),
        settings={"k2prime": k2prime, "k2prime_rule": rule, **settings},
        remarks=(f"k2prime: {k2prime:.4g} per minute ({rule})",),
    )


def is_well_determined(bp: np.ndarray, bp_se: np.ndarray) -> np.ndarray:
    """Whether each binding potential has a small standard error."""
    return bp_se <= np.maximum(POOR_RELATIVE_SE * np.abs(bp), _SMALL_SE)
