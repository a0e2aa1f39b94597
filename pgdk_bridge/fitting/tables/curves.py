"""Tables of time-activity curves."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import PathName, about
from ...core.frames import Frames
from ...core.units import SECONDS_PER, bq_per_ml, unit_name
from ...io.tables.cells import is_zero_or_missing
from ...io.tables.table import Row, Table, parse_table, simplified
from ...io.tables.time_columns import TimeColumns, time_columns
from ...io.text import read_text
from ...kinetics.suv import UNITS_OF_SUV
from .blood_titles import is_more_than_a_curve
from .long_format import one_column_per_region

_NOT_CURVES = frozenset(["frame", "frames", "frameno", "framenumber", "frameindex", "index", "no", "n", "id", ""])
_NOT_CURVES |= {"subject", "session", "run", "date", "weight", "weights"}
_NOT_CURVES |= {"sub", "ses", "subjname", "petno", "bodyweight", "injectedradioactivity", "injrad"}
_STATISTICS = "unc|uncertainty|sd|std|stdv|stdev|stddev|se|sem|err|error|var|variance|vol|volume|voxels|fitted"
_STATISTICS += "|nvox|nvoxels|count|cv|cov|max|median|weight|weights"
_STATISTIC_OF_REGION = re.compile(
    rf"(?P<before>.+?)[ _.-]*[ _.(\[-](?:{_STATISTICS})[)\]]?|(?:{_STATISTICS})[ _.-]+(?P<after>.+)", re.IGNORECASE
)
_STATISTIC_ALONE = frozenset(["unc", "uncertainty", "sd", "std", "stdv", "stdev", "stddev", "sem", "variance"])


@dataclass(frozen=True)
class CurveTable:
    """Time-activity curves: `values` (n_curves, n_frames), with NaN for missing cells, in `unit` if that is stated.

    `table` has all columns, with a row per frame. `left_out` titles those of numbers that are neither times nor curves.
    """

    names: tuple[str, ...]
    values: np.ndarray
    frames: Frames
    unit: str | None
    table: Table
    left_out: tuple[str, ...] = ()


def read_curves(path: PathName, *, frames: Frames | None = None, time_unit: str | None = None) -> CurveTable:
    """Read a TSV, CSV, PMOD .tac or Turku .dft table with a row per frame, or one with a row per region and frame.

    A table with one time per row needs `frames`, and its own times must agree with them. `time_unit` is for a table
    that states none. All curves are converted to the first unit of activity that the file states.
    """
    table, unit = read_activity_table(path)
    with about(path):
        if not table.titles and table.width == 1:  # as PetSurfer's km.ref.tac.dat
            table = replace(table, titles=(Path(path).stem,))
        if not table.titles:
            raise InputError("the columns need titles, such as start[s], end[s] and the names of the regions")
        times = time_columns(one_column_per_region(table), unit=time_unit)
        columns = _curve_columns(times)
        table = _without_padding(times, columns, frames)
        units = {index: table.activity_unit(index) for index in columns}
        unit = unit or next(filter(None, units.values()), None)
        factors = {index: unit_factor(own, unit) if own and unit else 1 for index, own in units.items()}
        values = np.array([table.column(index, missing=True) * factor for index, factor in factors.items()])
        names = tuple(map(table.curve_name, columns))
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(f"duplicate column {repeated[0]!r}; give each its own name")
        left_out = [table.titles[index] for index in times.others if index not in columns and not table.is_text(index)]
        frames = _frames(replace(times, table=table), frames)
        return CurveTable(names, values, frames, unit, table, tuple(filter(None, left_out)))


def has_frames(path: PathName) -> bool:
    """Whether a table's rows are frames, and not blood samples. A single column has no times of its own."""
    table, _ = read_activity_table(path)
    with about(path):
        is_of_frames = table.width == 1 or time_columns(table).has_durations
    return is_of_frames and not any(map(is_more_than_a_curve, table.titles))


def unit_factor(given: str, wanted: str) -> float:
    """The factor that converts values from the `given` unit of activity to the `wanted` one."""
    source, target = (bq_per_ml(unit_name(unit)) for unit in (given, wanted))
    if source and target:
        return source / target
    names = {unit_name(unit).casefold() for unit in (given, wanted)}
    if len(names) == 1 or names.issubset(UNITS_OF_SUV):
        return 1.0
    raise InputError(f"cannot convert {given} to {wanted}; both must be the same, or concentrations such as kBq/mL")


def read_activity_table(path: PathName) -> tuple[Table, str | None]:
    """The table, and the unit of activity that the file states for all columns."""
    text = read_text(path)
    if re.match(r"(\s*#.*\n)*\s*DFT\d?\s", text[:10_000]):
        with about(path):
            return _parse_dft(text, Path(path))
    table = parse_table(text, Path(path))
    end = table.find("end")
    return table, None if end is None else table.activity_unit(end)


