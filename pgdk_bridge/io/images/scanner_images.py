"""What the images of all scanners' consoles have in common: rounded times, decay factors, and the tracer's facts."""

import re
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import ROUNDING, Frames
from ...corrections.nuclides import HALF_LIVES, choose_half_life, nuclide_name, nuclide_with
from ..image import MAX_VALUES

DAY = 86400.0
CLOCK_STEP = 1.0  # s; many consoles write their clock's whole seconds
_SMALLEST_DOSE_BQ = 1e4
_HEAVIEST_KG = 700.0
_FACTORS_AGREE = 0.02
_SAME_ACTIVITY = 0.002
_UID_OR_DATE = re.compile(r"[0-9]+(?:\.[0-9]+){3,}|[0-9]{8,}|[0-9]{2,4}[./-][0-9]{2}[./-][0-9]{2,4}")


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image of this shape, before any memory is taken for it, if it is empty or too large."""
    if min(shape) < 1:
        raise InputError(f"the header gives the image the shape {tuple(shape)}, which holds nothing")
    if prod(shape) > MAX_VALUES:
        raise InputError(f"the image has shape {tuple(shape)}, which is over the limit of {MAX_VALUES} values")


def check_voxel_size(voxel_size: Sequence[float]) -> None:
    """Refuse a voxel size in mm that no scanner gives."""
    if not all(1e-4 < size < 1e4 for size in voxel_size):
        raise InputError(f"the header gives voxels of {' x '.join(f'{size:g}' for size in voxel_size)} mm")


def head_first_affine(shape: Sequence[int], voxel_size: Sequence[float]) -> np.ndarray:
    """The affine of a volume in the gantry's axes, for a patient who lies head first and supine.

    Columns run to the patient's left, rows to the back and planes to the feet. The volume's centre is at 0.
    """
    check_voxel_size(voxel_size)
    affine = np.diag([*np.negative(voxel_size), 1.0])
    affine[:3, 3] = np.multiply(voxel_size, np.subtract(shape[:3], 1)) / 2
    return affine


def warn_of_position(subject: object, position: str) -> None:
    """Say that `head_first_affine` does not fit a patient in this position."""
    warn(
        f"{subject}: the header says that the patient lay {position}, but the image is placed as for head first and "
        "supine; check left and right"
    )


def frames_without_overlap(start: np.ndarray, duration: np.ndarray) -> Frames:
    """Frames from times in seconds, in which a start may be up to a second early because it was rounded."""
    mended = np.array(start, dtype=np.float64)
    for frame in range(1, len(mended)):
        previous_end = mended[frame - 1] + duration[frame - 1]
        overlap = previous_end - mended[frame]
        is_after_previous = start[frame] > start[frame - 1]
        if is_after_previous and ROUNDING * min(duration[frame - 1 : frame + 1]) < overlap <= CLOCK_STEP:
            mended[frame] = previous_end
    return Frames(mended.round(6), duration)


def time_of_mean_activity(duration: np.ndarray, half_life: float) -> np.ndarray:
    """How long after a frame's start a decaying source has the frame's mean activity, in seconds."""
    rate = np.log(2) / half_life
    return np.log(rate * duration / -np.expm1(-rate * duration)) / rate


def decay_reference(
    subject: object, frames: Frames, factors: np.ndarray, half_life: float | None, candidates: Sequence[float]
) -> float | None:
    """The time to which an image was corrected for decay, on the clock of its frames.

    Parameters
    ----------
    subject
        What a warning should name.
    frames
        The timing.
    factors
        The decay factor that the scanner applied to each frame, of shape (n_frames,); NaN or 0 where none is stated.
    half_life
        In seconds.
    candidates
        The times that the header suggests, in seconds, the likeliest first.

    Returns
    -------
    float or None
        The first candidate that the factors bear out. If there is none, the time that the factors of a dynamic scan
        point to, or else the first candidate.
    """
    likeliest = candidates[0] if candidates else None
    is_stated = bool((np.isfinite(factors) & (factors > 0)).all())
    # Some consoles write the factor 1 for every frame, whatever they applied.
    if half_life is None or not is_stated or (factors == 1).all():
        return likeliest
    rate = np.log(2) / half_life
    # Equal factors say nothing, unless they are those of frames that are each corrected to their own start.
    to_own_start = np.exp(rate * time_of_mean_activity(frames.duration, half_life))
    if len(frames) > 1 and np.ptp(factors) == 0 and not np.allclose(factors, to_own_start, rtol=_SAME_ACTIVITY):
        return likeliest
    # A factor should cover the decay within its frame, but some exports state only the decay up to the frame's start.
    if_to_start = frames.start - np.log(factors) / rate
    if_whole = if_to_start + time_of_mean_activity(frames.duration, half_life)
    shortest = np.argmin(frames.duration)
    implied = [float(times[shortest]) for times in (if_whole, if_to_start) if rate * np.ptp(times) <= _FACTORS_AGREE]
    if not implied:
        warn(
            f"{subject}: the frames' decay factors do not follow from one reference time and a half-life of "
            f"{half_life:g} s; check the frame times, and that all frames are corrected to the same time"
        )
        return likeliest
    for candidate in candidates:
        if min(abs(candidate - time) for time in implied) <= max(CLOCK_STEP, _SAME_ACTIVITY / rate):
            return candidate
    if len(frames) == 1 and candidates:
        return likeliest
    return round(implied[0], 1) + 0.0  # never -0.0


def nuclide_facts(nuclide: str, half_life: float | None) -> dict[str, Any]:
    """The sidecar's keys for a nuclide in any spelling and for a stated half-life in seconds. Either may be missing."""
    name = nuclide_name(nuclide)
    if half_life is None or not 1e-3 < half_life < 1e12:
        return {"TracerRadionuclide": name}
    return {"TracerRadionuclide": name or nuclide_with(half_life), "RadionuclideHalfLife": float(f"{half_life:.7g}")}


