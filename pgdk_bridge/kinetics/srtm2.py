"""The simplified reference tissue model in two passes (Wu and Carson 2002), by basis functions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.checks import numbers
from ..core.errors import InputError, warn
from ..core.frames import Frames
from .fitting import POOR_RELATIVE_SE, Curves, Maps, checked_range, error_per_fit_se, flag_bits, per_frame
from .input_curve import InputCurve

K2A_RANGE = (0.001, 2.0)
# A curve like the reference fits with any k2'. It counts towards the median only with this much binding, and if
# SRTM explains it better than a multiple of the reference does, by this F statistic.
CLEAR_BINDING, CLEAR_DIFFERENCE = 0.2, 10.0
# A binding potential near zero is not poorly determined as long as its standard error is below this.
_SMALL_SE = 0.1
_LOG_STEP = 0.04


@dataclass(frozen=True)
class SRTM2Fit:
    """Arrays have the curves' leading shape, and `fitted` their whole shape. Rates are per minute.

    `fit_se` is in the curves' unit. `flags` adds 1 for not fitted, 2 for on a bound and 4 for poorly determined.
    `k2prime_curves` counts the curves behind an estimated `k2prime`, and is 0 for a given one.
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


def fit_srtm2(
    curves: Any,
    reference: Any,
    frames: Frames,
    *,
    k2prime: float | None = None,
    weights: Any = None,
    k2a_range: tuple[float, float] = K2A_RANGE,
) -> SRTM2Fit:
    """Binding potential of decay-corrected `curves` (..., n_frames) against a `reference` curve (n_frames,).

    Frame times count from the injection. `k2prime` is the reference's efflux rate per minute; without it, it is the
    median from a first pass of three-parameter SRTM. `weights` multiply the squared residuals of each frame and
    default to the durations. `k2a_range` bounds the apparent efflux rate, per minute.

    Notes
    -----
    C_T = R1 (C_R + (k2' - k2a) C_R * exp(-k2a t)) and BP = R1 k2' / k2a - 1, with * for convolution.
    """
    model, n_parameters = ("SRTM2", 2) if k2prime is not None else ("the first pass of SRTM2", 3)
    data = Curves.checked(curves, frames, weights, model=model, n_parameters=n_parameters)
    lowest, highest = checked_range("k2a_range", k2a_range, within=(1e-5, 60), unit="per minute")
    if lowest == highest:
        raise InputError(f"k2a_range must span a range, found {lowest:g} twice")
    bases = _Bases(_checked_reference(reference, frames, data), frames, data, lowest, highest)
    n_curves = 0
    if k2prime is None:
        k2prime, n_curves = _median_k2prime(data.fit("SRTM", partial(_fit_srtm, bases, data)))
    else:
        given = numbers("k2prime", k2prime, dtype=np.float64)
        if given.ndim or not lowest <= given <= highest:
            raise InputError(
                f"k2prime must be one rate per minute within k2a_range, {lowest:g} to {highest:g}, found {k2prime}"
            )
    maps = data.fit("SRTM2", partial(_fit_srtm2, bases, data, float(k2prime)))
    return SRTM2Fit(**maps, k2prime=float(k2prime), k2prime_curves=n_curves)


def _checked_reference(reference: Any, frames: Frames, data: Curves) -> np.ndarray:
    reference = per_frame("reference", reference, frames)
    if not reference @ data.weights > 0:
        raise InputError("the reference curve holds no activity")
    if frames.start[0] > 60 and reference[0] > 0.5 * reference.max():
        warn(
            f"the first frame starts at {frames.start[0]:g} s with the reference already high; SRTM2 needs the curve "
            "from the injection on, and takes it as a straight rise from zero at time 0"
        )
    return reference


