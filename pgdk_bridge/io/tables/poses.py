"""The pose of each frame: motion.tsv, a tracker's log, 4 x 4 matrices, or another program's file."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.checks import numbers
from ...core.errors import InputError, warn
from ...core.files import about, existing_file
from ...core.frames import Frames
from ...core.grid import Grid, middle_of
from ...core.rigid import mean_pose, rigid_matrix, rigid_parameters
from ..image import DynamicImage
from ..text import read_text
from .foreign_matrices import Space
from .foreign_motion import poses_in_foreign_table, poses_in_matrix_files
from .table import Table, parse_table, simplified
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
_LARGEST_LOG_BYTES = 128 * 2**20


def read_poses(
    given: Any, n_frames: int, frames: Frames | None, grid: Grid, image: DynamicImage | None = None
) -> np.ndarray:
    """The matrices (n_frames, 4, 4) that take a point of the image to where it was in each frame, in mm.

    `given` names a file or a folder, or is an array (n_frames, 4, 4) or (n_frames, 6). A table with times needs the
    `frames`. FSL's and PETPrep's angles turn about the centre of gravity of the `image`, which raw data do not have.
    """
    path = Path(given) if isinstance(given, str | PathLike) else None
    with about(path or "motion"):
        if path and path.suffix.lower() != ".npy":
            poses = _poses_in_file(path, frames, grid, image)
        else:
            values = _load_array(existing_file(path)) if path else given
            poses = _matrices(numbers("the poses", values, dtype=np.float64))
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


def _poses_in_file(path: Path, frames: Frames | None, grid: Grid, image: DynamicImage | None) -> np.ndarray:
    space = Space.of(image or grid)
    foreign = poses_in_matrix_files(path if path.is_dir() else existing_file(path), space)
    if foreign is None:
        table = parse_table(read_text(path, max_bytes=_LARGEST_LOG_BYTES), path)
        foreign = poses_in_foreign_table(table, space, image.data if image else None)
        if foreign is None:
            return _poses_in_table(table, frames, middle_of(grid))
    return _matrices(numbers("the poses", foreign, dtype=np.float64))


def _poses_in_table(table: Table, frames: Frames | None, centre: np.ndarray) -> np.ndarray:
    """One pose per frame, from rows that are frames or samples in time. Times without a unit are seconds."""
    times = time_columns(table)
    frame_column = table.find("frame")
    is_log = "time" in times.columns
    values = _pose_values(table, [index for index in times.others if index != frame_column], missing=is_log)
    if is_log:
        if frames is None:
            raise InputError("the poses have times, but the image has none; give --frames")
        seconds = table.column(times.columns["time"], missing=True) * times.scales["time"]
        is_whole = _whole_samples(table, np.column_stack([seconds, values]))
        return _means_over_frames(_matrices(values[is_whole]), seconds[is_whole], frames, centre)
    poses = _matrices(values)
    if "start" in times.columns and frames is not None and not _are_starts_of(frames, times.seconds("start")):
        warn(
            f"{table.path}: these poses are for other frames than the scan's, so they are matched by their start times"
        )
        return _means_over_frames(poses, times.seconds("start"), frames, centre)
    return poses if frame_column is None else _in_order(poses, table.column(frame_column))


def _whole_samples(table: Table, values: np.ndarray) -> np.ndarray:
    """Which rows of a log have every value. A tracker leaves cells empty while it does not see its marker."""
    is_whole = ~np.isnan(values).any(axis=1)
    if not is_whole.any():
        raise InputError("no row has a time and a whole pose")
    if not is_whole.all():
        warn(
            f"{table.path}: {np.count_nonzero(~is_whole)} of {len(values)} samples lack a value, the first in line "
            f"{table.rows[is_whole.argmin()].line}; the pose before them is held"
        )
    return is_whole


def _pose_values(table: Table, candidates: list[int], *, missing: bool) -> np.ndarray:
    """The six titled parameters in mm and degrees, or else the `candidates` columns: shape (n_rows, n_values)."""
    named = [_parameter(table, axis, _TRANSLATION_NAMES, _LENGTHS, missing) for axis in "xyz"]
    named += [_parameter(table, axis, _ROTATION_NAMES, _ANGLES, missing) for axis in "xyz"]
    if any(column is not None for column in named):
        absent = [title[:2] for title, column in zip(_TITLES, named, strict=True) if column is None]
        if absent and absent != ["tz", "rx", "ry"]:  # a plane needs only the other three
            raise InputError(f"it has no column {', '.join(absent)}; poses need {_FORMS}")
        return np.column_stack([np.zeros(len(table.rows)) if column is None else column for column in named])
    if len(candidates) not in (4, 6, 12, 16) or (table.titles and len(candidates) == 6):
        raise InputError(f"poses need {_FORMS}, found {', '.join(map(table.name, candidates))[:200]}")
    return table.matrix(candidates, missing=missing, below_1000=True)


def _parameter(
    table: Table, axis: str, names: tuple[str, ...], units: dict[str, float], missing: bool
) -> np.ndarray | None:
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
    return table.column(index, missing=missing, below_1000=True) * units.get(unit, 1)


def _matrices(values: np.ndarray) -> np.ndarray:
    if values.ndim == 2 and values.shape[1] in (12, 16):
        values = values.reshape(len(values), -1, 4)
    elif values.ndim == 2 and values.shape[1] == 4 and len(values) % 4 == 0:
        values = values.reshape(-1, 4, 4)
    if values.shape[1:] not in ((6,), (3, 4), (4, 4)) or not len(values):
        raise InputError(f"poses need a 4 x 4 matrix or 6 numbers for each frame, found shape {values.shape}")
    poses = np.tile(np.eye(4), (len(values), 1, 1))
    if values.ndim == 2:
        poses[:, :3, :3] = Rotation.from_euler("xyz", values[:, 3:], degrees=True).as_matrix()
        poses[:, :3, 3] = values[:, :3]
        return poses
    poses[:, : values.shape[1]] = values
    rotations = poses[:, :3, :3]
    is_doubtful = np.abs(rotations @ rotations.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2)) > 1e-3
    is_doubtful |= (poses[:, 3] != [0, 0, 0, 1]).any(axis=1) | (np.linalg.det(rotations) < 0)
    for number in np.flatnonzero(is_doubtful):
        with about(f"pose {number}"):
            if np.linalg.det(rigid_matrix(poses[number])) < 0:
                raise InputError("the matrix mirrors the image, but it may only rotate and translate")
    # Rounded entries are not quite orthogonal.
    poses[:, :3, :3] = Rotation.from_matrix(np.array(rotations)).as_matrix()
    poses[:, 3] = 0, 0, 0, 1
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
