"""Whole kinetic fits: from files to maps, a table of regions and a picture."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..core.files import about
from ..core.frames import Frames
from ..io.curves import read_blood, unit_factor
from ..io.image import is_nifti
from ..kinetics import srtm2
from ..kinetics.fitting import Flag
from .fit_data import FitData, FitSource, load_fit_data
from .fit_output import Outcome, check_fit_output, write_fit

# Without a mask, a voxel is fitted if its mean activity is above this share of the input's.
_ABOVE_REFERENCE, _ABOVE_BLOOD = 0.1, 0.01
_SAMPLED_DELAY_RANGE = (-16.0, 16.0)
_LONGEST_FLOW_FRAME_S, _LONGEST_FLOW_SCAN_S = 2.5, 600

Range = tuple[float, float] | None


def run_srtm2(
    source: FitSource, output: Path, *, reference: str, k2prime: float | None, k2a_range: Range, overwrite: bool
) -> Outcome:
    check_fit_output(output, source, reference, overwrite=overwrite)
    data = load_fit_data(source)
    own = data.rows_of(reference, flag="--reference")
    curve = data.input_curve(own, flag="--reference")
    rows = _rows_to_fit(data, own, _ABOVE_REFERENCE * curve)
    weights, k2a_range = data.weights(rows), k2a_range or srtm2.K2A_RANGE
    fit = partial(srtm2.fit_srtm2, reference=curve, frames=data.frames, weights=weights, k2a_range=k2a_range)
    rule = "given"
    with about(source.path):
        if k2prime is None:
            if data.image and not (source.mask or source.atlas):
                warn("k2prime is estimated over the whole image; limit it to the brain with --mask or --atlas")
            if not (outside := np.setdiff1d(rows, own)).size:
                raise InputError("nothing lies outside the reference region, so k2prime cannot be estimated")
            first = fit(data.curves[outside])
            k2prime = first.k2prime
            rule = f"median from SRTM over {first.k2prime_curves} of the {len(outside)} curves outside the reference"
        settings = {"reference": reference, "k2prime": k2prime, "k2prime_rule": rule, "k2a_range": k2a_range}
        outcome = _fitted("SRTM2", data, rows, partial(fit, k2prime=k2prime), (data.frames.mid, curve), settings)
    write_fit(output, outcome, weights)
    return outcome


def run_aath(
    source: FitSource, output: Path, *, blood: str, blood_units: str | None, overwrite: bool, **given: Range
) -> Outcome:
    from ..kinetics import aath  # loads Numba

    check_fit_output(output, source, blood, overwrite=overwrite)
    data = load_fit_data(source)
    ranges = {"delay_range": aath.DELAY_RANGE, "transit_range": aath.TRANSIT_RANGE, "k2_range": aath.K2_RANGE}
    when: Frames | np.ndarray
    if _is_blood_file(blood, data):
        when, values = _sampled_blood(Path(blood), blood_units, data)
        own, times, ranges["delay_range"] = np.array([], int), when, _SAMPLED_DELAY_RANGE
    elif blood_units:
        raise InputError("--blood-units goes with a file of blood samples; a mask or a column has the curves' unit")
    else:
        own = data.rows_of(blood, flag="--blood")
        when, times, values = data.frames, data.frames.mid, data.input_curve(own, flag="--blood")
    ranges |= {name: value for name, value in given.items() if value}
    in_frames = np.interp(data.frames.mid, times, values)
    _warn_of_framing(data.frames, in_frames)
    rows = _rows_to_fit(data, own, _ABOVE_BLOOD * in_frames)
    weights = data.weights(rows)
    fit = partial(aath.fit_aath, input_times=when, input_values=values, frames=data.frames, weights=weights, **ranges)
    with about(source.path):
        outcome = _fitted("AATH", data, rows, fit, (times, values), {"blood": blood, **ranges})
    write_fit(output, outcome, weights)
    return outcome


def _is_blood_file(blood: str, data: FitData) -> bool:
    if is_nifti(blood) or any(name == blood for name, _ in data.regions):
        return False
    return Path(blood).is_file() or Path(blood).suffix.lower() in (".tsv", ".csv", ".txt", ".crv", ".dft")


def _sampled_blood(path: Path, given_unit: str | None, data: FitData) -> tuple[np.ndarray, np.ndarray]:
    """The samples on the clock of `data`, in its unit, and corrected for decay to the same time."""
    blood = read_blood(path, time_unit=data.source.time_unit)
    unit = blood.unit or given_unit
    if data.unit is None:
        raise InputError(f"{data.source.path}: states no unit of activity, and flow depends on it; give --units")
    with about(path):
        if unit is None:
            raise InputError("states no unit of activity, and flow depends on it; give --blood-units, such as kBq/mL")
        if given_unit and not np.isclose(unit_factor(unit, given_unit), 1):
            raise InputError(f"its unit is {unit}, but --blood-units says {given_unit}")
        if len(blood.times) < 2 or (np.diff(blood.times) <= 0).any():
            raise InputError("needs two or more samples of whole blood, at times that increase")
        values = blood.values * unit_factor(unit, data.unit)
    if not blood.is_bids and not data.source.decay_corrected:
        warn(f"{path}: does not say whether it is corrected for decay; it is taken as corrected to time 0")
    if data.corrected_to:
        if data.source.half_life is None:
            raise InputError(
                f"{data.source.path}: is corrected for decay to {data.corrected_to:g} s, but blood to 0 s; "
                "give --half-life in seconds to match them"
            )
        values = values * 0.5 ** (data.corrected_to / data.source.half_life)
    return blood.times - data.injection, values


def _warn_of_framing(frames: Frames, blood: np.ndarray) -> None:
    if (at_peak := frames.duration[blood.argmax()]) > _LONGEST_FLOW_FRAME_S:
        warn(f"frames last {at_peak:g} s at the peak of the bolus; flow needs 1 to 2 s, so rely on K1 and not on flow")
    if frames.end[-1] > _LONGEST_FLOW_SCAN_S:
        warn(f"AATH describes the first minutes, but the frames run to {frames.end[-1]:g} s; consider --until 180")


def _rows_to_fit(data: FitData, own: np.ndarray, faint: np.ndarray) -> np.ndarray:
    if data.image is None:
        rows = np.setdiff1d([rows[0] for _, rows in data.regions], own)
    elif data.mask is not None:
        rows = data.mask
    elif data.labels is not None:
        rows = np.flatnonzero(data.labels)
    else:
        duration = data.frames.duration.astype(data.curves.dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            rows = np.flatnonzero(data.curves @ duration > faint @ duration)
    if not rows.size:
        raise InputError(f"{data.source.path}: there is no curve to fit beside the input")
    return rows


def _fitted(
    model: str,
    data: FitData,
    rows: np.ndarray,
    fit: Callable[[np.ndarray], Any],
    input_curve: tuple[np.ndarray, np.ndarray],
    settings: dict[str, Any],
) -> Outcome:
    """Fit every voxel of `rows`, and the mean curve of each region's part in them."""
    chosen = np.zeros(len(data.curves), bool)
    chosen[rows] = True
    regions = [(name, part[chosen[part]]) for name, part in data.regions if chosen[part].any()] or [("all", rows)]
    means = np.array([data.mean_curve(part) for _, part in regions])
    voxels, by_region = fit(data.curves[rows]) if data.image else None, fit(means)
    flags = (voxels or by_region).flags
    if (flags & Flag.NOT_FITTED).all():
        raise InputError("no curve can be fitted: each is all zero or has missing values")
    if (share := np.mean(flags & Flag.ON_BOUND > 0)) > 0.5:
        warn(f"{share:.0%} of the fits ended on a bound; check the input, or widen the ranges")
    return Outcome(model, data, rows, voxels, regions, means, by_region, input_curve, settings)
