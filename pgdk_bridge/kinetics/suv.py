"""The standardised uptake value (SUV) and its ratio to a reference region (SUVR), over a window of time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import field_validator

from ..core.acquisition import Acquisition
from ..core.bids_keys import KEYS
from ..core.errors import InputError, muted_warnings, warn
from ..core.options import Options, option
from ..core.units import becquerels, bq_per_ml, suv_type, suv_unit
from .body_size import BODY_SIZES
from .common import Maps
from .model import FitProblem, InputKind, KineticModel, Map, PreparedFit

_MAPS = {"suvr": Map("Ratio to the reference region", "1"), "suv": Map("Standardised uptake value", "g/mL")}
UNITS_OF_SUV = ("suv", "suvbw", "g/ml")
# Times that were rounded may miss an edge of the window by this much.
_SLACK_S = 1.0
# A dose or a weight in the wrong unit is wrong by a factor of 1000, and takes the SUV out of this range.
_LOWEST_PLAUSIBLE_PEAK = 0.05
_HIGHEST_PLAUSIBLE_MEDIAN = 100.0
_BODY_FLAGS = {
    "body_weight": ("the body weight", "--body-weight in kg"),
    "body_height": ("the height", "--body-height in cm"),
    "sex": ("the sex", "--sex"),
}
_GIVE_INJECTION = "--injection-time, as in -3600 (seconds on the frames' clock) or 09:30:00"


class SUVOptions(Options):
    """The flags of `pgdk fit suv`."""

    start: float | None = option("The window's start, in seconds from the injection. Not needed for one frame.", "S")
    end: float | None = option("The window's end, in seconds from the injection. Default: that of the scan.", "S")
    dose: float | None = option("The activity that was injected, at that time. Default: the sidecar's.", gt=0)
    dose_units: str | None = option("The unit of --dose. Default: MBq.")
    body_weight: float | None = option("In kg, also for a mouse. Default: the sidecar's.", "KG", gt=0)
    suv_type: Literal["bw", "lbm", "lbmjames128", "lbmjanma", "ibw", "bsa"] | None = option(
        "Normalise by body weight (bw, the default), lean body mass (lbm, lbmjames128, lbmjanma), ideal weight (ibw) "
        "or surface area (bsa), as DICOM defines them.",
        "TYPE",
    )
    body_height: float | None = option("In cm, for SUV types other than bw. Default: the file's.", "CM", ge=30, lt=275)
    sex: Literal["M", "F", "O"] | None = option("For lean body mass and ideal weight. Default: the file's.", "M|F|O")
    decay_time: float | None = option(
        "The time to which the input is corrected for decay, in seconds from the injection, if it does not say.", "S"
    )

    @field_validator("suv_type", "sex", mode="before")
    @classmethod
    def _in_any_case(cls, value: Any, info: Any) -> Any:
        if not isinstance(value, str):
            return value
        word = value.lower()
        return {"male": "M", "female": "F", "other": "O"}.get(word, value.upper()) if info.field_name == "sex" else word


class _Scale(NamedTuple):
    """The `factor` from the curves' unit to SUV, and the facts behind it, for the record and in words."""

    factor: float
    settings: Mapping[str, Any]
    remark: str


