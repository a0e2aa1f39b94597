"""The names of an atlas's labels: a table such as BIDS's dseg.tsv, or FreeSurfer's colour table."""

import os
import re
from pathlib import Path

from ...core.errors import InputError
from ...core.files import PathName
from ..sidecars.inheritance import sidecar_path
from ..text import read_text
from .table import Table, parse_table, read_table, simplified

_COLOUR_TABLE = "FreeSurferColorLUT.txt"
# Other atlases use the same numbers for other regions.
_FREESURFER_ATLASES = re.compile(r"(aseg|aparc(\.a2009s|\.DKTatlas)?\+aseg|wmparc|gtmseg)\.(mg[zh]|nii(\.gz)?)")


def names_path(atlas: PathName) -> Path:
    """The file that names an atlas's labels: atlas.tsv, or else the first colour table that exists."""
    table = sidecar_path(atlas).with_suffix(".tsv")
    candidates = [table, table.with_suffix(".ctab")]
    if _FREESURFER_ATLASES.fullmatch(Path(atlas).name):
        folders = [table.parent, os.environ.get("FREESURFER_HOME")]
        candidates += [Path(folder, _COLOUR_TABLE) for folder in folders if folder]
    return next(filter(Path.is_file, candidates), table)


def read_label_names(path: Path) -> dict[int, str]:
    """The name of each label, from the columns index and name, or from a colour table."""
    is_colour_table = path.suffix == ".ctab" or path.name == _COLOUR_TABLE
    table = _colour_table(path) if is_colour_table else read_table(path, required=("index", "name"))
    index, name = map([simplified(title) for title in table.titles].index, ("index", "name"))
    names: dict[int, str] = {}
    for label, row in zip(table.column(index), table.rows, strict=True):
        if not label.is_integer():
            raise InputError(f"{path}: line {row.line}: an index must be a whole number, found {row.cells[index]!r}")
        if is_colour_table:  # the user cannot be asked to mend it
            names.setdefault(int(label), row.cells[name])
        elif row.cells[name] and names.setdefault(int(label), row.cells[name]) != row.cells[name]:
            raise InputError(f"{path}: line {row.line}: duplicate index {int(label)} with another name; keep one")
    return names


def _colour_table(path: Path) -> Table:
    """Rows of an index, a name and four numbers of colour, and in gtmseg.ctab a type of tissue."""
    entries = re.findall(r"^[ \t]*(\d+)[ \t]+(\S+)(?:[ \t]+\d+){4}", read_text(path), re.MULTILINE)
    return parse_table("\n".join(map("\t".join, [("index", "name"), *entries])), path, required=("index", "name"))
