"""Blood files: samples of whole blood and plasma, their ratio, and the parent fraction of the plasma."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.files import PathName, about
from ...io.sidecars.inheritance import read_sidecar
from ...io.tables.cells import is_zero_or_missing
from ...io.tables.table import Table, simplified
from ...io.tables.time_columns import time_columns
from ...io.tables.titles import holds_numbers, with_percent_in_titles
from .blood_titles import Meaning, Quantity, decay_state, meaning_of
from .blood_values import measured_values
from .curves import read_activity_table, unit_factor

_BIDS_KEYS = frozenset(["WholeBloodAvail", "PlasmaAvail", "MetaboliteAvail"])
_BIDS_TITLES = ("whole_blood_radioactivity", "plasma_radioactivity", "metabolite_parent_fraction")


@dataclass(frozen=True)
class Samples:
    """The column `title` where it was measured: `values` in `unit`, or fractions or ratios, at `times` in seconds.

    `is_decay_corrected` is None unless the title says so. `n_zeros` cells held 0 for "not measured".
    """

    times: np.ndarray
    values: np.ndarray
    unit: str | None
    title: str
    is_decay_corrected: bool | None = None
    n_zeros: int = 0


@dataclass(frozen=True)
class Recording:
    """A blood file.

    Attributes
    ----------
    path
    columns
        By what they measure.
    titles
        Of all columns of numbers beside the time.
    doubtful
        For each column that may hold a part of the input but cannot be used, the reason.
    decay_notes
        The lines around the table that speak of decay, and whether each says that it is corrected; None if unclear.
    is_bids, is_stir
        Whether it is PET-BIDS, or STIR's plasma data.
    """

    path: Path
    columns: dict[Quantity, Samples]
    titles: tuple[str, ...]
    doubtful: tuple[str, ...]
    decay_notes: dict[str, bool | None]
    is_bids: bool
    is_stir: bool


def read_recording(path: PathName, *, time_unit: str | None = None) -> Recording:
    """Read a PET-BIDS blood file, STIR's, or any table of time and blood. `time_unit` is for one that states none."""
    table, shared_unit = read_activity_table(path)
    sidecar = read_sidecar(Path(path))
    with about(path):
        is_stir = not table.titles
        table = with_percent_in_titles(_with_stir_titles(table) if is_stir else table)
        is_bids = bool(_BIDS_KEYS & sidecar.keys()) or table.find(*_BIDS_TITLES, first=True) is not None
        times = time_columns(table, unit=_described_unit(sidecar, "time"))
        if not times.unit_is_known:
            times = time_columns(table, unit="s" if is_bids else time_unit)
        role = next((role for role in ("time", "mid") if role in times.columns), None)
        if role is None and not times.has_durations:
            raise InputError(f"blood samples need one column titled time, found {', '.join(table.titles[:8])}")
        times.require_unit()
        table = _without_padding(table)
        times = replace(times, table=table)
        seconds = times.seconds(role) if role and "end" not in times.columns else times.frames().mid

        # R and pandas number the rows in a first column without a title.
        numeric = [index for index in times.others if holds_numbers(table, index) and (index or table.titles[0])]
        meanings, doubtful = {}, []
        for index in numeric:
            try:
                meanings[index] = _meaning(table, index, _described_unit(sidecar, table.titles[index]) or shared_unit)
            except InputError as error:
                doubtful.append(str(error))
        doubtful += [
            f"{table.titles[index]!r} holds only some of the metabolites"
            for index, meaning in meanings.items()
            if meaning.quantity is Quantity.SOME_METABOLITES
        ]
        columns = _columns(table, seconds, meanings)
        if not columns and not doubtful:
            found = ", ".join(table.titles[:8])
            raise InputError(f"has no samples of whole blood, plasma or the parent fraction, found {found}")
    return Recording(
        Path(path),
        columns,
        titles=tuple(table.titles[index] or table.name(index) for index in numeric),
        doubtful=tuple(doubtful),
        decay_notes={note: decay_state(note) for note in table.notes if "decay" in note.lower()},
        is_bids=is_bids,
        is_stir=is_stir,
    )


