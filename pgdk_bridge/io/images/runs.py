"""The files of one scan, each with its own time zero and decay correction, brought to one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.decay import Decay, earlier_time_by_factors, factors_show_one_time, to_one_time
from ...corrections.nuclides import choose_half_life, same_half_life
from ..image import DynamicImage, timing_keys
from ..sidecars.converters import DAY, clock_seconds, number_in, within_half_a_day
from ..sidecars.sidecar_timing import seconds_in

_SAME_INJECTION = 60.0  # s; the injection is often noted to the minute
_CLOCK_STEP = 1.0  # s; TimeZero has whole seconds
_TIMES_FROM_ZERO = ("ScanStart", "InjectionStart", "InjectionEnd", "InfusionStart", "ImageDecayCorrectionTime")


def timed_by_clock(images: Mapping[Path, DynamicImage]) -> dict[Path, DynamicImage]:
    """Give single frames a start at their own time zero, if each has an AcquisitionTime of its own but no start time.

    Each file's decay time counts from its own AcquisitionTime, so these files too must be brought to one clock.
    """
    durations = [_duration_of_lone_frame(image) for image in images.values()]
    clocks = {clock_seconds(image.sidecar.get("TimeZero")) for image in images.values()} - {None}
    if None in durations or len(clocks) < len(images):
        return dict(images)
    timed = {}
    for (path, image), duration in zip(images.items(), durations, strict=True):
        frames = Frames(0, duration)
        sidecar = image.sidecar | timing_keys(frames)
        if sidecar.get("DecayCorrection") == "START":
            if not sidecar.keys() & {"SeriesTime", "DecayCorrectionFactor"}:
                warn(
                    f"{path}: nothing says whether its decay is corrected to its own start or to the scan's, so the "
                    "files are joined as they are"
                )
                return dict(images)
            if (time := earlier_time_by_factors(sidecar, frames)) is not None:
                sidecar["ImageDecayCorrectionTime"] = time
        timed[path] = replace(image, frames=frames, sidecar=sidecar, timing_problem=None)
    return timed


def _duration_of_lone_frame(image: DynamicImage) -> float | None:
    """In seconds, for one volume whose sidecar has a time of day and a duration, but no start time."""
    if image.data.shape[-1] > 1 or "FrameTimesStart" in image.sidecar or "AcquisitionTime" not in image.sidecar:
        return None
    try:
        duration = seconds_in(image.sidecar, "FrameDuration")
    except InputError:  # it is reported for the joined image
        return None
    return float(duration[0]) if len(duration) == 1 and duration[0] > 0 else None


def on_one_clock(images: Mapping[Path, DynamicImage]) -> dict[Path, DynamicImage]:
    """The images in order of time, with all times counted from the time zero of the first. Each must have frames."""
    zeros = _time_zeros(images)
    order = sorted(images, key=lambda path: _frames(images[path]).start[0] + zeros[path])
    first = images[order[0]]
    moved = {order[0]: first}
    end = _frames(first).end[-1]
    for path in order[1:]:
        shift = zeros[path] - zeros[order[0]]
        overlap = end - (_frames(images[path]).start[0] + shift)
        if shift and 0 < overlap <= _CLOCK_STEP:
            shift += overlap
        moved[path] = _shifted(images[path], shift, first.sidecar)
        end = _frames(moved[path]).end[-1]
    return moved


def _frames(image: DynamicImage) -> Frames:
    if image.frames is None:
        raise InputError("has no frame times")
    return image.frames


def _time_zeros(images: Mapping[Path, DynamicImage]) -> dict[Path, float]:
    """Each file's time zero in seconds after the first file's, by TimeZero, or else by InjectionStart."""
    paths = list(images)
    clocks = [clock_seconds(image.sidecar.get("TimeZero")) for image in images.values()]
    injections = [number_in(image.sidecar, "InjectionStart") for image in images.values()]
    by_injection = _after_first(injections, sign=-1)
    by_clock = _after_first(clocks, sign=1)
    if by_clock is None:
        if by_injection is None and len(set(clocks) - {None}) > 1:
            raise InputError(f"{paths[clocks.index(None)]}: TimeZero is missing, and differs among the other files")
        zeros = np.zeros(len(paths)) if by_injection is None else by_injection
        return dict(zip(paths, zeros.tolist(), strict=True))

    zeros = np.array([within_half_a_day(zero) for zero in by_clock])
    starts = np.array([_frames(image).start[0] for image in images.values()])
    clock_repeats_starts = zeros.any() and np.allclose(zeros, starts - starts[0], rtol=0, atol=_CLOCK_STEP)
    if clock_repeats_starts and (by_injection is None or not by_injection.any()):
        warn("each file's TimeZero is the start of its own frames, but FrameTimesStart counts on; the latter is used")
        return dict.fromkeys(paths, 0.0)
    if by_injection is not None:
        zeros += DAY * np.round((by_injection - zeros) / DAY)  # a time of day does not tell the day
        worst = int(np.abs(by_injection - zeros).argmax())
        apart = abs(by_injection[worst] - zeros[worst])
        if apart > _SAME_INJECTION:
            raise InputError(
                f"{paths[worst]}: by TimeZero and InjectionStart, its injection lies {apart:g} s from that of "
                f"{paths[0]}, so these are not parts of one scan. If they are, its InjectionStart should be "
                f"{(injections[0] or 0) - zeros[worst]:g}"
            )
    return dict(zip(paths, zeros.tolist(), strict=True))


def _after_first(times: Sequence[float | None], *, sign: int) -> np.ndarray | None:
    if None in times:
        return None
    values = np.array(times, dtype=np.float64)
    return sign * (values - values[0])


def _shifted(image: DynamicImage, shift: float, first_sidecar: Mapping[str, Any]) -> DynamicImage:
    """The image with `shift` seconds added to all its times, which then count from the first file's TimeZero."""
    frames = Frames(_frames(image).start + shift, _frames(image).duration)
    sidecar = image.sidecar | timing_keys(frames)
    if shift:
        sidecar.pop("FrameReferenceTime", None)
        sidecar.pop("FrameTimesEnd", None)
        if not _is_corrected_to_unknown_injection(sidecar):  # which is the first file's too, whenever it was
            sidecar.setdefault("ImageDecayCorrectionTime", 0)
        for key in _TIMES_FROM_ZERO:
            if (time := number_in(sidecar, key)) is not None:
                sidecar[key] = time + float(shift)
        if _is_corrected_to_unknown_injection(sidecar) and "InjectionStart" in first_sidecar:
            sidecar["ImageDecayCorrectionTime"] = first_sidecar["InjectionStart"]
    sidecar |= {key: first_sidecar[key] for key in ("TimeZero", "ScanStart", "InjectionStart") if key in first_sidecar}
    return replace(image, frames=frames, sidecar=sidecar)