def half_life_of(facts: dict[str, Any]) -> float | None:
    """The half-life in seconds by `nuclide_facts`. A value in the wrong unit is refused only where it is applied."""
    try:
        return choose_half_life(stated=facts.get("RadionuclideHalfLife"), nuclide=facts["TracerRadionuclide"])
    except InputError:
        return HALF_LIVES.get(facts["TracerRadionuclide"])


def dose_facts(dose_bq: float | None, weight_kg: float | None) -> dict[str, Any]:
    """The sidecar's keys for SUV. A value that cannot be in its unit is left out."""
    facts: dict[str, Any] = {}
    if dose_bq is not None and _SMALLEST_DOSE_BQ <= dose_bq < 1e12:
        facts["InjectedRadioactivity"] = float(f"{dose_bq / 1e6:.7g}")
        facts["InjectedRadioactivityUnits"] = "MBq"
    if weight_kg is not None and 0 < weight_kg < _HEAVIEST_KG:
        facts["BodyWeight"] = float(f"{weight_kg:.7g}")
    return facts


def clock_text(seconds: float) -> str:
    """The time of day as hh:mm:ss, of a moment in seconds after any midnight."""
    minutes, second = divmod(int(seconds % DAY), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour % 24:02d}:{minute:02d}:{second:02d}"


def without_identifiers(text: str, identifiers: Iterable[str]) -> str:
    """Text that somebody typed, with * for each UID, date, and part of the patient's `identifiers` in it."""
    text = _UID_OR_DATE.sub("*", text[:256])
    for identifier in identifiers:
        parts = {identifier, *re.split(r"[\^=\\\s,_]+", identifier)}
        for part in sorted(parts, key=len, reverse=True):
            if len(part) > 3:
                text = re.sub(re.escape(part), "*", text, flags=re.IGNORECASE)
            elif len(part) > 1:  # a short name may also be part of an ordinary word
                text = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", "*", text, flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, text))[:64]


def stated(facts: dict[str, Any]) -> dict[str, Any]:
    """The facts that have a value."""
    return {key: value for key, value in facts.items() if value not in (None, "", "Unknown", "unknown")}
