"""An image with the timing that the user gives in place of its own."""

from dataclasses import replace

import numpy as np

from ...core.acquisition import Acquisition
from ...core.bids_keys import KEYS
from ...core.errors import InputError, warn
from ...core.files import PathName, about
from ...core.frames import Frames
from ..image import DynamicImage, in_order_of_time, shifted
from ..tables.timing import is_json_timing, json_timing, read_timing
from .converters import is_corrected_to_unnamed_start
from .sidecar_timing import is_in_order

_SAME_TIME = 0.05  # s
_OF_TRACER = ("unit", "nuclide", "half_life", "is_decay_corrected")
_OF_CLOCK = ("time_zero", "scan_start", "decay_time")


def with_timing(image: DynamicImage, timing: PathName | Frames, *, time_unit: str | None = None) -> DynamicImage:
    """The image with the timing of --frames, which overrules its own.

    `timing` and `time_unit` are as for `read_timing`. A JSON file also brings its injection and decay keys. The
    result's injection and decay times are on the clock of its new frames.
    """
    if is_json_timing(timing):
        frames, order, sidecar = json_timing(timing)
        given = Acquisition.from_bids(sidecar)
        with about(timing):
            given.check_readable("injection_time", "decay_time")
    else:
        frames = read_timing(timing, time_unit=time_unit, assume_seconds=False)
        order, given = np.arange(len(frames)), Acquisition()
    n_frames = image.data.shape[-1]
    if len(frames) != n_frames:
        raise InputError(f"the image has {n_frames} frame(s), but --frames gives {len(frames)}")

    image = shifted(image, _shift_to(frames, image, given))
    own = image.acquisition.filled_with(**{name: getattr(given, name) for name in (*_OF_TRACER, *_OF_CLOCK)})
    for name in _OF_TRACER:
        if (fact := getattr(given, name)) not in (None, getattr(own, name)):
            warn(f"{KEYS[name].name} is {fact} in {timing}, but the image states {getattr(own, name)}, which is used")
    if given.injection_time is not None:
        own = own.with_injection(given.injection_time, "--frames")
    if image.stored_order is not None:
        if is_in_order(order):
            warn("--frames is taken to list the volumes as they are stored, so the sidecar's order is not used")
        order = np.argsort(image.stored_order)[order]
    timed = in_order_of_time(image.with_acquisition(own), frames, order)
    return replace(timed, timing_problem=None, stored_order=None)


def _shift_to(frames: Frames, image: DynamicImage, given: Acquisition) -> float:
    """The seconds from the image's clock to that of the user's frames.

    That is 0, unless the frames count from the first of them or from the injection. An image that does not know its
    injection has only its own start to go by, so its decay time keeps its place relative to the first frame.
    """
    own = image.acquisition
    if own.frames and not np.allclose(
        [own.frames.start, own.frames.duration], [frames.start, frames.duration], atol=_SAME_TIME
    ):
        warn("--frames differs from the image's own timing, and is used in its place")
    shift = frames.start[0] - (own.frames.start[0] if own.frames else own.scan_start or 0.0)
    counts_from_injection = abs((own.injection_time or 0.0) + shift - (given.injection_time or 0.0)) < _SAME_TIME
    has_only_start = own.injection_time is None and (own.frames or is_corrected_to_unnamed_start(image.sidecar))
    is_other_clock = frames.start[0] == 0 or counts_from_injection or has_only_start
    return shift if abs(shift) > _SAME_TIME and is_other_clock else 0.0