class _Bases:
    """C_R * exp(-k2a t), averaged over frames, on a logarithmic grid of k2a."""

    def __init__(self, reference: np.ndarray, frames: Frames, data: Curves, lowest: float, highest: float) -> None:
        self.reference = reference
        self.k2a = np.geomspace(lowest, highest, 3 + int(np.log(highest / lowest) / _LOG_STEP))
        self._log_step = np.log(self.k2a[1] / self.k2a[0])
        curve = InputCurve(frames.mid, reference, rises_from=min(0.0, frames.start[0]))
        self.convolved = curve.mean_convolution(frames, np.zeros(1), self.k2a)[0]

    def at_peak(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Where each row of `gain` peaks, between grid points: k2a, the basis, its derivative, and if on a bound."""
        best = gain.argmax(axis=1)
        middle = np.clip(best, 1, len(self.k2a) - 2)
        left, centre, right = (gain[np.arange(len(gain)), middle + side] for side in (-1, 0, 1))
        bend = left - 2 * centre + right
        offset = np.where(bend < 0, np.clip((left - right) / (2 * bend), -1, 1), best - middle)
        k2a = self.k2a[middle] * np.exp(offset * self._log_step)
        left, centre, right = (self.convolved[middle + side] for side in (-1, 0, 1))
        slope, bend, x = (right - left) / 2, left - 2 * centre + right, offset[:, None]
        derivative = (slope + x * bend) / (self._log_step * k2a[:, None])
        return k2a, centre + x * (slope + x * bend / 2), derivative, (best != middle) & (np.abs(offset) == 1)


def _fit_srtm(bases: _Bases, data: Curves, weighted: np.ndarray) -> Maps:
    """C_T = a C_R + b basis. With C_R projected out of both sides, one coefficient is left."""
    reference = bases.reference * data.root_weights

    def split(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        multiple = curves @ reference / (reference @ reference)
        return multiple, curves - multiple[:, None] * reference

    multiple, rest = split(weighted)
    k2a, basis, _, _ = bases.at_peak((rest @ _unit_rows(split(bases.convolved * data.root_weights)[1]).T) ** 2)
    basis_multiple, basis_rest = split(basis * data.root_weights)
    b = _dot(rest, basis_rest) / _dot(basis_rest, basis_rest)
    r1 = multiple - b * basis_multiple
    k2 = b + r1 * k2a
    explained = b * _dot(rest, basis_rest)
    difference = explained / 2 / data.fit_se(_dot(rest, rest) - explained, 3) ** 2
    return {"k2prime": np.where(r1 > 0, k2 / r1, np.nan), "bp": k2 / k2a - 1, "difference": difference}


def _median_k2prime(srtm: Maps) -> tuple[float, int]:
    plausible = np.isfinite(srtm["k2prime"]) & (srtm["k2prime"] > 0)
    chosen = plausible & (srtm["bp"] > CLEAR_BINDING) & (srtm["difference"] > CLEAR_DIFFERENCE)
    if not plausible.any():
        raise InputError("k2prime cannot be estimated, because SRTM fits no curve with positive rates; give k2prime")
    if not chosen.any():
        warn(f"no curve shows clear binding (BP above {CLEAR_BINDING}), so k2prime is uncertain; give it if you can")
        chosen = plausible
    return float(np.median(srtm["k2prime"][chosen])), int(chosen.sum())


def _fit_srtm2(bases: _Bases, data: Curves, k2prime: float, weighted: np.ndarray) -> Maps:
    root = data.root_weights
    on_grid = (bases.reference + (k2prime - bases.k2a)[:, None] * bases.convolved) * root
    k2a, basis, derivative, on_bound = bases.at_peak((weighted @ _unit_rows(on_grid).T) ** 2)
    difference = (k2prime - k2a)[:, None]
    unscaled = bases.reference + difference * basis
    r1 = _dot(weighted, unscaled * root) / (unscaled**2 @ data.weights)
    fitted = r1[:, None] * unscaled
    residual = weighted - fitted * root
    fit_se = data.fit_se(_dot(residual, residual), 2)
    bp = r1 * k2prime / k2a - 1
    jacobian = np.stack([unscaled, r1[:, None] * (difference * derivative - basis)], axis=1) * root
    gradient = np.stack([k2prime / k2a, -(bp + 1) / k2a], axis=1)
    bp_se = fit_se * error_per_fit_se(np.einsum("nif,njf->nij", jacobian, jacobian), gradient)
    well_determined = (r1 > 0) & (bp_se <= np.maximum(POOR_RELATIVE_SE * np.abs(bp), _SMALL_SE))
    flags = flag_bits(on_bound, ~well_determined)
    return {"bp": bp, "r1": r1, "k2a": k2a, "bp_se": bp_se, "fit_se": fit_se, "flags": flags, "fitted": fitted}


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nf,nf->n", first, second)


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))
