"""Counts and corrections as stacks of sinograms, for `pgdk convert`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...core.bids_keys import timing_keys
from ...core.errors import InputError
from ...core.frames import Frames
from ...io.images.sinogram_stack import SinogramStack
from ...io.tables.timing import read_timing
from ..cylindrical.geometry import Layout
from .assumptions import Assumptions
from .facts import scan_facts
from .files import open_file
from .image import ImageFile
from .list_mode import ListModeFile
from .options import InveonOptions
from .sinogram import SinogramFile

_LIST_MODE_SPAN = 3


def sinogram_stack(path: Path, options: InveonOptions) -> SinogramStack:
    """The sinograms of list mode, of a sinogram file or of a correction. Counts come as prompts less delays."""
    assume = Assumptions.of(options.assume)
    file = open_file(path, assume)
    if isinstance(file, ImageFile):
        raise InputError(f"{path}: this is an image, so it has no sinograms")
    acquisition, labels = scan_facts(file.header, assume)
    facts = labels | acquisition.to_bids()
    if isinstance(file, ListModeFile):
        return _of_list_mode(file, options, facts)
    return _of_sinograms(file, options, facts)


def _of_list_mode(file: ListModeFile, options: InveonOptions, facts: dict[str, Any]) -> SinogramStack:
    asked = None if options.frames is None else read_timing(options.frames, from_scan_start=True)
    frames = file.recorded(asked, file.totals())
    layout = file.layout().with_span(None if options.rebin else _LIST_MODE_SPAN)
    return _stack(_histograms(file, frames, layout), "trues", layout, frames, facts)


def _of_sinograms(file: SinogramFile, options: InveonOptions, facts: dict[str, Any]) -> SinogramStack:
    kind = file.header.kind
    allowed = ("assume", "rebin") if kind == "sinogram" else ("assume",)
    options.refuse_others(file.header.data_path, f"a file of {kind}", *allowed)
    layout = file.layout
    if options.rebin and layout.is_3d:
        layout = layout.with_span(None)
    content = kind
    if kind == "sinogram":
        content = "prompts" if file.contents[0].keys() == {"prompts"} else "trues"
    frames = file.frames if file.has_timing else None
    return _stack(_stored_frames(file, layout), content, layout, frames, facts)


def _stack(
    values: Iterable[np.ndarray], content: str, layout: Layout, frames: Frames | None, facts: dict[str, Any]
) -> SinogramStack:
    sidecar = dict(facts)
    if frames is not None:
        sidecar |= timing_keys(frames)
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
