"""The input of a kinetic model: the mean curve of a region, a curve in a table of its own, or blood samples."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..core.acquisition import Acquisition
from ..core.errors import InputError, warn
from ..core.files import about
from ..io.sidecars.converters import in_bids_words
from ..io.sidecars.inheritance import read_sidecar
from ..kinetics.model import InputKind, ModelInput
from .blood_input import missed_bolus, sampled_input
from .counts import is_counts
from .data import FitData, agreed_unit, names_a_volume
from .tables.curves import has_frames, read_curves, unit_factor

_TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".crv", ".dft", ".tac", ".voistat", ".dat", ".if")


@dataclass(frozen=True, kw_only=True)
class FitInput:
    """What --reference or --blood names.

    Attributes
    ----------
    curve : ModelInput or None
        None if the model is given no input.
    rows : ndarray of int
        The rows of `FitData.curves` that the curve is the mean of. An input from a file of its own has none.
    files : tuple of Path
        The files that were read for it.
    description : str
        What was used, in words for the terminal and the record.
    doubts : tuple of str
        Why it may not suit the model.
    """

    curve: ModelInput | None = None
    rows: np.ndarray = field(default_factory=lambda: np.array([], int))
    files: tuple[Path, ...] = ()
    description: str = ""
    doubts: tuple[str, ...] = ()

    def taken_from(self, data: FitData) -> "FitInput":
        """The same input for another image of the same scan. A curve from a file stays as it is."""
        if self.curve is None or not self.rows.size:
            return self
        return replace(self, curve=replace(self.curve, values=data.mean_curve(self.rows)))


def read_input(data: FitData, kind: InputKind | None, name: str | None) -> FitInput:
    """The input that `name` gives: a mask, labels, columns, a table of the same frames, or blood files."""
    if kind is None or name is None:
        return FitInput()
    files, column = _files_named(name, data)
    if not files:
        if data.source.blood_units:
            raise InputError("--blood-units goes with a file of blood samples; a mask or a column has the curves' unit")
        if data.source.blood_decay_corrected is not None:
            raise InputError(
                "--blood-decay-corrected and its opposite go with a file of blood samples; "
                "a mask or a column is in the curves' state of decay"
            )
        found = _from_region(name, f"--{kind.flag}", data)
    elif kind is InputKind.REFERENCE or column is not None or has_frames(files[0]):
        if len(files) > 1:
            raise InputError(f"--{kind.flag}: takes one table of frames, found {len(files)}")
        found = _from_own_table(files[0], column, kind, data)
    else:
        curve, description = sampled_input(files, kind, data)
        doubt = missed_bolus(curve, kind)
        doubts = (f"{name}: {doubt}",) if doubt else ()
        return FitInput(curve=curve, files=tuple(files), description=description, doubts=doubts)
    if kind is InputKind.PLASMA:
        return replace(found, description=f"{found.description}, as it is: not corrected to plasma or for metabolites")
    return found


def _files_named(name: str, data: FitData) -> tuple[list[Path], str | None]:
    """The tables that `name` lists, and the column in FILE:COLUMN. There are none if it names a region."""
    if names_a_volume(name) or data.has_region(name):
        return [], None
    if Path(name).is_file():
        return [Path(name)], None
    file, _, column = name.rpartition(":")
    if Path(file).is_file():
        return [Path(file)], column
    listed = [Path(part.strip()) for part in name.split(",")]
    if all(path.suffix.lower() in _TABLE_SUFFIXES for path in listed):
        return listed, None
    return [], None


def _from_region(name: str, flag: str, data: FitData) -> FitInput:
    """Voxels with a missing value are left out of the mean. A table's column must have every value."""
    rows = data.rows_of(name, flag=flag)
    n_incomplete = data.n_incomplete(rows)
    if n_incomplete == len(rows) or (n_incomplete and data.image is None):
        assert data.kept is not None
        is_missing = ~np.isfinite(data.curves[rows]) & data.is_used
        is_empty = is_missing.all(axis=0)
        frames = ",".join(map(str, data.kept[is_empty if is_empty.any() else is_missing.any(axis=0)]))
        raise InputError(
            f"{flag}: its curve has missing values, and an input needs one in every frame; "
            f"choose another region, or give --skip-frames {frames}"
        )
    if n_incomplete and data.acquisition.motion_correction is None:  # realigning is known to leave some
        warn(f"{flag}: {n_incomplete} of its {len(rows)} voxels have missing values; the others stand in for them")
    incomplete = f", of which {n_incomplete} lack a value in some frame" if n_incomplete else ""
    return FitInput(
        curve=ModelInput(times=data.frames.mid, values=data.mean_curve(rows), is_sampled=False),
        rows=rows,
        files=(Path(name),) if names_a_volume(name) else (),
        description=f"the column {name}"
        if data.image is None
        else f"the mean of {len(rows)} voxels in the region {name}{incomplete}",
    )


def _from_own_table(path: Path, column: str | None, kind: InputKind, data: FitData) -> FitInput:
    """A curve over the same frames. It is stored like the others, except where it or its sidecar says otherwise."""
    table = read_curves(path, frames=data.acquisition.frames)
    with about(path):
        names = [name for name in table.names if column is None or name.casefold() == column.casefold()]
        if len(names) != 1:
            raise InputError(
                f"has the curves {', '.join(table.names[:20])}; name one, as in --{kind.flag} {path}:{table.names[0]}"
            )
        own = Acquisition.from_bids(in_bids_words(path, read_sidecar(path), table.frames))
        unit = agreed_unit(table.unit or own.unit, data.source.blood_units, "--blood-units")
        known = replace(data.acquisition, unit=unit)
        if (given := data.source.blood_decay_corrected) is not None:
            if own.is_decay_corrected not in (None, given):
                raise InputError(f"its sidecar says that it is{' not' * given} corrected for decay, against the flag")
            own = replace(own, is_decay_corrected=given, decay_time=own.decay_time or 0.0)
        if own.is_decay_corrected is False and known.half_life is None:
            raise InputError("is not corrected for decay, and nothing states the half-life; give --half-life")
        if own.is_decay_corrected is not None:
            time = data.decay_time if own.decay_time is None else own.decay_time
            known = replace(known, is_decay_corrected=own.is_decay_corrected, decay_time=time)
        stored = replace(
            data,
            acquisition=known,
            is_counts=data.is_counts if unit in (None, data.acquisition.unit) else is_counts(unit),
        )
        values = stored.as_fitted(table.values[[table.names.index(names[0])]])[0]
        corrected = replace(known, is_decay_corrected=True, decay_time=stored.decay_time)
        values = values * corrected.decay_factors(to=data.decay_time)
        if unit and stored.unit and data.unit:
            values = values * unit_factor(stored.unit, data.unit)
        elif unit or data.unit:
            warn(f"{path}: only one of it and {data.source.path} states a unit; both are taken as {unit or data.unit}")
        if not np.isfinite(values).all():
            raise InputError(f"{names[0]} has missing values, and an input needs one in every frame")
    curve = ModelInput(times=data.frames.mid, values=values, is_sampled=False)
    return FitInput(curve=curve, files=(path,), description=f"{names[0]} of {path.name}")