def _prepare(problem: FitProblem, options: SUVOptions) -> PreparedFit:
    window = _window(problem, options)
    seconds = np.ones(1) if window is None else _seconds_in_window(problem, *window)
    is_used = seconds > 0
    shares = seconds[is_used] / seconds.sum()

    def window_mean(curves: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            mean = curves[..., is_used] @ shares
        return np.where(np.isfinite(mean), mean, np.nan)

    factors = {}
    maps = dict(_MAPS)
    settings: dict[str, Any] = {}
    remarks = []
    if window is not None:
        settings = {"start": window[0], "end": window[1], "seconds_in_window": seconds.sum()}
        zero = "time 0" if problem.acquisition.injection_time is None else "the injection"
        remarks.append(f"Window: {window[0]:g} to {window[1]:g} s from {zero}, over {len(shares)} frame(s)")
    if problem.input is not None:
        reference = float(window_mean(problem.input.values))
        if not reference > 0:
            raise InputError("the reference region holds no activity in the window")
        factors["suvr"] = 1 / reference
    try:
        scale = _scale_to_suv(problem, options)
    except InputError as error:
        is_asked_for = problem.input is None or options.given().keys() - {"start", "end"}
        if is_asked_for:
            raise
        remarks.append(f"Only the ratio is computed: {error}")
    else:
        factors["suv"] = scale.factor
        settings |= scale.settings
        remarks.append(scale.remark)
        kind = options.suv_type or "bw"
        if kind != "bw":
            maps["suv"] = Map(f"SUV by {BODY_SIZES[kind].title}", suv_unit(kind))
        _warn_if_implausible(scale.factor * window_mean(problem.curves))

    def fit(curves: np.ndarray) -> Maps:
        mean = window_mean(curves)
        return {name: factor * mean for name, factor in factors.items()}

    maps = {name: maps[name] for name in factors}
    return PreparedFit(fit=fit, settings=settings, remarks=tuple(remarks), maps=maps, window=window)


MODEL = KineticModel(
    title="SUV",
    help="SUV, and with --reference also SUVR, over a window of time.\n\n"
    "Example: pgdk fit suv result --start 3000 --end 3600 --dose 185 --body-weight 70 -o suv",
    options=SUVOptions,
    input=InputKind.REFERENCE,
    input_is_optional=True,
    maps=_MAPS,
    prepare=_prepare,
    span=lambda options: (options.start, options.end),
)


def _window(problem: FitProblem, options: SUVOptions) -> tuple[float, float] | None:
    """The start and the end of the window, which must lie within the scan. None for one frame without timing."""
    known, frames = problem.acquisition, problem.frames
    is_given = options.start is not None or options.end is not None
    if known.frames is None and len(frames) == 1:
        if is_given:
            raise InputError("this one frame has no timing; leave out --start and --end, or give --frames")
        return None
    if known.injection_doubt and is_given:
        raise InputError(f"the window counts from the injection, but {known.injection_doubt}; give {_GIVE_INJECTION}")
    clock = "after the injection"
    if known.injection_time is None:
        clock = f"on a clock whose injection is not stated; to state it, give {_GIVE_INJECTION}"
    scan = f"the frames run from {frames.start[0]:g} to {frames.end[-1]:g} s {clock}"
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
    is_cut = (seconds > 0) & (seconds < problem.frames.duration - 2 * _SLACK_S)
    if problem.acquisition.slice_delays is not None and is_cut.any():
        first, last = problem.frames.start[is_cut][0], problem.frames.end[is_cut][0]
        raise InputError(
            f"the window cuts the pass from {first:g} to {last:g} s, whose slices were taken at different times; "
            "give --start and --end that take whole passes"
        )
    if not seconds.any():
        raise InputError(f"no frame that is used lies in the window from {start:g} to {end:g} s")
    if seconds.sum() < 0.99 * (end - start) - 2 * _SLACK_S:
        warn(f"frames cover only {seconds.sum():g} s of the window's {end - start:g} s; the mean is over those")
    return seconds


def _scale_to_suv(problem: FitProblem, options: SUVOptions) -> _Scale:
    """SUV = concentration [Bq/mL, corrected to the injection] x body size [g or cm2] / dose [Bq]."""
    known = replace(problem.acquisition, **{name: fact for name, fact in options if name in _BODY_FLAGS and fact})
    if known.lacks("Attenuation"):
        raise InputError("this image is not corrected for attenuation, so it has no SUV; use the corrected series")
    if problem.unit is None:
        raise InputError("SUV needs the unit of activity; give --units, such as Bq/mL")
    kind = options.suv_type or "bw"
    if suv_type(problem.unit) in BODY_SIZES:
        return _from_other_suv(problem.unit, kind, known, options)
    concentration = bq_per_ml(problem.unit)
    if concentration is None:
        raise InputError(f"cannot convert {problem.unit} to Bq/mL; SUV needs a calibrated concentration")
    dose = _given_dose(options) or _stated(known, "dose", "the injected dose", "--dose in MBq")
    size, words = _body_size(kind, known)
    factor = concentration * _decay_to_injection(known, options.decay_time) * size / dose
    settings = {"suv_type": kind, "dose_in_bq": dose, "body_weight_in_kg": known.body_weight}
    return _Scale(factor, settings, f"SUV: for {dose / 1e6:.4g} MBq at the injection and {words}")


def _from_other_suv(unit: str, kind: str, known: Acquisition, options: SUVOptions) -> _Scale:
    """SUV of one type from that of another, by the ratio of the two measures of body size."""
    stored = str(suv_type(unit))
    unused = ["dose", "dose_units", "decay_time", *(_BODY_FLAGS if stored == kind else ())]
    if flags := [f"--{name.replace('_', '-')}" for name in unused if name in options.given()]:
        raise InputError(f"its unit is {unit}, which is SUV already; leave out {' and '.join(flags)}")
    if stored == kind:
        return _Scale(1.0, {"suv_type": kind}, f"SUV: the curves are in {unit} already")
    try:
        (old, old_words), (new, new_words) = _body_size(stored, known), _body_size(kind, known)
    except InputError as error:
        raise InputError(f"its unit is {unit}. To convert it, {error}, or keep it with --suv-type {stored}") from None
    settings = {"suv_type": kind, "body_weight_in_kg": known.body_weight}
    return _Scale(new / old, settings, f"SUV: for {new_words}, converted from SUV for {old_words}")


def _body_size(kind: str, known: Acquisition) -> tuple[float, str]:
    """In g or cm2, and in words."""
    measure = BODY_SIZES[kind]
    size = measure.of(**{name: _stated(known, name, *_BODY_FLAGS[name]) for name in measure.needs})
    return size * measure.per_unit, f"{size:.4g} {measure.unit}" + (kind != "bw") * f" of {measure.title}"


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


def _stated(known: Acquisition, name: str, what: str, remedy: str) -> Any:
    if (fact := getattr(known, name)) is None:
        cause = known.faults.get(name, f"the input states {f'no {KEYS[name].name}' if name in KEYS else 'none'}")
        raise InputError(f"SUV needs {what}, but {cause}; give {remedy}")
    return fact


def _decay_to_injection(known: Acquisition, given_decay_time: float | None) -> float:
    """The factor that corrects the curves to the time of the injection, at which the dose is stated."""
    if known.frames is None and not known.is_decay_corrected:
        raise InputError("SUV needs the frame's timing, unless the image is corrected for decay; give --frames")
    if given_decay_time is not None:
        if known.decay_time not in (None, 0, given_decay_time):
            warn(f"decay is corrected to {known.decay_time:g} s from the injection, but --decay-time overrules that")
        known = replace(known, decay_time=given_decay_time)
    elif known.is_corrected_to_injection and known.injection_time is None:
        return 1.0
    elif known.injection_doubt:
        raise InputError(f"SUV needs the time of the injection, but {known.injection_doubt}; give {_GIVE_INJECTION}")
    else:
        _stated(known, "injection_time", "the time of the injection", _GIVE_INJECTION)
    offset = _stated(
        known, "decay_time", "the time to which decay is corrected", "--decay-time, in seconds from the injection"
    )
    if offset and known.likely_half_life is None:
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
