"""The files of one scan, each with its own time zero and decay correction, brought to one clock."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.acquisition import PRIVATE_FACTS, ROUNDED_FACTOR, Acquisition
from ...core.clock import CLOCK_STEP, Moment
from ...core.decay import decay_constant, implied_decay_times
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import ROUNDING, Frames
from ...core.injection import SAME_INJECTION
from ...core.nuclides import same_half_life
from ...core.units import DAY
from ..image import DynamicImage, corrected_for_decay, shifted
from ..sidecars.converters import applied_factors, earlier_time_by_factor, is_corrected_to_unnamed_start
from ..sidecars.sidecar_timing import frame_at_time_of_day

Images = Mapping[Path, DynamicImage]


def timed_by_clock(images: Images) -> Images:
    """Give single frames a start at their own time zero, if each has an AcquisitionTime of its own but no start time.

    Each file's decay time counts from its own AcquisitionTime, so these files too must be brought to one clock.
    """
    if len({image.acquisition.time_zero for image in images.values()} - {None}) < len(images):
        return images
    timed = {}
    for path, image in images.items():
        frame = frame_at_time_of_day(image.sidecar) if image.data.shape[-1] == 1 else None
        if frame is None:
            return images
        if is_corrected_to_unnamed_start(image.sidecar) and not applied_factors(image.sidecar).size:
            warn(
                f"{path}: nothing says whether its decay is corrected to its own start or to the scan's, so the "
                "files are joined as they are"
            )
            return images
        known = replace(image.acquisition, frames=frame)
        decay_time = earlier_time_by_factor(image.sidecar, known, known.decay_time)
        timed[path] = replace(image.with_acquisition(known, decay_time=decay_time), timing_problem=None)
    return timed


def on_one_clock(images: Images, frames: Mapping[Path, Frames], *, are_runs: bool) -> Images:
    """The images in order of their `frames`, with all times counted from the time zero of the first."""
    zeros = _time_zeros({path: image.acquisition for path, image in images.items()}, frames)
    first, *later = sorted(images, key=lambda path: frames[path].start[0] + zeros[path])
    if len(set(zeros.values())) > 1:
        images = _with_decay_times(images)
    moved = {first: images[first]}
    last, end = first, frames[first].end[-1]
    for path in later:
        shift = zeros[path] - zeros[first]
        overlap = end - (frames[path].start[0] + shift)
        if shift and 0 < overlap <= CLOCK_STEP:  # TimeZero has whole seconds
            shift += overlap
        elif are_runs and overlap > ROUNDING * min(frames[last].duration[-1], frames[path].duration[0]):
            raise InputError(
                f"{path}: starts at {end - overlap:g} s, but {last} lasts until {end:g} s. Runs that count from their "
                "own start each need their TimeZero"
            )
        moved[path] = shifted(images[path], shift)
        last, end = path, frames[path].end[-1] + shift
    clock = _first_known(moved, "time_zero", "scan_start", "injection_time", "injection_doubt")
    records = {path: replace(image.acquisition, **clock).resolve(path) for path, image in moved.items()}
    return {path: moved[path].with_acquisition(known) for path, known in records.items()}


def _first_known(images: Images, *names: str) -> dict[str, Any]:
    """Each of these facts, as the first file that knows it states it."""
    records = [image.acquisition for image in reversed(list(images.values()))]
    return {name: getattr(known, name) for known in records for name in names if getattr(known, name) is not None}


def _time_zeros(records: Mapping[Path, Acquisition], frames: Mapping[Path, Frames]) -> dict[Path, float]:
    """Each file's time zero in seconds after the first file's, by TimeZero, or else by InjectionStart."""
    paths = list(records)
    clocks = np.array([known.time_zero for known in records.values()], float)  # NaN where unknown
    injections = np.array([known.injection_time for known in records.values()], float)
    by_injection = injections[0] - injections
    has_injections = not np.isnan(injections).any()
    if (is_missing := np.isnan(clocks)).any():
        if not has_injections and len(set(clocks[~is_missing])) > 1:
            raise InputError(f"{paths[is_missing.argmax()]}: TimeZero is missing, and differs among the other files")
        return dict(zip(paths, by_injection, strict=True)) if has_injections else dict.fromkeys(paths, 0.0)

    zeros = np.array([Moment(clock).since(Moment(clocks[0])) for clock in clocks])
    starts = np.array([frames[path].start[0] for path in paths])
    clock_repeats_starts = zeros.any() and np.allclose(zeros, starts - starts[0], rtol=0, atol=CLOCK_STEP)
    if clock_repeats_starts and not (has_injections and by_injection.any()):
        warn("each file's TimeZero is the start of its own frames, but FrameTimesStart counts on; the latter is used")
        return dict.fromkeys(paths, 0.0)
    if has_injections:
        zeros += DAY * np.round((by_injection - zeros) / DAY)  # a time of day does not tell the day
        apart = np.abs(by_injection - zeros)
        if apart[worst := apart.argmax()] > SAME_INJECTION:
            raise InputError(
                f"{paths[worst]}: by TimeZero and InjectionStart, its injection lies {apart[worst]:g} s from that of "
                f"{paths[0]}, so these are not parts of one scan. If they are, its InjectionStart should be "
                f"{injections[0] - zeros[worst]:g}"
            )
    return dict(zip(paths, zeros, strict=True))


def _with_decay_times(images: Images) -> Images:
    return {path: image.with_acquisition(image.acquisition.with_decay_time()) for path, image in images.items()}


def with_one_decay_time(images: Images, *, half_life: float | None = None) -> Images:
    """The images, which are on one clock, corrected for decay to the time of the first that is corrected.

    `half_life` is the user's, in seconds, which overrules the files'.
    """
    tracer = _common_nuclide(images, half_life)
    images = {path: image.with_acquisition(**tracer) for path, image in images.items()}
    records = {path: image.acquisition for path, image in images.items()}
    states = {(known.is_decay_corrected, known.is_decay_corrected and known.decay_time) for known in records.values()}
    if len(states) == 1:
        return images
    if unknown := [path for path, known in records.items() if known.is_decay_corrected is None]:
        warn(
            f"{unknown[0]}: does not say whether it is corrected for decay (ImageDecayCorrected), so the files are "
            "joined as they are, though they may be corrected to different times"
        )
        return images
    images = _with_decay_times(images)
    time = next(image.acquisition.decay_time for image in images.values() if image.acquisition.is_decay_corrected)
    to_injection = all(known.is_corrected_to_injection and known.injection_time is None for known in records.values())
    have_one_time = to_injection or _are_parts_of_one_series(list(images.values()))
    corrected = {}
    for path, image in images.items():
        # A nuclide that contradicts the user's half-life has drawn its warning.
        known = replace(image.acquisition, nuclide=None) if half_life else image.acquisition
        with about(path):
            factors = np.ones(1) if have_one_time else known.decay_factors(to=time)
        corrected[path] = corrected_for_decay(image, factors, time)
    return corrected


def _are_parts_of_one_series(images: Sequence[DynamicImage]) -> bool:
    """Whether files that are corrected to a START which they do not name have decay factors of one common start."""
    half_life = images[0].acquisition.likely_half_life
    timed = [image.frames for image in images if image.frames and is_corrected_to_unnamed_start(image.sidecar)]
    if len(timed) < len(images) or not half_life:
        return False
    try:
        frames = Frames(
            np.concatenate([each.start for each in timed]), np.concatenate([each.duration for each in timed])
        )
    except InputError:  # it is reported for the joined image
        return False
    factors = np.concatenate([applied_factors(image.sidecar) for image in images])
    implied = implied_decay_times(frames, factors, half_life)
    return any(decay_constant(half_life) * np.ptp(times) <= ROUNDED_FACTOR for times in implied)


def _common_nuclide(images: Images, given_half_life: float | None) -> dict[str, Any]:
    """The nuclide and the half-life that any of the files states. Files that disagree are not of one scan."""
    common = Acquisition(**_first_known(images, "nuclide", "half_life"))
    for path, image in images.items():
        known = image.acquisition
        with about(path):
            known.check_readable("decay_time")
            if known.nuclide not in (None, common.nuclide):
                raise InputError(f"its nuclide is {known.nuclide}, but another's is {common.nuclide}")
            if known.half_life and common.half_life and not same_half_life(known.half_life, common.half_life):
                raise InputError(f"its half-life is {known.half_life:g} s, but another's is {common.half_life:g} s")
    half_life = common.half_life if given_half_life is None else common.chosen_half_life(given_half_life)
    return {"nuclide": common.nuclide, "half_life": half_life}


def joined_history(images: Images) -> dict[str, Any]:
    """What was done to any of the files, and the checks that any failed, as attributes of an `Acquisition`."""
    records = [image.acquisition for image in images.values()]

    def listed(texts: list[str | None]) -> str | None:
        return "; ".join(dict.fromkeys(str(text or "not stated") for text in texts)) if any(texts) else None

    corrections = dict.fromkeys(name for known in records for name in known.corrections)
    in_words = ("recon_method", "motion_correction", "temporal_denoising")
    return {
        "corrections": {name: listed([known.corrections.get(name) for known in records]) for name in corrections},
        **{name: listed([getattr(known, name) for known in records]) for name in in_words},
        **_first_known(images, "denoising", "anatomical_guide", *PRIVATE_FACTS),
        "failed_checks": tuple(dict.fromkeys(check for known in records for check in known.failed_checks)),
    }
