"""What the reference tissue models share: their result, the check of the reference curve, and its efflux rate k2'."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..core.options import Options, option
from .common import POOR_RELATIVE_SE, Curves, Flag, Maps, per_frame
from .k2prime import FirstPass, K2Prime
from .model import FIT_SE, FitProblem, Map, PreparedFit
from .noise_bias import debias_option, debiased

# A binding potential near zero is not poorly determined as long as its standard error is below this.
_SMALL_SE = 0.1
# Up to this relative standard error of BP + 1, noise biases it by about 1%.
_LINEAR_ERROR = 0.07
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
        The number of curves that `k2prime` comes from, or 0 if it was given.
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
    """The flags that every reference tissue model has."""

    k2prime: float | None = option("The reference's efflux rate per minute. Default: estimated.")
    debias: bool = debias_option()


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


def with_one_k2prime(
    problem: FitProblem,
    options: ReferenceOptions,
    fit: Callable[..., ReferenceFit],
    first_pass: Callable[..., FirstPass],
    **settings: Any,
) -> PreparedFit:
    """The fit of voxels and regions with one k2', which is estimated outside the reference region unless it is given.

    `fit` is the model's public function, and `settings` are its other keywords. `first_pass` takes the curves, the
    reference, the frames and the weights.
    """
    assert problem.input is not None
    fit = partial(fit, reference=problem.input.values, frames=problem.frames, weights=problem.weights, **settings)
    shared = _estimated(problem, first_pass) if options.k2prime is None else K2Prime(options.k2prime, 0, "given")

    def fit_maps(curves: np.ndarray) -> Maps:
        maps = vars(fit(curves, k2prime=shared.rate))
        if not shared.is_carried:
            lowest = settings.get("k2a_range", (0,))[0]
            change = np.abs(fit(curves, k2prime=max(shared.rate / 2, lowest)).bp - maps["bp"])
            maps["flags"][np.isfinite(change) & ~is_well_determined(maps["bp"], change)] |= Flag.POORLY_DETERMINED.value
        return maps

    prepared = PreparedFit(
        fit=fit_maps,
        settings={"k2prime": shared.rate, "k2prime_rule": shared.rule, **settings},
        remarks=(f"k2prime: {shared.rate:.4g} per minute ({shared.rule})",),
    )
    if not options.debias:
        return prepared
    return debiased(
        prepared, problem, "bp", lowest=-1, linear_error=_LINEAR_ERROR, is_well_determined=is_well_determined
    )


def _estimated(problem: FitProblem, first_pass: Callable[..., FirstPass]) -> K2Prime:
    assert problem.input is not None
    if problem.is_whole_image:
        warn("k2prime is estimated over the whole image; limit it to the brain with --mask or --atlas")
    is_outside = ~problem.is_in_input
    if not is_outside.any():
        raise InputError("nothing lies outside the reference region, so k2prime cannot be estimated")
    new_row = np.cumsum(is_outside) - 1
    return first_pass(problem.curves[is_outside], problem.input.values, problem.frames, problem.weights).estimate(
        regions=[new_row[rows[is_outside[rows]]] for rows in problem.regions],
        voxels=problem.voxels and problem.voxels._replace(indices=problem.voxels.indices[is_outside]),
    )


def is_well_determined(bp: np.ndarray, bp_se: np.ndarray) -> np.ndarray:
    """Whether each binding potential has a small standard error."""
    return bp_se <= np.maximum(POOR_RELATIVE_SE * np.abs(bp), _SMALL_SE)
