"""Counts and corrections as stacks of sinograms, for `pgdk convert`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...core.bids_keys import timing_keys
from ...core.errors import InputError
from ...core.frames import Frames
from ...io.images.sinogram_stack import SinogramStack
from ...io.options import refuse_options
from ...io.tables.timing import read_timing
from ..cylindrical.geometry import Layout
from .facts import scan_facts
from .files import open_file
from .image import ImageFile
from .list_mode import ListModeFile
from .options import Assumptions, InveonOptions
from .sinogram import SinogramFile

_LIST_MODE_SPAN = 3


def sinogram_stack(path: Path, options: InveonOptions) -> SinogramStack:
    """The sinograms of list mode, of a sinogram file or of a correction. Counts come as prompts less delays."""
    assume = Assumptions.of(options.assume)
    file = open_file(path, assume)
    if isinstance(file, ImageFile):
        raise InputError(f"{path}: this is an image, so it has no sinograms")
    acquisition, labels = scan_facts(file.header, assume)
    kind = file.header.kind
    frames: Frames | None
    if isinstance(file, ListModeFile):
        frames = file.recorded(None if options.frames is None else read_timing(options.frames, from_scan_start=True))
        layout = file.layout.with_span(None if options.rebin else _LIST_MODE_SPAN)
        values, content = _histograms(file, frames, layout), "trues"
    else:
        allowed = ("assume", "rebin") if kind == "sinogram" else ("assume",)
        refuse_options(file.header.data_path, f"a file of {kind}", options.given(), allowed=allowed)
        frames = file.frames if file.has_timing else None
        layout = file.layout.with_span(None) if options.rebin and file.layout.is_3d else file.layout
        values, content = _stored_frames(file, layout), kind
        if kind == "sinogram":
            content = "prompts" if file.contents[0].keys() == {"prompts"} else "trues"
    sidecar = labels | acquisition.to_bids() | (timing_keys(frames) if frames else {})
    sidecar |= {
        "Content": content,
        "Axes": ["radial bin", "view", "plane", "frame"],
        "Binning": str(layout),
        "SegmentPlanes": [segment.stop - segment.start for segment in layout.segments],
    }
    n_frames = 1 if frames is None else len(frames)
    return SinogramStack((n_frames, layout.n_planes, layout.n_views, layout.n_radial), values, sidecar)


def _histograms(file: ListModeFile, frames: Frames, layout: Layout) -> Iterator[np.ndarray]:
    for prompts, delays in file.framed(frames, layout):
        trues = np.zeros((layout.n_planes, layout.n_lines), np.float32)
        trues[layout.indices(prompts.keys)] = prompts.counts
        trues[layout.indices(delays.keys)] -= delays.counts
        yield trues


def _stored_frames(file: SinogramFile, layout: Layout) -> Iterator[np.ndarray]:
    for frame, content in enumerate(file.contents):
        values = file.read(frame)
        if {"prompts", "delays"} <= content.keys():
            values -= file.read(frame, "delays")
        if layout != file.layout:
            rebinned = np.zeros((layout.n_planes, *values.shape[1:]), np.float32)
            for segment in file.layout.segments:
                rebinned[file.layout.ring_sum[segment]] += values[segment]
            values = rebinned
        yield values
