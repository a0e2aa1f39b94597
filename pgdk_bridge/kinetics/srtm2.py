"""The simplified reference tissue model in two passes (Wu and Carson 2002), by basis functions."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import ConfigDict

from ..core.checks import numbers
from ..core.errors import InputError
from ..core.frames import Frames
from ..core.options import option
from .common import Curves, Maps, checked_range, dot_rows, error_per_fit_se, flag_bits
from .input_curve import InputCurve
from .k2prime import FirstPass
from .model import FitProblem, InputKind, KineticModel, PreparedFit
from .reference_region import (
    REFERENCE_MAPS,
    ReferenceFit,
    ReferenceOptions,
    checked_reference,
    is_well_determined,
    with_one_k2prime,
)

K2A_RANGE = (0.001, 2.0)
_LOG_K2A_STEP = 0.04
_CURVES_PER_CHUNK = 512


def fit_srtm2(
    curves: Any,
    reference: Any,
    frames: Frames,
    *,
    k2prime: float | None = None,
    weights: Any = None,
    k2a_range: tuple[float, float] = K2A_RANGE,
) -> ReferenceFit:
    """Fit the binding potential against a reference region, by SRTM2.

    Parameters
    ----------
    curves : array, shape (..., n_frames)
        Time-activity curves, corrected for decay. One that is all zero or has a missing value gives NaN and a flag.
    reference : array, shape (n_frames,)
        The curve of the reference region, in the same unit.
    frames : Frames
        The timing, in seconds from the injection.
    k2prime : float, optional
        The efflux rate of the reference region, per minute. By default it is the median, over the curves with clear
        binding, from a first pass of three-parameter SRTM. Voxels and noisy curves are first pooled by their uptake.
    weights : array, shape (n_frames,), optional
        The weight of each frame's squared residual, on any scale; 0 leaves a frame out. By default, the durations.
    k2a_range : (float, float)
        The lowest and the highest apparent efflux rate, per minute.

    Returns
    -------
    ReferenceFit
        The maps `bp`, `bp_se`, `r1`, `k2a`, `fit_se` and `flags`, the `fitted` curves, and `k2prime`.

    Raises
    ------
    InputError
        If the arguments do not agree, there are too few frames, or no curve gives an estimate of `k2prime`.

    Notes
    -----
    C_T = R1 (C_R + (k2' - k2a) C_R * exp(-k2a t)) and BP = R1 k2' / k2a - 1, with * for convolution.
    """
    data, bases = _checked(curves, reference, frames, weights, k2a_range)
    if k2prime is None:
        k2prime, n_curves, *_ = _first_pass(data, bases).estimate()
    else:
        k2prime, n_curves = _checked_k2prime(k2prime, *k2a_range), 0
    maps = data.fit(partial(_fit_srtm2_rows, bases, data, k2prime))
    return ReferenceFit(**maps, k2prime=k2prime, k2prime_curves=n_curves)


class SRTM2Options(ReferenceOptions):
    """The flags of `pgdk fit srtm2`."""

    model_config = ConfigDict(allow_inf_nan=True)  # fit_srtm2 checks the values

    k2a_range: tuple[float, float] | None = option("Per minute. Default: 0.001 2.", "LOW HIGH")


def _prepare(problem: FitProblem, options: SRTM2Options) -> PreparedFit:
    k2a_range = options.k2a_range or K2A_RANGE

    def first_pass(curves: Any, reference: Any, frames: Frames, weights: Any) -> FirstPass:
        return _first_pass(*_checked(curves, reference, frames, weights, k2a_range))

    return with_one_k2prime(problem, options, fit_srtm2, first_pass, k2a_range=k2a_range)


MODEL = KineticModel(
    title="SRTM2",
    help="Binding potential against a reference region, by SRTM2.\n\n"
    "Example: pgdk fit srtm2 result --reference cerebellum.nii.gz --mask brain.nii.gz -o bp",
    options=SRTM2Options,
    input=InputKind.REFERENCE,
    maps=REFERENCE_MAPS,
    prepare=_prepare,
)


def _checked_k2prime(k2prime: Any, lowest: float, highest: float) -> float:
    rate = numbers("k2prime", k2prime, dtype=np.float64)
    if rate.ndim or not lowest <= rate <= highest:
        raise InputError(
            f"k2prime must be one rate per minute within k2a_range, {lowest:g} to {highest:g}, found {k2prime}"
        )
    return float(k2prime)


class _BestBasis(NamedTuple):
    """For each curve: the best k2a, its basis function, that function's derivative by k2a, and if it is on a bound."""

    k2a: np.ndarray
    basis: np.ndarray
    derivative: np.ndarray
    on_bound: np.ndarray


class _Bases:
    """The basis functions C_R * exp(-k2a t), averaged over frames, on a logarithmic grid of k2a."""

    def __init__(self, reference: np.ndarray, frames: Frames, lowest: float, highest: float) -> None:
        self.reference = reference
        self.k2a = np.geomspace(lowest, highest, 3 + int(np.log(highest / lowest) / _LOG_K2A_STEP))
        self._log_step = np.log(self.k2a[1] / self.k2a[0])
        curve = InputCurve(frames.mid, reference, rises_from=min(0.0, frames.start[0]))
        self.convolved = curve.mean_convolution(frames, np.zeros(1), self.k2a)[0]

    def best(self, explained: np.ndarray) -> _BestBasis:
        """Refine between grid points, given the sum of squares (n_curves, n_bases) that each basis explains."""
        highest = explained.argmax(axis=1)
        middle = np.clip(highest, 1, len(self.k2a) - 2)
        # The vertex of a parabola through three grid points, in steps from the middle one.
        left, centre, right = (explained[np.arange(len(explained)), middle + side] for side in (-1, 0, 1))
        curvature = left - 2 * centre + right
        vertex = np.clip((left - right) / (2 * curvature), -1, 1)
        offset = np.where(curvature < 0, vertex, highest - middle)
        k2a = self.k2a[middle] * np.exp(offset * self._log_step)
        on_bound = (highest != middle) & (np.abs(offset) == 1)

        # The basis function there, from a parabola through the same three.
        left, centre, right = (self.convolved[middle + side] for side in (-1, 0, 1))
        slope = (right - left) / 2
        curvature = left - 2 * centre + right
        offset = offset[:, None]
        basis = centre + offset * (slope + offset * curvature / 2)
        derivative = (slope + offset * curvature) / (self._log_step * k2a[:, None])
        return _BestBasis(k2a, basis, derivative, on_bound)


def _checked(curves: Any, reference: Any, frames: Frames, weights: Any, k2a_range: Any) -> tuple[Curves, _Bases]:
    data = Curves.checked(curves, frames, weights, model="SRTM2", n_parameters=2, chunk=_CURVES_PER_CHUNK)
    lowest, highest = checked_range("k2a_range", k2a_range, within=(1e-5, 60), unit="per minute")
    if lowest == highest:
        raise InputError(f"k2a_range must span a range, found {lowest:g} twice")
    return data, _Bases(checked_reference(reference, data), frames, lowest, highest)


def _first_pass(data: Curves, bases: _Bases) -> FirstPass:
    return FirstPass(data, bases.reference, partial(_fit_srtm_rows, bases))


def _fit_srtm_rows(bases: _Bases, data: Curves, weighted: np.ndarray) -> Maps:
    """The first pass: C_T = R1 C_R + theta basis. With C_R projected out of both sides, only theta is left."""
    reference = bases.reference * data.root_weights

    def split(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The multiple of the reference that is nearest to each curve, and the rest of the curve."""
        multiple = curves @ reference / (reference @ reference)
        return multiple, curves - multiple[:, None] * reference

    curve_multiple, curve_rest = split(weighted)
    _, grid_rest = split(bases.convolved * data.root_weights)
    best = bases.best((curve_rest @ _unit_rows(grid_rest).T) ** 2)
    basis_multiple, basis_rest = split(best.basis * data.root_weights)

    overlap = dot_rows(curve_rest, basis_rest)
    theta = overlap / dot_rows(basis_rest, basis_rest)
    r1 = curve_multiple - theta * basis_multiple
    k2 = theta + r1 * best.k2a
    explained = theta * overlap
    fit_se = data.fit_se(dot_rows(curve_rest, curve_rest) - explained)
    return {
        "k2prime": np.where(r1 > 0, k2 / r1, np.nan),
        "bp": k2 / best.k2a - 1,
        "f_statistic": explained / 2 / fit_se**2,  # SRTM has two more parameters than a multiple of the reference
    }


def _fit_srtm2_rows(bases: _Bases, data: Curves, k2prime: float, weighted: np.ndarray) -> Maps:
    """The second pass. With k2' fixed, k2a sets the curve's shape and R1 its scale."""
    root_weights = data.root_weights
    grid_shapes = (bases.reference + (k2prime - bases.k2a)[:, None] * bases.convolved) * root_weights
    best = bases.best((weighted @ _unit_rows(grid_shapes).T) ** 2)
    rate_difference = (k2prime - best.k2a)[:, None]
    shape = bases.reference + rate_difference * best.basis
    r1 = dot_rows(weighted, shape * root_weights) / (shape**2 @ data.weights)
    bp = r1 * k2prime / best.k2a - 1

    fitted = r1[:, None] * shape
    residual = weighted - fitted * root_weights
    fit_se = data.fit_se(dot_rows(residual, residual))

    # Derivatives by R1 and by k2a: of the curve, and of BP.
    curve_by_k2a = r1[:, None] * (rate_difference * best.derivative - best.basis)
    jacobian = np.stack([shape, curve_by_k2a], axis=1) * root_weights
    bp_gradient = np.stack([k2prime / best.k2a, -(bp + 1) / best.k2a], axis=1)
    bp_se = fit_se * error_per_fit_se(np.einsum("nif,njf->nij", jacobian, jacobian), bp_gradient)
    well_determined = (r1 > 0) & is_well_determined(bp, bp_se)
    return {
        "bp": bp,
        "r1": r1,
        "k2a": best.k2a,
        "bp_se": bp_se,
        "fit_se": fit_se,
        "flags": flag_bits(on_bound=best.on_bound, poorly_determined=~well_determined),
        "fitted": fitted,
    }


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))
