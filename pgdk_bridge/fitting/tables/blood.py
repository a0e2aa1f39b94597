"""Blood files: samples of whole blood and plasma, and the parent fraction of the plasma."""

import re
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.files import PathName, about
from ...io.sidecars.inheritance import read_sidecar
from ...io.tables.cells import is_zero_or_missing
from ...io.tables.table import Table, simplified
from ...io.tables.time_columns import time_columns
from .curves import curve_columns, read_activity_table

_BIDS_KEYS = frozenset(["WholeBloodAvail", "PlasmaAvail", "MetaboliteAvail"])
_BIDS_TITLES = ("whole_blood_radioactivity", "plasma_radioactivity", "metabolite_parent_fraction")
# Noise can lift a measured fraction a little above 1.
_LARGEST_FRACTION = 1.2


class Quantity(Enum):
    """What a column of a blood file measures. The value is its name in messages."""

    WHOLE_BLOOD = "whole blood"
    PLASMA = "plasma"
    PARENT_FRACTION = "parent fraction"
    PARENT_IN_PLASMA = "metabolite-corrected plasma"
    UNSPECIFIED = "activity"


# The first pattern that matches the simplified title decides. None is for columns that no model reads.
_PATTERNS = (
    (r"ratio(?!n)|bpr|polar|lipophilic|recovery|free|h(a)?ematocrit|glucose", None),
    (
        r"parent.*frac|frac.*parent|^(parent|p?pf)(11|percent)?$|intact|unchanged|unmetaboli[sz]ed",
        Quantity.PARENT_FRACTION,
    ),
    (r"fraction", None),
    (r"^aif$|parent|metab.*(?<!un)(?<!not)corr", Quantity.PARENT_IN_PLASMA),
    (r"plasma|^cpl", Quantity.PLASMA),
    (r"blood|^wb|^cbldispcorr$", Quantity.WHOLE_BLOOD),
    (r"", Quantity.UNSPECIFIED),
)


@dataclass(frozen=True)
class Samples:
    """The column `title` without its empty cells: `values` in `unit`, or fractions, at `times` in seconds."""

    times: np.ndarray
    values: np.ndarray
    unit: str | None
    title: str


@dataclass(frozen=True)
class Recording:
    """A blood file: its `path`, its `columns` by what they measure, and whether it is PET-BIDS."""

    path: Path
    columns: dict[Quantity, Samples]
    is_bids: bool


def read_recording(path: PathName, *, time_unit: str | None = None) -> Recording:
    """Read a PET-BIDS blood file, or any table of time and blood. `time_unit` is for a table that states none.

    A column that says neither blood nor plasma is kept only if it is the one column of activity.
    """
    table, shared_unit = read_activity_table(path)
    sidecar = read_sidecar(Path(path))
    with about(path):
        is_bids = bool(_BIDS_KEYS & sidecar.keys()) or table.find(*_BIDS_TITLES, first=True) is not None
        times = time_columns(table, unit=_described_unit(sidecar, "time"))
        if not times.unit_is_known:
            times = time_columns(table, unit="s" if is_bids else time_unit)
        role = next((role for role in ("time", "mid") if role in times.columns), None)
        if role is None or "end" in times.columns:
            raise InputError(f"blood samples need one column titled time, found {', '.join(table.titles[:8])}")
        times.require_unit()
        table = _without_padding(table)
        times = replace(times, table=table)
        seconds = times.seconds(role)

        columns = {}
        for quantity, index in _columns_by_quantity(table, curve_columns(times)).items():
            title = table.titles[index]
            values = table.column(index, missing=True)
            unit = _described_unit(sidecar, title) or table.activity_unit(index) or shared_unit
            if quantity is Quantity.PARENT_FRACTION and "%" in f"{title}{unit}".replace("percent", "%"):
                values = values / 100
            is_measured = ~np.isnan(values)
            columns[quantity] = Samples(seconds[is_measured], values[is_measured], unit, title)
        return Recording(Path(path), columns, is_bids)


def whole_blood_quantity(recordings: list[Recording]) -> Quantity:
    """Under which quantity these files hold whole blood. An InputError says what they hold if they have none."""
    for quantity in (Quantity.WHOLE_BLOOD, Quantity.UNSPECIFIED):
        if any(quantity in recording.columns for recording in recordings):
            return quantity
    titles = [samples.title for recording in recordings for samples in recording.columns.values()]
    raise InputError(
        f"{recordings[0].path}: this model needs a column of whole blood, such as whole_blood_radioactivity, "
        f"found {', '.join(titles)}"
    )


def check_fraction(samples: Samples) -> None:
    """Refuse values that cannot be a fraction."""
    if samples.values.min() < 0 or samples.values.max() > _LARGEST_FRACTION:
        raise InputError(
            f"{samples.title} runs from {samples.values.min():g} to {samples.values.max():g}, but a fraction lies "
            "between 0 and 1; if it is in percent, state the unit % in the title or the sidecar"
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


def _quantity(table: Table, index: int) -> Quantity | None:
    name = simplified(table.curve_name(index))
    quantity = next(quantity for pattern, quantity in _PATTERNS if re.search(pattern, name))
    if quantity is Quantity.PARENT_FRACTION and table.activity_unit(index):
        return Quantity.PARENT_IN_PLASMA
    return quantity


def _columns_by_quantity(table: Table, columns: list[int]) -> dict[Quantity, int]:
    found: dict[Quantity, list[int]] = {}
    for index in columns:
        quantity = _quantity(table, index)
        if quantity is not None and not np.isnan(table.column(index, missing=True)).all():
            found.setdefault(quantity, []).append(index)
    if found.keys() == {Quantity.PARENT_IN_PLASMA} and simplified(table.name(columns[0])) == "aif":
        found = {Quantity.UNSPECIFIED: found[Quantity.PARENT_IN_PLASMA]}  # alone, it is whatever the model needs
    if found.keys() - {Quantity.UNSPECIFIED, Quantity.PARENT_FRACTION, Quantity.PLASMA}:
        found.pop(Quantity.UNSPECIFIED, None)
    if not found:
        titles = ", ".join(table.titles[index] for index in columns[:8])
        raise InputError(f"has no samples of whole blood, plasma or the parent fraction, found {titles}")
    if Quantity.PLASMA in found and len(found.get(Quantity.UNSPECIFIED, ())) > 1:
        del found[Quantity.UNSPECIFIED]

    chosen = {}
    for quantity, indices in found.items():
        standard = [index for index in indices if table.name(index).lower() in _BIDS_TITLES]
        if len(standard or indices) > 1:
            titles = ", ".join(table.titles[index] for index in indices[:8])
            raise InputError(
                f"several columns may hold {quantity.value}: {titles}; keep one, or title it "
                "whole_blood_radioactivity or plasma_radioactivity"
            )
        chosen[quantity] = (standard or indices)[0]
    return chosen