def _is_corrected_to_unknown_injection(sidecar: Mapping[str, Any]) -> bool:
    return sidecar.get("DecayCorrection") == "ADMIN" and "ImageDecayCorrectionTime" not in sidecar


def with_one_decay_time(
    images: Mapping[Path, DynamicImage], *, half_life: float | None = None
) -> dict[Path, DynamicImage]:
    """The images, which are on one clock, corrected for decay to the time of the first that is corrected.

    `half_life` is the user's, in seconds, which overrules the files'.
    """
    decays = {}
    for path, image in images.items():
        with about(path):
            decays[path] = Decay.of(image.sidecar)
    nuclide_keys = _common_nuclide(decays)
    if half_life is not None:
        stated = nuclide_keys.get("RadionuclideHalfLife")
        nuclide = nuclide_keys.get("TracerRadionuclide")
        nuclide_keys["RadionuclideHalfLife"] = choose_half_life(given=half_life, stated=stated, nuclide=nuclide)
    unknown = [path for path, decay in decays.items() if decay.is_corrected is None]
    if unknown:
        if len({(decay.is_corrected, decay.reference_time) for decay in decays.values()}) > 1:
            warn(
                f"{unknown[0]}: does not say whether it is corrected for decay (ImageDecayCorrected), so the files are "
                "joined as they are, though they may be corrected to different times"
            )
        return dict(images)
    images = {path: replace(image, sidecar=image.sidecar | nuclide_keys) for path, image in images.items()}
    corrected = [decay for decay in decays.values() if decay.is_corrected]
    if not corrected:
        return images
    time = corrected[0].reference_time
    if _are_parts_of_one_series(list(images.values())):
        one_time = {"ImageDecayCorrectionTime": time}
        return {path: replace(image, sidecar=image.sidecar | one_time) for path, image in images.items()}
    for path, image in images.items():
        with about(path):
            decay = Decay.of(image.sidecar)
            if half_life is not None:
                decay = replace(decay, nuclide=None)  # a contradiction has drawn its warning
            of_frames = [decay] * image.data.shape[-1]
            data, sidecar = to_one_time(image.data, image.frames, image.sidecar, of_frames, time)
        images[path] = replace(image, data=data, sidecar=sidecar)
    return images


def _are_parts_of_one_series(images: Sequence[DynamicImage]) -> bool:
    """Whether files that are corrected to a START which they do not name have decay factors of one common start."""
    if any(image.sidecar.get("DecayCorrection") != "START" or "SeriesTime" in image.sidecar for image in images):
        return False
    try:
        start = np.concatenate([_frames(image).start for image in images])
        duration = np.concatenate([_frames(image).duration for image in images])
        frames = Frames(start, duration)
    except InputError:  # it is reported for the joined image
        return False
    factors: list[Any] = []
    for image in images:
        listed = image.sidecar.get("DecayCorrectionFactor")
        factors += listed if isinstance(listed, list) else [listed]
    return factors_show_one_time({**images[0].sidecar, "DecayCorrectionFactor": factors}, frames)


def _common_nuclide(decays: Mapping[Path, Decay]) -> dict[str, Any]:
    """The nuclide and the half-life that any of the files states. Files that disagree are not of one scan."""
    common: dict[str, Any] = {}
    for path, decay in decays.items():
        if decay.nuclide and common.setdefault("TracerRadionuclide", decay.nuclide) != decay.nuclide:
            raise InputError(f"{path}: its nuclide is {decay.nuclide}, but another's is {common['TracerRadionuclide']}")
        stated = decay.stated_half_life
        if stated and not same_half_life(common.setdefault("RadionuclideHalfLife", stated), stated):
            raise InputError(
                f"{path}: its half-life is {stated:g} s, but another's is {common['RadionuclideHalfLife']:g} s"
            )
    return common
