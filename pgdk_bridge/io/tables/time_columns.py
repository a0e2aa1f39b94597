"""The columns of a table that hold time, and their unit."""

import re
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError, warn
from ...core.frames import Frames
from ...core.units import SECONDS_PER
from ..frame_times import without_rounded_minutes
from .table import Table, simplified

_ROLES = {
    "start": re.compile(r"(frames?|scan)?(times?|t)?(start|begin|onset)s?(times?)?|from"),
    "end": re.compile(r"(frames?|scan)?(times?|t)?(end|stop)s?(times?)?|to"),
    "duration": re.compile(r"(frames?|scan)?(duration|dur|length)s?|dt"),
    "mid": re.compile(r"(frames?)?(times?|t)?(mid|middle|midpoint|centre|center)(frame)?(times?)?|framereferencetime"),
    "time": re.compile(r"(sample|frame)?times?|t"),
}
_SHARE_OF_FRAME_BEFORE = {"start": 0, "end": 1, "mid": 0.5}
# PET-BIDS defines these in seconds.
_BIDS_TITLES = frozenset(["frame_start", "frame_end", "frame_duration", "frametimesstart", "frameduration"])
# A region may have one of these names too.
_AMBIGUOUS_NAMES = frozenset(["mid", "middle", "centre", "center", "t"])
_UNIT_IN_NOTE = re.compile(
    r"\b(?:times?|units?|start|end|durations?)\b[^\d]{0,24}?(?:\bin\s|[\[(:=])\s*("
    + "|".join(SECONDS_PER)
    + r")\b(?!/)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TimeColumns:
    """The columns of a table that hold time.

    `columns` and `scales` give the index and the seconds per unit for each role that it has: "start", "end",
    "duration", "mid" or "time". Unless the file or the user stated the unit, the scales are those of seconds.
    """

    table: Table
    columns: dict[str, int]
    scales: dict[str, float]
    unit_is_known: bool

    @property
    def others(self) -> list[int]:
        """The indices of the columns that hold no time."""
        return [index for index in range(self.table.width) if index not in self.columns.values()]

    @property
    def has_durations(self) -> bool:
        """Whether the rows are intervals, and not samples at one time each."""
        return bool(self.columns.keys() & {"end", "duration"})

    def seconds(self, role: str) -> np.ndarray:
        """The column with this role, in seconds."""
        return self.table.column(self.columns[role]) * self.scales[role]

    def require_unit(self) -> None:
        """Refuse times whose unit is not known."""
        if not self.unit_is_known:
            raise InputError(
                "the file gives no unit of time; add it to the titles, as in start[s] or time[min], or give --time-unit"
            )

    def warn_of_assumed_unit(self) -> None:
        """Warn if the times are only taken to be seconds."""
        if not self.unit_is_known:
            warn(
                f"{self.table.path}: the file gives no unit of time, so its times are read as seconds; "
                "state the unit in the titles, as in start[s] or start[min]"
            )

    def frames(self) -> Frames:
        """The frames, from the columns of start and end, or from the durations and one other column."""
        has = self.columns.keys()
        if "end" in has and has & {"start", "time"}:
            start = self.seconds("start" if "start" in has else "time")
            duration = self.seconds("end") - start
            if "duration" in has and not np.allclose(duration, self.seconds("duration"), rtol=0.05):
                raise InputError("the columns of start, end and duration disagree; keep two of them")
        elif "duration" in has and has & {"start", "mid", "end"}:
            duration = self.seconds("duration")
            role = next(role for role in _SHARE_OF_FRAME_BEFORE if role in has)
            start = self.seconds(role) - _SHARE_OF_FRAME_BEFORE[role] * duration
            if self.scales["duration"] == SECONDS_PER["min"]:
                duration = without_rounded_minutes(start, duration)
        else:
            raise InputError(
                "frame times need columns titled start and end, or start and duration, "
                f"found {', '.join(self.table.titles[:8]) or 'no titles'}"
            )
        return Frames(start, duration)


def time_columns(table: Table, *, unit: str | None = None, columns: dict[str, int] | None = None) -> TimeColumns:
    """Find the time columns by their titles, unless `columns` names them. `unit` serves where the file gives none."""
    if unit is not None and unit.lower() not in SECONDS_PER:
        raise InputError(f"the unit of time must be ms, s, min or h, found {unit!r}")
    titled, stated = _titled_columns(table)
    columns = columns or titled
    in_file = set(stated.values()) or {
        SECONDS_PER[match[1].lower()] for note in table.notes for match in _UNIT_IN_NOTE.finditer(note)
    }
    if unit is not None and in_file - {SECONDS_PER[unit.lower()]}:
        raise InputError(f"the unit of time is given as {unit}, but the file states another")
    if len(in_file) > 1 and columns.keys() - stated.keys():
        raise InputError("the file states several units of time; give each time column its own, as in start[s]")
    shared = SECONDS_PER[unit.lower()] if unit else min(in_file, default=1.0)
    scales = {role: stated.get(role, shared) for role in columns}
    in_bids_seconds = _is_in_bids_seconds(table, columns)
    return TimeColumns(table, columns, scales, unit_is_known=bool(unit or in_file or in_bids_seconds))


def _is_in_bids_seconds(table: Table, columns: dict[str, int]) -> bool:
    """PET-BIDS titles mean seconds, but frames of under a second suggest minutes under borrowed titles."""
    if not table.titles or not any(table.titles[index].lower() in _BIDS_TITLES for index in columns.values()):
        return False
    steps = np.diff(table.column(columns["start"], missing=True) if "start" in columns else [])
    return not ((steps > 0) & (steps < 0.95)).any()


def _titled_columns(table: Table) -> tuple[dict[str, int], dict[str, float]]:
    """The index of each time column, and the seconds per unit of those whose title has a unit."""
    columns: dict[str, int] = {}
    stated = {}
    named = [table.name_and_unit(index, SECONDS_PER) for index in range(len(table.titles))]
    # Unambiguous titles come first, so that the others can be compared with them.
    for index in sorted(range(len(named)), key=lambda index: simplified(named[index][0]) in _AMBIGUOUS_NAMES):
        title = table.titles[index]
        name, unit = named[index]
        role = next((role for role, pattern in _ROLES.items() if pattern.fullmatch(simplified(name))), None)
        if role is None:
            continue
        may_be_region = simplified(name) in _AMBIGUOUS_NAMES and unit not in SECONDS_PER
        if may_be_region and not _follows_times(table, index, columns):
            continue
        if role in columns:
            raise InputError(f"duplicate columns {table.titles[columns[role]]!r} and {title!r}; keep one")
        columns[role] = index
        if unit in SECONDS_PER:
            stated[role] = SECONDS_PER[unit]
        elif unit and role != "end":  # PMOD writes the unit of activity there
            raise InputError(f"the unit of {title!r} must be ms, s, min or h")
    return columns, stated


def _follows_times(table: Table, index: int, time_columns: dict[str, int]) -> bool:
    """Whether each value of a column lies between the times of the rows around it, in some unit of time."""
    role = next((role for role in ("start", "time", "mid", "end") if role in time_columns), None)
    if role is None:
        return True
    if table.is_text(index):
        return False
    values = table.column(index, missing=True)
    times = table.column(time_columns[role], missing=True)
    is_stated = np.isfinite(values) & np.isfinite(times)
    times, first_rows = np.unique(times[is_stated], return_index=True)
    values = values[is_stated][first_rows]
    earlier = np.r_[-np.inf, times[:-1]]
    later = np.r_[times[1:], np.inf]
    is_rising = len(values) > 0 and bool((np.diff(values) > 0).all())
    return is_rising and any(
        ((earlier <= values * scale) & (values * scale <= later)).all() for scale in (1, 60, 1 / 60)
    )