def other_recordings(path: Path) -> list[Path]:
    """The PET-BIDS blood files of the same scan, whose names differ from this one only in their recording- label."""
    scan, *rest = re.split(r"_recording-[^_]+(?=_blood\.tsv$)", path.name)
    if not rest:
        return []
    pattern = re.compile(rf"{re.escape(scan)}_recording-[^_]+_blood\.tsv")
    return sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name) and file.name != path.name)


def _described_unit(sidecar: dict[str, Any], title: str) -> str | None:
    for key, entry in sidecar.items():
        if simplified(key) == simplified(title) and isinstance(entry, dict) and "Units" in entry:
            return str(entry["Units"])
    return None


def _without_padding(table: Table) -> Table:
    """Drop the rows of nothing but zeros and empty cells that pad the end of a table."""
    rows = list(table.rows)
    while len(rows) > 1 and all(map(is_zero_or_missing, rows[-1].cells)):
        rows.pop()
    return replace(table, rows=tuple(rows))


def _with_stir_titles(table: Table) -> Table:
    """STIR's plasma data are the number of samples, and then rows of seconds, plasma and whole blood."""
    is_announced = table.path.suffix.lower() == ".if" or str(len(table.rows)) in table.notes
    if table.width != 3 or not is_announced:
        raise InputError("the columns need titles, such as time[s], plasma[kBq/mL] and parent fraction")
    return replace(table, titles=("time[s]", "plasma", "whole blood"))


def _meaning(table: Table, index: int, described_unit: str | None) -> Meaning:
    if not table.titles[index]:
        raise InputError(f"{table.name(index)} has no title")
    bracketed_unit = table.activity_unit(index)
    try:
        meaning = meaning_of(table.titles[index], described_unit)
    except InputError:
        if not bracketed_unit or re.search(r"[,;]|\w\w \w\w", bracketed_unit):  # more than a unit
            raise
        meaning = meaning_of(table.name(index), bracketed_unit)
    if meaning.unit and described_unit and not np.isclose(unit_factor(meaning.unit, described_unit), 1):
        raise InputError(f"{table.titles[index]!r} contradicts the unit {described_unit} that is stated for it")
    return meaning


def _columns(table: Table, seconds: np.ndarray, meanings: dict[int, Meaning]) -> dict[Quantity, Samples]:
    chosen = _one_column_each(table, meanings)
    stored = {quantity: table.column(index, missing=True) for quantity, index in chosen.items()}
    activities = [values for quantity, values in stored.items() if quantity.is_activity]
    columns = {}
    for quantity, index in chosen.items():
        meaning, title = meanings[index], table.titles[index]
        with about(repr(title)):
            values = measured_values(stored[quantity], meaning, activities)
        if (is_measured := ~np.isnan(values)).any():
            n_zeros = int(np.count_nonzero(~is_measured & (stored[quantity] == 0)))
            samples = seconds[is_measured], values[is_measured]
            columns[quantity] = Samples(*samples, meaning.unit, title, meaning.is_decay_corrected, n_zeros)
    return columns


def _one_column_each(table: Table, meanings: dict[int, Meaning]) -> dict[Quantity, int]:
    """The column of each quantity that a model may read."""
    found: dict[Quantity, list[int]] = {}
    for index, meaning in meanings.items():
        if meaning.quantity not in (Quantity.OTHER, Quantity.SOME_METABOLITES):
            found.setdefault(meaning.quantity, []).append(index)
    activities = [index for index, meaning in meanings.items() if meaning.quantity.is_activity]
    if len(activities) == 1 and meanings[activities[0]].is_aif:  # alone, it is whatever the model needs
        if Quantity.PARENT_FRACTION in found:
            raise InputError(
                f"{table.titles[activities[0]]!r} may or may not include the parent fraction; "
                "title it 'plasma' or 'metabolite-corrected plasma'"
            )
        found[Quantity.UNSPECIFIED] = found.pop(Quantity.PARENT_IN_PLASMA)

    chosen = {}
    for quantity, indices in found.items():
        standard = [index for index in indices if table.name(index).lower() in _BIDS_TITLES]
        direct = [index for index in indices if not meanings[index].is_converse]
        best = standard or direct or indices
        if len(best) > 1:
            titles = ", ".join(table.titles[index] for index in indices[:8])
            raise InputError(f"several columns may hold {quantity.value}: {titles}; keep one")
        chosen[quantity] = best[0]
    return chosen
