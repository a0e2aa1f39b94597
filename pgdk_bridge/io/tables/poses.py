"""The pose of each frame: motion.tsv, a tracker's log, or 4 x 4 matrices."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import numbers
from ...core.errors import InputError, warn
from ...core.files import about, existing_file
from ...core.frames import Frames
from ...core.rigid import mean_pose, rigid_matrix, rigid_parameters
from .table import Table, read_table, simplified

_TITLES = ("tx [mm]", "ty [mm]", "tz [mm]", "rx [deg]", "ry [deg]", "rz [deg]")
# The factors that give mm, degrees and seconds.
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_ANGLES = dict.fromkeys(["deg", "degree", "degrees", "\u00b0"], 1.0)
_ANGLES |= dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)
_TIMES = dict.fromkeys(["s", "sec", "seconds"], 1.0) | dict.fromkeys(["min", "minutes"], 60.0) | {"ms": 0.001}
_SHIFT_NAMES = ("t{}", "d{}", "{}", "trans{}", "translation{}", "shift{}")
_TURN_NAMES = ("r{}", "rot{}", "rotation{}")
_FORMS = "the columns tx, ty, tz, rx, ry and rz, or a 4 x 4 matrix for each frame, on one line or on four"
_SAME_TIME = 0.01  # s


def read_poses(given: Any, n_frames: int, frames: Frames | None, centre: np.ndarray) -> np.ndarray:
    """The matrices (n_frames, 4, 4) that take a point of the image to where it was in each frame, in mm.

    Parameters
    ----------
    given
        The name of a table or of a .npy file, or an array of shape (n_frames, 4, 4) or (n_frames, 6).
    n_frames
        The number of frames.
    frames
        Their timing, if it is known. A table with a column of times needs it.
    centre
        The image's centre in mm, about which the poses within a frame are averaged.
    """
    if not isinstance(given, str | PathLike):
        with about("motion"):
            return _for_each_frame(_matrices(numbers("the poses", given, dtype=np.float64)), n_frames)
    path = existing_file(given)
    if path.suffix.lower() == ".npy":
        with about(path):
            return _for_each_frame(_matrices(numbers("the poses", _load_array(path), dtype=np.float64)), n_frames)
    table = read_table(path)
    times = _titled_column(table, ("time", "t"), _TIMES)
    starts = _titled_column(table, ("framestart", "start"), _TIMES)
    numbering = table.find("frame")
    values = _pose_columns(table)
    order = None if numbering is None else table.column(numbering)
    with about(path):
        poses = _matrices(values)
        if times is None and starts is not None and frames is not None and not _are_starts_of(frames, starts):
            warn(f"{path}: these poses are for other frames than the scan's, so they are matched by their start times")
            times = starts
        if times is None:
            return _for_each_frame(poses if order is None else _in_order(poses, order), n_frames)
        if frames is None:
            raise InputError("the poses have times, but the image has none; give --frames")
        return _means_over_frames(poses, times, frames, centre)


def write_poses(path: Path, poses: np.ndarray, frames: Frames | None, distances: np.ndarray) -> None:
    """Write the table that `read_poses` reads. `distances` tell how far the body has moved in each frame, in mm."""
    columns: dict[str, Any] = {"frame": np.arange(len(poses))}
    if frames is not None:
        columns |= {"frame_start": frames.start, "frame_duration": frames.duration}
    parameters = np.array([rigid_parameters(pose) for pose in poses]).round(9) + 0.0  # no "-0"
    columns |= dict(zip(_TITLES, parameters.T, strict=True)) | {"distance [mm]": distances.round(2)}
    rows = ("\t".join(f"{value:.12g}" for value in row) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join(["\t".join(columns), *rows]) + "\n", encoding="utf-8")


def _load_array(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError):
        raise InputError("this is not a NumPy array of numbers") from None


def _pose_columns(table: Table) -> np.ndarray:
    """The numbers that make the poses, with a row for each of the table's."""
    named = [_titled_column(table, [name.format(axis) for name in _SHIFT_NAMES], _LENGTHS) for axis in "xyz"]
    named += [_titled_column(table, [name.format(axis) for name in _TURN_NAMES], _ANGLES) for axis in "xyz"]
    if any(column is not None for column in named):
        missing = [title[:2] for title, column in zip(_TITLES, named, strict=True) if column is None]
        if missing and missing != ["tz", "rx", "ry"]:  # a plane needs only the other three
            raise InputError(f"{table.path}: it has no column {', '.join(missing)}; poses need {_FORMS}")
        return np.column_stack([np.zeros(len(table.rows)) if column is None else column for column in named])
    timing = r"frame|(frame)?(start|duration|end)|(time|t)(m?s|sec|seconds|min|minutes)?"
    used = [index for index in range(table.width) if not re.fullmatch(timing, simplified(table.name(index)))]
    if len(used) not in (4, 6, 12, 16) or (table.titles and len(used) == 6):
        raise InputError(f"{table.path}: poses need {_FORMS}, found {', '.join(map(table.name, used))[:200]}")
    return np.column_stack([table.column(index) for index in used])


