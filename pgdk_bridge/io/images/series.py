"""A dynamic image that was saved as one file per frame, or per run of an interrupted scan."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.bids_keys import timing_keys
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.units import unit_name
from ..image import DynamicImage, is_nifti, with_facts
from ..sidecars.sidecar_timing import PER_FRAME_KEYS
from .runs import Images, joined_history, on_one_clock, timed_by_clock, with_one_decay_time


def read_series(
    paths: Sequence[Path], read: Callable[[Path], DynamicImage], *, half_life: float | None = None
) -> DynamicImage:
    """One image from one file, from one file per frame or per run, or from the folder of those.

    Files are put in the order of their times if each has some, and otherwise of the numbers in their names. Times and
    decay correction are brought to those of the first. The user's `half_life`, in seconds, overrules the files'.
    """
    if len(paths) == 1 and paths[0].is_dir():
        paths = _files_in(paths[0])
    if len(paths) == 1:
        return read(paths[0])
    if twice := [path for path, times in Counter(path.resolve() for path in paths).items() if times > 1]:
        raise InputError(f"{twice[0]}: this file is given twice")
    images: dict[Path, DynamicImage] = {}
    for path in paths:
        images[path] = read(path)
        with about(path):
            _check_frame(images[path], images[paths[0]], paths[0])
    ordered = _in_order(timed_by_clock(images))
    joined = _joined(with_one_decay_time(ordered, half_life=half_life))
    first = next(iter(ordered.values()))
    return replace(joined, space=first.space, forms=first.forms)


def files_among(values: Iterable[object]) -> list[Path]:
    """Those values of options that name a file."""
    files = []
    for value in values:
        with suppress(OSError):  # a spec can be too long for a file name
            if isinstance(value, str | Path) and Path(value).is_file():
                files.append(Path(value))
    return files


def _in_order(images: Images) -> Images:
    """By time and on one clock. Single frames without usable times go by name, but runs are refused."""
    has_runs = any(image.data.shape[-1] > 1 for image in images.values())
    frames = {path: image.frames for path, image in images.items() if image.frames}
    untimed = [path for path in images if path not in frames]
    if untimed and has_runs:
        cause = images[untimed[0]].timing_problem or f"{untimed[0]} has no frame times"
        raise InputError(f"{cause}. Of several files each must be one frame, or a run with its timing")
    if not untimed:
        on_clock = on_one_clock(images, frames, are_runs=has_runs)
        if len({image.frames.start[0] for image in on_clock.values() if image.frames}) == len(images):
            return on_clock
    return {path: images[path] for path in _by_name(list(images))}


def _files_in(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.iterdir() if is_nifti(path) and not path.name.startswith("."))
    if not paths:
        raise InputError(f"{folder}: this folder holds no NIfTI file")
    # A mask or a mean image that lies among the frames must not become one of them.
    if len(paths) > 1 and _frame_numbers(paths) is None:
        usual = Counter(map(_pattern, paths)).most_common(1)[0][0]
        odd = next((path for path in paths if _pattern(path) != usual), paths[-1])
        raise InputError(
            f"{folder}: its NIfTI files are not one numbered series (see {odd.name}); name the frames' files, in order"
        )
    return paths


def _pattern(path: Path) -> str:
    return re.sub(r"\d+", "#", str(path)).lower()


def _frame_numbers(paths: Sequence[Path]) -> list[int] | None:
    """The first number in which the names differ, if they differ in numbers only and this one never repeats."""
    if len(set(map(_pattern, paths))) > 1:
        return None
    numbers_in_names = [[int(digits) for digits in re.findall(r"\d+", str(path))] for path in paths]
    for numbers in zip(*numbers_in_names, strict=False):
        if len(set(numbers)) > 1:
            return list(numbers) if len(set(numbers)) == len(paths) else None
    return None


def _by_name(paths: Sequence[Path]) -> list[Path]:
    numbers = _frame_numbers(paths)
    if numbers is None:
        if any(re.search(r"\d", path.name) for path in paths):
            warn(f"the names are not one numbered series, so all {len(paths)} files are frames in the order given")
        return list(paths)
    ordered = sorted(numbers)
    steps = np.diff(ordered)
    if np.median(steps) < 2 <= steps.max():
        warn(f"the files' numbers skip {ordered[int(np.argmax(steps > 1))] + 1}; is a frame missing?")
    return [path for _, path in sorted(zip(numbers, paths, strict=True))]


def _check_frame(image: DynamicImage, first: DynamicImage, first_path: Path) -> None:
    if image.data.shape[:3] != first.data.shape[:3]:
        raise InputError(f"its shape is {image.data.shape[:3]}, but {first_path} has {first.data.shape[:3]}")
    if not np.allclose(image.affine, first.affine, atol=1e-3):
        raise InputError(f"its affine differs from that of {first_path}; resample the frames to one grid")
    if (image.acquisition.slice_delays is None) != (first.acquisition.slice_delays is None):
        raise InputError(f"of this image and {first_path}, only one is a pass over several bed positions")
    units, first_units = image.acquisition.unit, first.acquisition.unit
    if units and first_units and unit_name(units) != unit_name(first_units):
        raise InputError(f"its Units are {units!r}, but {first_path} has {first_units!r}")


def _joined(images: Images) -> DynamicImage:
    data = np.concatenate([image.data for image in images.values()], -1)
    affine = next(iter(images.values())).affine
    sidecar = _joined_sidecars(list(images.values()))
    joined = with_facts(data, affine, sidecar, source="the frames' sidecars")
    units = [image.acquisition.unit for image in images.values()]  # one unit, perhaps in several spellings
    joined = joined.with_acquisition(unit=units[0] if all(units) else None, **joined_history(images))
    untimed = [path for path, image in images.items() if not image.frames]
    if joined.frames or joined.timing_problem or len(untimed) == len(images):
        return joined
    problem = f"{untimed[0]} has no frame times"
    warn(f"the frames' sidecars: {problem}. The image is read without timing")
    return replace(joined, timing_problem=problem)


def _joined_sidecars(images: Sequence[DynamicImage]) -> dict[str, Any]:
    """What all of them agree on, and their values per frame as lists."""
    sidecars = [image.sidecar | (timing_keys(image.frames) if image.frames else {}) for image in images]
    if any("ClippedAt" in sidecar for sidecar in sidecars):
        for sidecar, image in zip(sidecars, images, strict=True):
            sidecar.setdefault("ClippedAt", [None] * image.data.shape[-1])
    joined: dict[str, Any] = {}
    for key, first in sidecars[0].items():
        values = [sidecar.get(key) for sidecar in sidecars]
        if key in PER_FRAME_KEYS:
            lists = [value if isinstance(value, list) else [value] for value in values]
            if None not in values and [len(each) for each in lists] == [image.data.shape[-1] for image in images]:
                joined[key] = [value for each in lists for value in each]
        elif all(value == first for value in values):
            joined[key] = first
    return joined
