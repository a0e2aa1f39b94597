"""The multilinear reference tissue model in two passes (Ichise and others 2003)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.checks import numbers
from ..core.errors import InputError
from ..core.frames import Frames
from ..core.options import option
from .common import Curves, Maps, dot_rows, flag_bits
from .graphical import after_t_star, error_per_noise, integration_matrix, mark_failures, warn_of_late_start
from .k2prime import FirstPass
from .model import FitProblem, InputKind, KineticModel, LinePlot, PreparedFit
from .reference_region import (
    REFERENCE_MAPS,
    ReferenceFit,
    ReferenceOptions,
    checked_reference,
    is_well_determined,
    with_one_k2prime,
)


def fit_mrtm2(
    curves: Any,
    reference: Any,
    frames: Frames,
    *,
    k2prime: float | None = None,
    t_star: float = 0,
    weights: Any = None,
) -> ReferenceFit:
    """Fit the binding potential against a reference region, by MRTM2.

    Parameters
    ----------
    curves : array, shape (..., n_frames)
        Time-activity curves from the injection on, corrected for decay. One that is all zero or has a missing value
        gives NaN and a flag.
    reference : array, shape (n_frames,)
        The curve of the reference region, in the same unit.
    frames : Frames
        The timing, in seconds from the injection.
    k2prime : float, optional
        The efflux rate of the reference region, per minute. By default it is the median, over the curves with clear
        binding, from a first pass of three-parameter MRTM over all frames. Voxels and noisy curves are first pooled by
        their uptake.
    t_star : float
        The time from which the model holds, in seconds. A frame is fitted if its middle is not earlier.
    weights : array, shape (n_frames,), optional
        The weight of each frame's squared residual, on any scale. By default, the durations. 0 leaves a frame out,
        and the integrals then bridge it by a straight line.

    Returns
    -------
    ReferenceFit
        The maps `bp`, `bp_se`, `r1`, `k2a`, `fit_se` and `flags`, the `fitted` curves, and `k2prime`.

    Raises
    ------
    InputError
        If the arguments do not agree, fewer than three frames follow `t_star`, or no curve gives an estimate of
        `k2prime`.

    Notes
    -----
    C_T = R1 (C_R + k2' integral(C_R)) - k2a integral(C_T), and BP = R1 k2' / k2a - 1.
    """
    data = Curves.checked(curves, frames, weights, model="MRTM2", n_parameters=2)
    late = after_t_star(data, t_star)
    reference = checked_reference(reference, data)
    if data.weights[0] == 0:  # a late first frame has had its warning with the reference
        warn_of_late_start(data)
    integration = integration_matrix(data)
    if k2prime is None:
        k2prime, n_curves, *_ = _first_pass(curves, reference, frames, weights).estimate()
    else:
        k2prime, n_curves = _checked_k2prime(k2prime), 0
    maps = data.fit(partial(_fit_mrtm2_rows, reference, integration, data, late, k2prime))
    return ReferenceFit(**maps, k2prime=k2prime, k2prime_curves=n_curves)


class MRTM2Options(ReferenceOptions):
    """The flags of `pgdk fit mrtm2`."""

    t_star: float | None = option("The time from which the model holds, in seconds. Default: 0.", "S")


def _prepare(problem: FitProblem, options: MRTM2Options) -> PreparedFit:
    assert problem.input is not None
    frames = problem.frames
    reference = problem.input.values
    t_star = options.t_star or 0.0
    prepared = with_one_k2prime(problem, options, fit_mrtm2, _first_pass, t_star=t_star)
    k2prime = prepared.settings["k2prime"]

    def line_plot(curves: np.ndarray) -> LinePlot:
        """The model's equation, divided by k2a C_T, is a straight line with the slope BP + 1."""
        integration = integration_matrix(Curves.checked(curves, frames, problem.weights, model="MRTM2", n_parameters=2))
        maps = prepared.fit(curves)
        tissue = np.where(problem.weights > 0, curves, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            x = (reference @ integration + reference / k2prime) / tissue
            y = tissue @ integration / tissue
            line = (maps["bp"][:, None] + 1) * x - 1 / maps["k2a"][:, None]
        return LinePlot(
            title="MRTM2 as a Logan plot",
            x_label="(Integral of reference + reference / k2') / tissue (min)",
            y_label="Integral of tissue / tissue (min)",
            x=x,
            y=y,
            line=line,
            is_fitted=(problem.weights > 0) & (frames.mid >= t_star),
            t_star=t_star,
        )

    return replace(prepared, line_plot=line_plot, window=(t_star, frames.end[-1]) if t_star else None)


MODEL = KineticModel(
    title="MRTM2",
    help="Binding potential against a reference region, by MRTM2.\n\n"
    "Example: pgdk fit mrtm2 result --reference cerebellum.nii.gz --mask brain.nii.gz -o bp",
    options=MRTM2Options,
    input=InputKind.REFERENCE,
    maps=REFERENCE_MAPS,
    prepare=_prepare,
)


def _checked_k2prime(k2prime: Any) -> float:
    rate = numbers("k2prime", k2prime, dtype=np.float64)
    if rate.ndim or not rate > 0:
        raise InputError(f"k2prime must be one positive rate per minute, found {k2prime}")
    return float(rate)


def _first_pass(curves: Any, reference: Any, frames: Frames, weights: Any) -> FirstPass:
    data = Curves.checked(curves, frames, weights, model="MRTM2", n_parameters=2)
    reference = checked_reference(reference, data)
    return FirstPass(data, reference, partial(_fit_mrtm_rows, reference, integration_matrix(data)))


def _fit_mrtm_rows(reference: np.ndarray, integration: np.ndarray, data: Curves, weighted: np.ndarray) -> Maps:
    """The first pass: C_T = R1 C_R + k2 integral(C_R) - k2a integral(C_T).

    All curves share the first two terms. With those projected out of both sides, only k2a is left.
    """
    shared = np.stack([reference, reference @ integration]) * data.root_weights
    to_coefficients = np.linalg.pinv(shared)
    integral = data.unweighted(weighted) @ integration * data.root_weights
    curve_coefficients = weighted @ to_coefficients
    integral_coefficients = integral @ to_coefficients
    curve_rest = weighted - curve_coefficients @ shared
    integral_rest = integral - integral_coefficients @ shared

    overlap = dot_rows(curve_rest, integral_rest)
    k2a = -overlap / dot_rows(integral_rest, integral_rest)
    r1, k2 = (curve_coefficients + k2a[:, None] * integral_coefficients).T
    wrss = dot_rows(curve_rest, curve_rest) + k2a * overlap
    wrss_of_multiple = dot_rows(weighted, weighted) - (weighted @ shared[0]) ** 2 / (shared[0] @ shared[0])
    return {
        "k2prime": np.where(r1 > 0, k2 / r1, np.nan),
        "bp": k2 / k2a - 1,
        # MRTM has two more parameters than a multiple of the reference.
        "f_statistic": (wrss_of_multiple - wrss) / 2 / data.fit_se(wrss) ** 2,
    }


def _fit_mrtm2_rows(
    reference: np.ndarray, integration: np.ndarray, data: Curves, late: Curves, k2prime: float, weighted: np.ndarray
) -> Maps:
    """The second pass: C_T = R1 supply - k2a integral(C_T). With the supply projected out, only k2a is left."""
    curves = data.unweighted(weighted)
    supply = (reference + k2prime * reference @ integration) * late.root_weights
    tissue = curves * late.root_weights
    integral = curves @ (integration * late.root_weights)
    tissue_multiple = tissue @ supply / (supply @ supply)
    integral_multiple = integral @ supply / (supply @ supply)
    tissue_rest = tissue - tissue_multiple[:, None] * supply
    integral_rest = integral - integral_multiple[:, None] * supply

    squared_integral_rest = dot_rows(integral_rest, integral_rest)
    k2a = -dot_rows(tissue_rest, integral_rest) / squared_integral_rest
    r1 = tissue_multiple + k2a * integral_multiple
    bp = r1 * k2prime / k2a - 1
    residual = tissue_rest + k2a[:, None] * integral_rest
    fit_se = late.fit_se(dot_rows(residual, residual))

    # BP + 1 = k2' (tissue_multiple / k2a + integral_multiple), from which follow its derivatives by the curve.
    by_k2a = (tissue_multiple / k2a / squared_integral_rest)[:, None] * integral_rest
    by_curve = (k2prime / k2a)[:, None] * (supply / (supply @ supply) + by_k2a) * late.root_weights
    bp_se = fit_se * error_per_noise(by_curve, k2a[:, None] * by_curve, integration, data)
    is_good = (r1 > 0) & (k2a > 0) & is_well_determined(bp, bp_se)
    maps = {
        "bp": bp,
        "r1": r1,
        "k2a": k2a,
        "bp_se": bp_se,
        "fit_se": fit_se,
        "flags": flag_bits(poorly_determined=~is_good),
        "fitted": curves - residual / np.where(late.weights > 0, late.root_weights, np.nan),
    }
    return mark_failures(maps, ~np.isfinite(bp))
