"""The standardised uptake value (SUV) and its ratio to a reference region (SUVR), over a window of time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.acquisition import Acquisition
from ..core.bids_keys import KEYS
from ..core.errors import InputError, muted_warnings, warn
from ..core.frames import Frames
from ..core.options import Options, option
from ..core.units import becquerels, bq_per_ml
from .common import Maps
from .model import FitProblem, InputKind, KineticModel, Map, PreparedFit

_MAPS = {"suvr": Map("Ratio to the reference region", "1"), "suv": Map("Standardised uptake value", "g/mL")}
UNITS_OF_SUV = ("suv", "suvbw", "g/ml")
# Times that were rounded may miss an edge of the window by this much.
_SLACK_S = 1.0
# A dose or a weight in the wrong unit is wrong by a factor of 1000, and takes the SUV out of this range.
_LOWEST_PLAUSIBLE_PEAK = 0.05
_HIGHEST_PLAUSIBLE_MEDIAN = 100.0


class SUVOptions(Options):
    """The flags of `pgdk fit suv`."""

    start: float | None = option("The window's start, in seconds from the injection. Not needed for one frame.", "S")
    end: float | None = option("The window's end, in seconds from the injection. Default: that of the scan.", "S")
    dose: float | None = option("The activity that was injected, at that time. Default: the sidecar's.", gt=0)
    dose_units: str | None = option("The unit of --dose. Default: MBq.")
    body_weight: float | None = option("In kg, also for a mouse. Default: the sidecar's.", "KG", gt=0)


class _Scale(NamedTuple):
    """The `factor` from the curves' unit to SUV, and the facts behind it, for the record and in words."""

    factor: float
    settings: Mapping[str, Any]
    remark: str


