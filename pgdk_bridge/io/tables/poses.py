"""The pose of each frame: motion.tsv, a tracker's log, or 4 x 4 matrices."""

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
from .time_columns import time_columns

_TITLES = ("tx [mm]", "ty [mm]", "tz [mm]", "rx [deg]", "ry [deg]", "rz [deg]")
# The factors that give mm and degrees.
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_ANGLES = dict.fromkeys(["deg", "degree", "degrees", "\u00b0"], 1.0)
_ANGLES |= dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)
_TRANSLATION_NAMES = ("t{}", "d{}", "{}", "trans{}", "translation{}", "shift{}")
_ROTATION_NAMES = ("r{}", "rot{}", "rotation{}")
_FORMS = "the columns tx, ty, tz, rx, ry and rz, or a 4 x 4 matrix for each frame, on one line or on four"
_SAME_TIME = 0.01  # s


def read_poses(given: Any, n_frames: int, frames: Frames | None, centre: np.ndarray) -> np.ndarray:
    """The matrices (n_frames, 4, 4) that take a point of the image to where it was in each frame, in mm.

    `given` names a table or a .npy file, or is an array (n_frames, 4, 4) or (n_frames, 6). A table with times needs the
    `frames`, and its poses within a frame are averaged about the image's `centre`, in mm.
    """
    path = existing_file(given) if isinstance(given, str | PathLike) else None
    with about(path or "motion"):
        if path and path.suffix.lower() != ".npy":
            poses = _poses_in_table(read_table(path), frames, centre)
        else:
            poses = _matrices(numbers("the poses", _load_array(path) if path else given, dtype=np.float64))
        if len(poses) != n_frames:
            raise InputError(
                f"there are {len(poses)} pose(s) for {n_frames} frame(s); give one for each, or add a column 'time'"
            )
    return poses


def write_poses(path: Path, poses: np.ndarray, frames: Frames | None, distances: np.ndarray) -> None:
    """Write the table that `read_poses` reads. `distances` tell how far the body has moved in each frame, in mm."""
    columns: dict[str, Any] = {"frame": np.arange(len(poses))}
    if frames is not None:
        columns |= {"frame_start": frames.start, "frame_duration": frames.duration}
    parameters = np.array([rigid_parameters(pose) for pose in poses]).round(9) + 0.0  # no "-0"
    columns |= dict(zip(_TITLES, parameters.T, strict=True)) | {"distance [mm]": distances.round(2)}
    np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", "\t", header="\t".join(columns), comments="")


def _load_array(path: Path) -> np.ndarray:
    try:
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError):
        raise InputError("this is not a NumPy array of numbers") from None


def _poses_in_table(table: Table, frames: Frames | None, centre: np.ndarray) -> np.ndarray:
    """One pose per frame, from rows that are frames or samples in time. Times without a unit are seconds."""
    times = time_columns(table)
    frame_column = table.find("frame")
    poses = _matrices(_pose_values(table, [index for index in times.others if index != frame_column]))
    if "time" in times.columns:
        if frames is None:
            raise InputError("the poses have times, but the image has none; give --frames")
        return _means_over_frames(poses, times.seconds("time"), frames, centre)
    if "start" in times.columns and frames is not None and not _are_starts_of(frames, times.seconds("start")):
        warn(
            f"{table.path}: these poses are for other frames than the scan's, so they are matched by their start times"
        )
        return _means_over_frames(poses, times.seconds("start"), frames, centre)
    return poses if frame_column is None else _in_order(poses, table.column(frame_column))


def _pose_values(table: Table, candidates: list[int]) -> np.ndarray:
    """The six titled parameters in mm and degrees, or else the `candidates` columns: shape (n_rows, n_values)."""
    named = [_parameter(table, axis, _TRANSLATION_NAMES, _LENGTHS) for axis in "xyz"]
    named += [_parameter(table, axis, _ROTATION_NAMES, _ANGLES) for axis in "xyz"]
    if any(column is not None for column in named):
        missing = [title[:2] for title, column in zip(_TITLES, named, strict=True) if column is None]
        if missing and missing != ["tz", "rx", "ry"]:  # a plane needs only the other three
            raise InputError(f"it has no column {', '.join(missing)}; poses need {_FORMS}")
        return np.column_stack([np.zeros(len(table.rows)) if column is None else column for column in named])
    if len(candidates) not in (4, 6, 12, 16) or (table.titles and len(candidates) == 6):
        raise InputError(f"poses need {_FORMS}, found {', '.join(map(table.name, candidates))[:200]}")
    return table.matrix(candidates, below_1000=True)


def _parameter(table: Table, axis: str, names: tuple[str, ...], units: dict[str, float]) -> np.ndarray | None:
    """The translation or rotation for this axis, in the unit whose factor is 1; None if no column has its name."""
    glued_units = {simplified(name.format(axis) + unit): unit for unit in (*units, "") for name in names}  # as in txmm
    index = table.find(*glued_units, units=units)
    if index is None:
        return None
    name, unit = table.name_and_unit(index, units)
    unit = unit or glued_units[simplified(name)]
    if not unit and name.lower().startswith("rot"):  # programs that use this name mostly mean radians
        raise InputError(f"the column {name} needs its unit, as in '{name} [rad]' or '{name} [deg]'")
    if unit and unit not in units:
        raise InputError(f"the unit of {name} must be one of {', '.join(units)}, found {unit!r}")
    return table.column(index, below_1000=True) * units.get(unit, 1)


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
                raise InputError("the matrix mirrors the image, but it may only rotate and translate")
        # Rounded entries are not quite orthogonal.
        poses[number] = matrix if value.ndim == 1 else rigid_matrix(rigid_parameters(matrix))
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
    """The time-weighted mean pose of each frame. A pose holds until the next sample (zero-order hold)."""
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