def _parse_dft(text: str, path: Path) -> tuple[Table, str | None]:
    """Four lines of titles: names, sides, the unit of activity with planes, and the unit of time with volumes."""
    lines = text.split("\n")
    head = [at for at, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#")][:4]
    time_unit = re.match(r"\s*Times?\s*\((\w+)\)", lines[head[-1]], re.IGNORECASE)
    if len(head) < 4 or not time_unit:
        raise InputError("the fourth line of a DFT file must start like Times (min)")
    separator = "\t" if "\t" in lines[head[0]] else None
    names, sides, planes = ([cell.strip() for cell in lines[at].strip().split(separator)] for at in head[:3])
    body = "\n" * (head[3] + 1) + "\n".join(lines[head[3] + 1 :])
    n_times = parse_table(body, path, titles=()).width - (len(names) - 1)
    if n_times not in (1, 2):
        raise InputError(f"the first line names {len(names) - 1} regions, which does not match the rows")
    unit = planes[0]
    for detail in (sides, planes):
        if len(set(names)) < len(names) == len(detail):
            names = [name if more == "." else f"{name} {more}" for name, more in zip(names, detail, strict=True)]
    roles = ["start", "end"] if n_times == 2 else ["time"]
    titles = [f"{role}[{time_unit[1]}]" for role in roles] + names[1:]
    return parse_table(body, path, titles=titles), None if unit.lower() in (".", "unknown") else unit


def _without_padding(times: TimeColumns, columns: list[int], given: Frames | None) -> Table:
    """Drop the rows that have no activity and zero duration, such as the zeros that kinfitr puts first."""
    table = times.table
    has_spare_rows = given is not None and len(table.rows) > len(given)

    def is_padding(row: Row) -> bool:
        if not all(is_zero_or_missing(row.cells[index]) for index in columns):
            return False
        cells = {role: row.cells[index] for role, index in times.columns.items()}
        if "duration" in cells:
            return is_zero_or_missing(cells["duration"])
        if "start" in cells and cells["start"] == cells.get("end"):
            return True
        return (times.has_durations or has_spare_rows) and all(map(is_zero_or_missing, cells.values()))

    rows = tuple(row for row in table.rows if not is_padding(row))
    if not rows:
        raise InputError("no row is a frame: each has zero duration and no activity")
    return replace(table, rows=rows)


def _is_statistic(name: str, names: set[str]) -> bool:
    """Whether a column describes another one, as striatum_unc does. `names` are those of all columns, simplified."""
    if simplified(name) not in _STATISTIC_ALONE and (match := _STATISTIC_OF_REGION.fullmatch(name)):
        region = simplified(match["before"] or match["after"])
        return bool(names & {region, f"{region}mean", f"mean{region}", f"{region}avg"})
    return simplified(name) in _STATISTIC_ALONE


def _curve_columns(times: TimeColumns) -> list[int]:
    """The columns of numbers that are neither times, nor counters and the like, nor uncertainties."""
    table = times.table
    names = {simplified(name) for index, title in enumerate(table.titles) for name in (title, table.name(index))}
    columns = []
    for index in times.others:
        title = table.titles[index]
        if not title and index > 0:
            warn(f"{table.path}: a column without a title is left out")
        is_counter = simplified(title) in _NOT_CURVES or title.startswith("Unnamed:")
        if not (is_counter or table.is_text(index) or _is_statistic(table.curve_name(index), names)):
            columns.append(index)
    if not columns:
        raise InputError("found no column of activity beside the times")
    return columns


def _frames(times: TimeColumns, given: Frames | None) -> Frames:
    """The frames that the table states, or the `given` ones once they are found to match its times."""
    n_rows = len(times.table.rows)
    if given is None:
        if not times.columns and times.table.width == 1:
            raise InputError("a single column has no times; give them with --frames")
        if times.columns.keys() <= {"mid", "time", "start"} and len(times.columns) == 1:
            raise InputError("one time per row does not show how long the frames are; give them with --frames")
        frames = times.frames()
        times.require_unit()
        return frames
    if len(given) != n_rows:
        raise InputError(f"the timing has {len(given)} frames, but the table has {n_rows} rows")
    expected = {"start": given.start, "end": given.end, "duration": given.duration, "mid": given.mid}
    scales = [1.0] if times.unit_is_known else set(SECONDS_PER.values())
    for role in times.columns:
        meanings = [expected[role]] if role in expected else [given.mid, given.start, given.end]
        seconds = times.seconds(role)
        slack = 0.1 * given.duration + 0.3  # minutes come rounded to 0.01
        if not any((np.abs(seconds * scale - meant) <= slack).all() for meant in meanings for scale in scales):
            raise InputError(f"the column {times.table.titles[times.columns[role]]!r} does not match the given frames")
    return given