def _prepare(problem: FitProblem, options: SUVOptions) -> PreparedFit:
    start, end = _window(problem.frames, options)
    seconds = _seconds_in_window(problem, start, end)
    is_used = seconds > 0
    shares = seconds[is_used] / seconds.sum()

    def window_mean(curves: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            mean = curves[..., is_used] @ shares
        return np.where(np.isfinite(mean), mean, np.nan)

    factors = {}
    settings: dict[str, Any] = {"start": start, "end": end, "seconds_in_window": seconds.sum()}
    remarks = [f"Window: {start:g} to {end:g} s from the injection, over {len(shares)} frame(s)"]
    if problem.input is not None:
        reference = float(window_mean(problem.input.values))
        if not reference > 0:
            raise InputError(f"the reference region holds no activity from {start:g} to {end:g} s")
        factors["suvr"] = 1 / reference
    try:
        scale = _scale_to_suv(problem, options)
    except InputError as error:
        is_asked_for = problem.input is None or options.dose or options.dose_units or options.body_weight
        if is_asked_for:
            raise
        remarks.append(f"Only the ratio is computed: {error}")
    else:
        factors["suv"] = scale.factor
        settings |= scale.settings
        remarks.append(scale.remark)
        _warn_if_implausible(scale.factor * window_mean(problem.curves))

    def fit(curves: np.ndarray) -> Maps:
        mean = window_mean(curves)
        return {name: factor * mean for name, factor in factors.items()}

    maps = {name: _MAPS[name] for name in factors}
    return PreparedFit(fit=fit, settings=settings, remarks=tuple(remarks), maps=maps, window=(start, end))


MODEL = KineticModel(
    title="SUV",
    help="SUV by body weight, and with --reference also SUVR, over a window of time.\n\n"
    "Example: pgdk fit suv result --start 3000 --end 3600 --dose 185 --body-weight 70 -o suv",
    options=SUVOptions,
    input=InputKind.REFERENCE,
    input_is_optional=True,
    maps=_MAPS,
    prepare=_prepare,
)


def _window(frames: Frames, options: SUVOptions) -> tuple[float, float]:
    """The start and the end of the window, which must lie within the scan."""
    scan = f"the frames run from {frames.start[0]:g} to {frames.end[-1]:g} s after the injection"
    if options.start is None and len(frames) > 1:
        raise InputError(f"give the window with --start and --end, in seconds; {scan}")
    start = float(frames.start[0]) if options.start is None else options.start
    end = float(frames.end[-1]) if options.end is None else options.end
    if start < frames.start[0] - _SLACK_S or max(start, end) > frames.end[-1] + _SLACK_S:
        raise InputError(f"the window from {start:g} to {end:g} s does not lie within the scan; {scan}")
    if start >= end:
        raise InputError(f"the window must end after it starts, found {start:g} to {end:g} s")
    if options.end is not None and 60 * start < frames.end[-1] and 600 < 60 * end <= frames.end[-1] + _SLACK_S:
        warn(f"--start and --end are in seconds; for {start:g} to {end:g} minutes give {60 * start:g} and {60 * end:g}")
    return start, end


def _seconds_in_window(problem: FitProblem, start: float, end: float) -> np.ndarray:
    """How long each frame overlaps the window, or 0 if it is left out."""
    overlap = np.minimum(problem.frames.end, end) - np.maximum(problem.frames.start, start)
    seconds = np.where((overlap > 0) & (problem.weights > 0), overlap, 0.0)
    if not seconds.any():
        raise InputError(f"no frame that is used lies in the window from {start:g} to {end:g} s")
    if seconds.sum() < 0.99 * (end - start) - 2 * _SLACK_S:
        warn(f"frames cover only {seconds.sum():g} s of the window's {end - start:g} s; the mean is over those")
    return seconds


def _scale_to_suv(problem: FitProblem, options: SUVOptions) -> _Scale:
    """SUV = concentration [Bq/mL, corrected to the injection] x body weight [g] / dose [Bq]."""
    if problem.unit is None:
        raise InputError("SUV needs the unit of activity; give --units, such as Bq/mL")
    if problem.unit.casefold() in UNITS_OF_SUV:
        if options.dose or options.body_weight:
            raise InputError(f"its unit is {problem.unit}, which is SUV already; leave out --dose and --body-weight")
        return _Scale(1.0, {}, f"SUV: the curves are in {problem.unit} already")
    concentration = bq_per_ml(problem.unit)
    if concentration is None:
        raise InputError(f"cannot convert {problem.unit} to Bq/mL; SUV needs a calibrated concentration")
    known = problem.acquisition
    dose = _given_dose(options) or _stated(known, "dose", "the injected dose", "--dose in MBq")
    weight = options.body_weight or _stated(known, "body_weight", "the body weight", "--body-weight in kg")
    factor = concentration * _decay_to_injection(known) * 1000 * weight / dose
    remark = f"SUV: for {dose / 1e6:.4g} MBq at the injection and {weight:g} kg"
    return _Scale(factor, {"dose_in_bq": dose, "body_weight_in_kg": weight}, remark)


def _given_dose(options: SUVOptions) -> float | None:
    """In Bq."""
    if options.dose is None:
        if options.dose_units is not None:
            raise InputError("--dose-units goes with --dose")
        return None
    size = becquerels(unit := options.dose_units or "MBq")
    if size is None:
        raise InputError(f"cannot convert the dose's unit {unit!r} to Bq; it must be an activity, such as MBq or mCi")
    return options.dose * size


def _stated(known: Acquisition, name: str, what: str, remedy: str) -> float:
    if (fact := getattr(known, name)) is None:
        cause = known.faults.get(name, f"the input states no {KEYS[name].name}")
        raise InputError(f"SUV needs {what}, but {cause}; give {remedy}")
    return fact


def _decay_to_injection(known: Acquisition) -> float:
    """The factor that corrects the curves to the time of the injection, at which the dose is stated."""
    if known.is_corrected_to_injection and known.injection_time is None:
        return 1.0
    _stated(known, "injection_time", "the time of the injection", "--injection-time, in seconds or as hh:mm:ss")
    offset = _stated(
        known, "decay_time", "the time to which decay is corrected", "it in a sidecar or a JSON for --frames"
    )
    if offset and known.half_life is None:
        raise InputError(
            f"the curves are corrected for decay to {offset:g} s from the injection, and the dose to 0 s; "
            "give --half-life in seconds to match them"
        )
    with muted_warnings():  # the half-life has been chosen
        return float(known.decay_factors(to=0.0)[0])


def _warn_if_implausible(suv: np.ndarray) -> None:
    positive = suv[suv > 0]
    if not positive.size:
        return
    advice = "check the units of the dose, of the body weight (kg) and of the image"
    if positive.max() < _LOWEST_PLAUSIBLE_PEAK:
        warn(f"the highest SUV is only {positive.max():.2g}; {advice}")
    # Weighted by activity, so that the air around the body does not count.
    ordered = np.sort(positive)
    median = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
    if median > _HIGHEST_PLAUSIBLE_MEDIAN:
        warn(f"half of the activity lies at an SUV of {median:.3g} or more; {advice}")
