"""A dynamic image that was saved as one file per frame."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from .image import DynamicImage, is_nifti, timing_keys
from .timing import frames_from_sidecar


def frame_files(paths: Sequence[Path]) -> list[Path]:
    """The files, or the NIfTI files of one folder, by the numbers in their names: frame2 comes before frame10."""
    if len(paths) == 1 and paths[0].is_dir():
        folder = paths[0]
        paths = sorted(path for path in folder.iterdir() if is_nifti(path) and not path.name.startswith("."))
        if not paths:
            raise InputError(f"{folder}: this folder holds no NIfTI file")
    patterns = {re.sub(r"\d+", "#", str(path)) for path in paths}
    if len(patterns) > 1:  # no numbering to go by, so the order is the user's
        return list(paths)
    return sorted(paths, key=lambda path: [int(number) for number in re.findall(r"\d+", str(path))])


def read_series(paths: Sequence[Path], read: Callable[[Path], DynamicImage]) -> DynamicImage:
    images = [read(path) for path in paths]
    first = images[0]
    if len(images) == 1:
        return first
    for path, image in zip(paths, images, strict=True):
        if image.data.shape[-1] != 1:
            raise InputError(f"{path}: of several files each must be one frame, but this has {image.data.shape[-1]}")
        if image.data.shape != first.data.shape or not np.allclose(image.affine, first.affine, atol=1e-3):
            raise InputError(f"{path}: its shape {image.data.shape[:3]} or its affine differs from that of {paths[0]}")
        if image.sidecar.get("Units") != first.sidecar.get("Units"):
            raise InputError(f"{path}: its Units differ from those of {paths[0]}")
    sidecar = {key: value for key, value in first.sidecar.items() if all(i.sidecar.get(key) == value for i in images)}
    sidecar = {key: value for key, value in sidecar.items() if key not in ("FrameTimesStart", "FrameDuration")}
    frames, timings = None, [timing_keys(image.frames) for image in images if image.frames]
    if len(timings) == len(images):
        frames = frames_from_sidecar({key: [timing[key][0] for timing in timings] for key in timings[0]})
    return DynamicImage(np.concatenate([image.data for image in images], -1), first.affine, frames, sidecar)
