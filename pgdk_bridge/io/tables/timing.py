"""Frame timing as people bring it."""

import re
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...core.acquisition import Acquisition
from ...core.errors import InputError, muted_warnings
from ...core.files import PathName, about
from ...core.frames import Frames
from ..sidecars.converters import in_bids_words
from ..sidecars.sidecar_timing import are_end_times, is_in_order, timing_of, with_timing_keys
from ..text import read_json, read_text
from .table import Table, parse_table
from .time_columns import TimeColumns, time_columns

_LONGEST_SCAN_IN_MINUTES = 300
_ROUNDED_LENGTH = 0.15
_SPEC = re.compile(r"[\d.][\d\s.,xX*\u00d7sS]*")
_SIF_HEADER = re.compile(r"\s*\d{1,4}[/.-]\d\d?[/.-]\d{1,4}\s+\d\d?:\d\d(?::\d\d)?\s+(\d{1,9})\s+\d+\s+\d.*")


def read_timing(
    spec_or_path: PathName | Frames,
    *,
    time_unit: str | None = None,
    assume_seconds: bool = True,
    from_scan_start: bool = False,
) -> Frames:
    """Frames from a spec in seconds such as "12x10,3x20", or from a BIDS JSON, SIF, PMOD .acqtimes, CSV or TSV file.

    The content decides the format. A table that states no unit is in `time_unit` ("ms", "s", "min" or "h"); without
    that it is read as seconds with a warning if `assume_seconds`, and else refused. With `from_scan_start`, a sidecar's
    times count from its ScanStart, and not from its TimeZero.
    """
    if isinstance(spec_or_path, Frames):
        return spec_or_path
    if not isinstance(spec_or_path, str | PathLike):
        raise InputError(f'frames must be Frames, a file, or a spec such as "12x10,3x20", found {spec_or_path!r:.60}')
    if isinstance(spec_or_path, str) and _is_spec(spec_or_path):
        return Frames.parse(spec_or_path)
    path = Path(spec_or_path)
    text = read_text(path)
    with about(path):
        if is_json_timing(path):
            sidecar = read_json(path)
            frames, order = timing_of(sidecar)
            if not is_in_order(order):
                raise InputError("the frames are out of order: the start times must increase")
            if not from_scan_start:
                return frames
            with muted_warnings():  # on facts that are not used
                known = Acquisition.from_bids(in_bids_words(path, sidecar, frames))
            known.check_readable("scan_start")
            return Frames(frames.start - (known.scan_start or 0.0), frames.duration)
        for line in text.split("\n")[:20]:
            if header := _SIF_HEADER.fullmatch(line):
                table = parse_table(text.replace(line, "", 1), path, titles=())
                _check_count(table, int(header[1]))
                return Frames(table.column(0), table.column(1) - table.column(0))
        return _frames_from_table(parse_table(text, path), time_unit, assume_seconds)


def json_timing(path: Any) -> tuple[Frames, np.ndarray, dict[str, Any]]:
    """A JSON file's frames and their order, as from `timing_of`, and all its keys in PET-BIDS's words."""
    sidecar = read_json(Path(path))
    with about(path):
        frames, order = timing_of(sidecar)
        return frames, order, in_bids_words(path, with_timing_keys(sidecar, frames, order), frames)


def is_json_timing(spec_or_path: object) -> bool:
    """Whether this names a JSON file, by its suffix or its content."""
    if not isinstance(spec_or_path, str | PathLike) or (isinstance(spec_or_path, str) and _is_spec(spec_or_path)):
        return False
    path = Path(spec_or_path)
    return path.suffix.lower() == ".json" or read_text(path).lstrip().startswith("{")


def _is_spec(text: str) -> bool:
    """A mistyped spec is one too, so that the message is about specs and not about a missing file."""
    with suppress(OSError):  # a long spec is too long for a file name
        if Path(text).is_file():
            return False
    return bool(_SPEC.fullmatch(text.strip()) or re.fullmatch(r"\s*\d+\s*[x*][^/\\.]*", text))


def _frames_from_table(table: Table, unit: str | None, assume_seconds: bool) -> Frames:
    counts = [int(note) for note in table.notes if re.fullmatch(r"[0-9]{1,9}", note)]
    if counts:  # PMOD's .acqtimes
        _check_count(table, counts[-1])
    times = time_columns(table, unit=unit)
    if not times.columns and table.width == 2 and (counts or not table.titles):
        start = table.column(0)
        second = table.column(1)
        role = "end" if counts or are_end_times(start, second) else "duration"
        if not counts and (second > start).all() and start[-1] != 0 and _may_be_durations(start, second):
            raise InputError("the second column may hold end times or durations; add titles such as start,end")
        times = time_columns(table, unit=unit, columns={"start": 0, role: 1})
    if table.width == 1:
        times, frames = _from_one_column(table, unit)
    else:
        frames = times.frames()
    if not assume_seconds:
        times.require_unit()
    times.warn_of_assumed_unit()
    return frames


def _from_one_column(table: Table, unit: str | None) -> tuple[TimeColumns, Frames]:
    """Frames that follow each other from time 0, from their mid-times, as in PetSurfer's time.dat, ends or lengths."""
    (role,) = time_columns(table).columns or ["time"]
    times = time_columns(table, unit=unit, columns={role: 0})
    values = times.seconds(role)
    if not table.titles and values[-1] > _LONGEST_SCAN_IN_MINUTES:  # PetSurfer defines seconds
        times = replace(times, unit_is_known=True)
    if role in ("duration", "end"):
        duration = values if role == "duration" else np.diff(values, prepend=0)
        return times, Frames(np.cumsum(duration) - duration, duration)
    signs = (-1) ** np.arange(len(values))
    duration = np.diff(2 * signs * np.cumsum(signs * values), prepend=0)  # end[i] = 2 mid[i] - end[i - 1]
    # Starts, ends or a late first frame give lengths that alternate. Those of a protocol repeat, and do not fall.
    steps = np.diff(duration) / np.abs(duration[1:]).clip(1e-9)
    is_protocol = (steps > -_ROUNDED_LENGTH).all() and (np.abs(steps) < _ROUNDED_LENGTH).any()
    if role == "start" or (duration <= 0).any() or not (is_protocol or role == "mid"):
        raise InputError(
            "one column of times shows the frames only if they are the mid-times of frames that follow each other "
            "from 0, and these are not; give columns of start and end, or the lengths, as in --frames 4x60,6x300"
        )
    return times, Frames(values - duration / 2, duration)


def _may_be_durations(start: np.ndarray, values: np.ndarray) -> bool:
    return bool((start[:-1] + values[:-1] <= start[1:]).all()) and (len(start) == 1 or are_end_times(start, values))


def _check_count(table: Table, count: int) -> None:
    if count != len(table.rows):
        raise InputError(f"the file announces {count} frames, but lists {len(table.rows)}")