def _titled_column(table: Table, names: Any, units: dict[str, float]) -> np.ndarray | None:
    """The column with one of these names, in the unit whose factor is 1. Its own may be in brackets, or a suffix."""
    spellings = dict.fromkeys(names) | {name + unit: unit for name in names for unit in units if unit.isalpha()}
    index = table.find(*spellings)
    if index is None:
        return None
    name = table.name(index)
    unit = table.unit(index) or spellings[simplified(name)]
    if unit is None and simplified(name).startswith("rot"):  # programs that use this name mostly mean radians
        raise InputError(f"{table.path}: the column {name} needs its unit, as in '{name} [rad]' or '{name} [deg]'")
    if unit is not None and unit.lower() not in units:
        raise InputError(f"{table.path}: the unit of {name} must be one of {', '.join(units)}, found {unit!r}")
    return table.column(index) * (1 if unit is None else units[unit.lower()])


def _matrices(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2 and values.shape[1] in (12, 16):
        values = values.reshape(len(values), -1, 4)
    elif values.ndim == 2 and values.shape[1] == 4 and len(values) % 4 == 0:
        values = values.reshape(-1, 4, 4)
    if values.shape[1:] not in ((6,), (3, 4), (4, 4)) or not len(values):
        raise InputError(f"poses need a 4 x 4 matrix or 6 numbers for each frame, found shape {values.shape}")
    poses = np.empty((len(values), 4, 4))
    for number, value in enumerate(values):
        with about(f"pose {number}"):
            matrix = rigid_matrix(value)
            if np.linalg.det(matrix) < 0:
                raise InputError("the matrix mirrors the image, but it may only turn and shift")
        # Few digits leave a matrix a little out of true.
        poses[number] = matrix if value.ndim == 1 else rigid_matrix(rigid_parameters(matrix))
    return poses


def _for_each_frame(poses: np.ndarray, n_frames: int) -> np.ndarray:
    if len(poses) != n_frames:
        raise InputError(
            f"there are {len(poses)} pose(s) for {n_frames} frame(s); give one for each, or add a column 'time'"
        )
    return poses


def _in_order(poses: np.ndarray, order: np.ndarray) -> np.ndarray:
    if len(order) == 4 * len(poses):
        order = order[::4]
    if order.min() not in (0, 1) or (np.diff(np.sort(order)) != 1).any():
        raise InputError("the column frame must number every frame once, from 0 or from 1")
    return poses[np.argsort(order)]


def _are_starts_of(frames: Frames, starts: np.ndarray) -> bool:
    starts = np.unique(starts)
    return len(starts) == len(frames) and np.allclose(starts, frames.start, rtol=0, atol=_SAME_TIME)


def _means_over_frames(poses: np.ndarray, times: np.ndarray, frames: Frames, centre: np.ndarray) -> np.ndarray:
    """Each pose holds from its time until the next one's."""
    if len(times) != len(poses):
        raise InputError("with a column of times, each pose must be on one line")
    if (np.diff(times) < 0).any():
        raise InputError(f"the times must rise, but they fall after {times[np.argmax(np.diff(times) < 0)]:g} s")
    if times[0] >= frames.end[0]:
        raise InputError(
            f"the poses begin at {times[0]:g} s, after the first frame has ended ({frames.end[0]:g} s); "
            "their times must be seconds on the clock of the frames"
        )
    longest_gap = np.diff(times).max(initial=0)
    if times[-1] + 2 * longest_gap < frames.start[-1]:
        warn(f"the poses for motion end at {times[-1]:g} s, and the last is taken to hold until {frames.end[-1]:g} s")
    edges = np.append(times, np.inf)
    means = []
    for start, end in zip(frames.start, frames.end, strict=True):
        seconds = np.diff(np.clip(edges, start, end))
        means.append(mean_pose(poses[seconds > 0], seconds[seconds > 0], centre))
    return np.array(means)
