"""An image with the timing that the user gives in place of its own."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import PathName, about
from ...core.frames import Frames
from ..image import DynamicImage, in_order_of_time
from ..tables.timing import is_json_timing, read_timing
from ..text import read_json
from .converters import in_bids_words, number_in
from .sidecar_timing import is_in_order, timing_of

_SAME_TIME = 0.05  # s
_TRACER_KEYS = ("Units", "TracerRadionuclide", "RadionuclideHalfLife", "ImageDecayCorrected")


def with_timing(image: DynamicImage, timing: PathName | Frames, *, time_unit: str | None = None) -> DynamicImage:
    """The image with the timing of --frames, which overrules its own.

    Parameters
    ----------
    image
        With or without frames.
    timing
        A spec or a timing file, as for `read_timing`. A JSON file also brings its injection and decay keys.
    time_unit
        The unit of a table that states none.

    Returns
    -------
    DynamicImage
        The InjectionStart and ImageDecayCorrectionTime of its sidecar are on the clock of its frames.
    """
    given: dict[str, Any] = {}
    if is_json_timing(timing):
        path = Path(str(timing))
        given = read_json(path)
        with about(path):
            frames, order = timing_of(given)
            given = in_bids_words(given, frames.start[0])
    else:
        frames = read_timing(timing, time_unit=time_unit, assume_seconds=False)
        order = np.arange(len(frames))
    n_frames = image.data.shape[-1]
    if len(frames) != n_frames:
        raise InputError(f"the image has {n_frames} frame(s), but --frames gives {len(frames)}")

    sidecar = _on_clock_of(frames, image, given)
    for key in _TRACER_KEYS:
        if key in given and sidecar.setdefault(key, given[key]) != given[key]:
            warn(f"{key} is {given[key]} in {timing}, but the image states {sidecar[key]}, which is used")
    if image.stored_order is not None:
        if is_in_order(order):
            warn("--frames is taken to list the volumes as they are stored, so the sidecar's order is not used")
        order = np.argsort(image.stored_order)[order]
    timed = in_order_of_time(replace(image, sidecar=sidecar, timing_problem=None), frames, order)
    return replace(timed, stored_order=None)


def _on_clock_of(frames: Frames, image: DynamicImage, given: dict[str, Any]) -> dict[str, Any]:
    """The image's sidecar, with the injection and the decay time on the clock of the frames that the user gives."""
    sidecar = dict(image.sidecar)
    own = image.frames
    if own and not np.allclose([own.start, own.duration], [frames.start, frames.duration], atol=_SAME_TIME):
        warn("--frames differs from the image's own timing, and is used in its place")
    own_start = own.start[0] if own else number_in(sidecar, "ScanStart") or 0.0
    own_injection = number_in(sidecar, "InjectionStart") or 0.0
    given_injection = number_in(given, "InjectionStart")
    # The frames are on the image's clock, unless they count from the first frame or from the injection.
    shift = frames.start[0] - own_start
    counts_from_injection = abs(own_injection + shift - (given_injection or 0.0)) < _SAME_TIME
    if abs(shift) > _SAME_TIME and (frames.start[0] == 0 or counts_from_injection):
        sidecar.pop("TimeZero", None)
        for key in ("ScanStart", "InjectionStart", "ImageDecayCorrectionTime"):
            if (time := number_in(sidecar, key)) is not None:
                sidecar[key] = time + float(shift)
    for key in ("TimeZero", "ScanStart", "ImageDecayCorrectionTime"):
        if key in given:
            sidecar.setdefault(key, given[key])
    if "InjectionStart" in given:
        stated = number_in(sidecar, "InjectionStart")
        if stated is not None and given_injection is not None and abs(stated - given_injection) > _SAME_TIME:
            warn(f"InjectionStart is {stated:g} s for the image, but {given_injection:g} s in --frames, which is used")
        sidecar["InjectionStart"] = given["InjectionStart"]
    return sidecar
