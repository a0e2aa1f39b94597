"""The one reader of tables: frame timing, curves, blood samples, atlas names, poses, transforms and dead time."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.files import PathName, about
from ..text import read_text
from .cells import decimal_marks, is_missing, is_number, is_value, parse_number, plain_numbers

MAX_LINES = 1_000_000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_TO_SNIFF = 60
_ROWS_TO_FIND_START = 1000
_UNIT_IN_TITLE = re.compile(r"(.*?)[\[(]([^\[\]()]*)[\])]")
_UNIT_AS_SUFFIX = re.compile(r"(.+?)(?:[ _,/-]+in)?[ _,/.-]+([A-Za-z]+)|(.*[a-z])([A-Z][a-z]+)")
_QUOTED_CELL = re.compile(r'(?<![^\n\t;,|])"(?!\n)(?:[^"]++|"")*+"(?![^\n\t;,|])')
_UNIT_CELL = re.compile(
    r"|-|[\[(].*[\])]|m?s|secs?|seconds?|mins?|minutes?|h|suv|\S*(bq|ci)/\S+|[mc]m|deg(rees?)?|rad(ians?)?|\u00b0"
    r"|%|percent|1/1|unitless",
    re.IGNORECASE,
)
_Lines = list[tuple[int, str]]  # each with its line number


class Row(NamedTuple):
    """The cells of one row, and the number of its line in the file."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Cells under their titles. A column is turned into numbers when asked for, so others may hold text.

    `titles` is empty if the file has none. `notes` are the comments and the lines above the titles. `marks` are the
    decimal marks that the table uses.
    """

    path: Path
    titles: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    marks: set[str]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells)

    def name(self, index: int) -> str:
        """The title without what is in brackets at its end."""
        return self.name_and_unit(index)[0]

    def name_and_unit(self, index: int, units: Collection[str] = ()) -> tuple[str, str]:
        """Split a title such as start[min]. One of `units` may also be a suffix: start_min, start in min, startMin."""
        name, unit = (self.titles[index] if self.titles else "") or f"column {index + 1}", ""
        if bracketed := _UNIT_IN_TITLE.fullmatch(name):
            name, unit = bracketed[1].strip() or name, bracketed[2].strip()
        suffixed = _UNIT_AS_SUFFIX.fullmatch(name.rstrip("."))  # R turns start[min] into start.min.
        if suffixed and (suffix := (suffixed[2] or suffixed[4]).lower()) in units:
            return suffixed[1] or suffixed[3], suffix
        return name, unit.lower().removeprefix("in ").rstrip(".") if units else unit

    def curve_name(self, index: int) -> str:
        """The title without its unit of activity. Other brackets are part of the name, as in Putamen (left)."""
        return self.name(index) if self.activity_unit(index) else self.titles[index]

    def activity_unit(self, index: int) -> str | None:
        """The unit of activity in a column's title."""
        unit = self.name_and_unit(index)[1]
        return unit if re.search(r"bq|ci/|suv|%id|cps|counts|/ml|/cc|a\.u", unit, re.IGNORECASE) else None

    def find(self, *names: str, units: Collection[str] = (), first: bool = False) -> int | None:
        """The column with one of `names`, whatever its case, punctuation and unit; with `first`, the first name's."""
        own = [simplified(self.name_and_unit(index, units)[0]) for index in range(len(self.titles))]
        found = [index for name in dict.fromkeys(map(simplified, names)) for index, it in enumerate(own) if it == name]
        if len(found) > 1 and not first:
            titles = " and ".join(repr(self.titles[index]) for index in sorted(found))
            raise InputError(f"{self.path}: duplicate columns {titles}; keep one")
        return found[0] if found else None

    def is_text(self, index: int) -> bool:
        """Whether a column holds words and no number."""
        cells = [row.cells[index] for row in self.rows]
        return not any(map(is_number, cells)) and not all(map(is_missing, cells))

    def column(self, index: int, *, missing: bool = False, below_1000: bool = False) -> np.ndarray:
        """The numbers of a column. Empty and n/a cells are refused, or NaN with `missing`.

        With `below_1000`, the quantity has no thousands, so "1.125" is 1.125 where no cell shows the decimal mark.
        """
        cells = [row.cells[index] for row in self.rows]
        marks = decimal_marks(cells) or self.marks
        values = plain_numbers(cells, marks)
        if values is not None and (np.isfinite(values) | (np.isnan(values) & missing)).all():
            return values
        values = np.empty(len(self.rows))
        for at, row in enumerate(self.rows):
            try:
                values[at] = parse_number(cells[at], marks, below_1000=below_1000)
                if np.isinf(values[at]) or (np.isnan(values[at]) and not missing):
                    raise InputError(f"a finite number is needed, found {row.cells[index]!r}")
            except InputError as error:
                raise InputError(f"{self.path}: line {row.line}, {self.name(index)}: {error}") from None
        return values

    def matrix(self, indices: Iterable[int], *, missing: bool = False, below_1000: bool = False) -> np.ndarray:
        """The numbers of these columns, of shape (n_rows, n_columns)."""
        return np.column_stack([self.column(index, missing=missing, below_1000=below_1000) for index in indices])


def simplified(name: str) -> str:
    """A name in lower case, without spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]", "", name.casefold())


def inert(text: str) -> str:
    """Text for a table's cell that a spreadsheet will not run: an apostrophe goes before what starts like a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not is_number(text)
    return f"'{text}" if is_formula else text


def read_table(path: PathName, *, required: Sequence[str] = ()) -> Table:
    """A table whose columns are separated by tabs, semicolons, bars, commas or spaces. See `parse_table`."""
    return parse_table(read_text(path), Path(path), required=required)


def parse_table(text: str, path: Path, *, titles: Sequence[str] | None = None, required: Sequence[str] = ()) -> Table:
    """The table in `text`. With `titles`, those of the text are not looked for.

    The numbers show the separator and where the rows begin. In a table that is mostly words, the `required` titles do.
    """
    with about(path):
        lines, comments = _lines_and_comments(unicodedata.normalize("NFC", text))
        separator, above, body = _layout_by_titles(lines, required) if required else _layout_by_numbers(lines)
        while not any(map(is_number, body[-1].cells)):  # remarks below the table
            body.pop()
        width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        if titles is None:
            earlier_comments = [comment for number, comment in comments if number < body[0].line]
            commented = _split(earlier_comments[-1], separator) if earlier_comments else []
            titles = _pop_titles(above, width) or (commented if len(commented) == width > 1 else [])
            body = [row for row in body if row.cells != titles]  # joined exports repeat their titles
            if titles and width == len(titles) + 1 and _starts_with_row_numbers(body):
                titles = ["", *titles]
        body = [_padded(row, len(titles) or width, separator) for row in body]
    every = range(len(body[0].cells))
    used = [index for index in every if (titles and titles[index]) or any(row.cells[index] for row in body)]
    rows = tuple(body if len(used) == len(every) else (Row(line, [cells[at] for at in used]) for line, cells in body))
    used_titles = tuple(titles[index] for index in used) if titles else ()
    notes = [comment for _, comment in comments] + [" ".join(filter(None, row.cells)) for row in above]
    return Table(path, used_titles, rows, tuple(notes), _marks_of_table(rows, separator))


def _starts_with_row_numbers(body: list[Row]) -> bool:
    """R writes the numbers of the rows first, and gives them no title."""
    return all(row.cells[0] == str(number) and row.cells[-1] for number, row in enumerate(body, 1))


def _marks_of_table(rows: Sequence[Row], separator: str) -> set[str]:
    """Where nothing shows the decimal mark it is the point, except between semicolons, which suggest the comma."""
    cells = [cell for row in rows for cell in row.cells]
    proven = decimal_marks(cells)
    if proven or separator == ";" or any("," in cell and is_number(cell) for cell in cells):
        return proven
    return {"."}


def _lines_and_comments(text: str) -> tuple[_Lines, _Lines]:
    """The lines that hold cells, and the comments. A cell such as #N/A is no comment."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than {MAX_LINES} lines, which is the limit for a table")
    lines, comments = [], []
    number = 1
    if '"' in text:
        text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    for whole in text.split("\n"):
        if whole[:1].isdigit() and "#" not in whole and "\r" not in whole:  # most lines of a long log
            lines.append((number, whole))
            number += 1
            continue
        line = whole.replace("\r", " ").removeprefix("//")  # PMOD's mark of the titles
        content = line.lstrip(' \t"')
        if content.startswith("#") and not re.match(r"#(n/a|[\w/]+[!?]|\s*[,;\t]\s*\w)", content, re.IGNORECASE):
            comments.append((number, content[1:].strip()))
        elif content.strip(' \t\u00a0",;|') and not re.match(r"sep=.", content):
            lines.append((number, re.split(r"\s#\s", line)[0] if content[0].isdigit() else line))
        number += 1 + whole.count("\r")  # a quoted cell may span lines
    return lines, comments


def _split(line: str, separator: str) -> list[str]:
    if not ('"' in line or "[" in line or "(" in line):  # rows of numbers, of which a log has many
        words = line.split()
        if separator == " ":
            return words
        if words == [line]:
            return line.split(separator)
        return [" ".join(cell.split()) for cell in line.split(separator)]
    if separator == " ":
        line = " ".join(line.split())
        line = re.sub(r" (?=[\[(])", "\u00a0", line)  # a unit stays with its title
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [" ".join(cell.split()) for cell in cells]


def _share_of_numbers(line: str, separator: str) -> float:
    cells = [cell for cell in _split(line, separator) if cell]
    numbers = sum(map(is_value, cells))
    if numbers == 0 or len(cells) < 2:
        return 0.0
    return (numbers + sum(map(is_missing, cells))) / len(cells)


def _rows(lines: _Lines, separator: str) -> list[Row]:
    rows = (Row(number, _split(line, separator)) for number, line in lines)
    return [row for row in rows if not all(map(is_missing, row.cells))]


def _layout_by_titles(lines: _Lines, required: Sequence[str]) -> tuple[str, list[Row], list[Row]]:
    """The separator that gives a row with these titles, the rows down to that one, and those below it."""
    for separator in _SEPARATORS:
        rows = _rows(lines, separator)
        for first, row in enumerate(rows[:_LINES_TO_SNIFF], 1):
            has_titles = set(required) <= set(map(simplified, row.cells))
            if has_titles and any(is_number(cell) for below in rows[first:] for cell in below.cells):
                return separator, rows[:first], rows[first:]
    raise InputError(f"found no rows under the titles {' and '.join(required)}")


def _layout_by_numbers(lines: _Lines) -> tuple[str, list[Row], list[Row]]:
    """The separator that gives the largest share of numbers, the rows above the first row of numbers, and the rest."""
    sample = [line for _, line in lines[-_LINES_TO_SNIFF:]]
    separator = max(_SEPARATORS, key=lambda separator: sum(_share_of_numbers(line, separator) for line in sample))
    rows = _rows(lines, separator)
    head = rows[:_ROWS_TO_FIND_START]
    number_columns = [[index for index, cell in enumerate(row.cells) if is_value(cell)] for row in head]
    leading_columns = Counter(columns[0] for columns in number_columns if len(columns) > 1)
    if not leading_columns:
        return separator, *_single_column(rows)
    leading = leading_columns.most_common(1)[0][0]
    first = next(at for at, columns in enumerate(number_columns) if leading in columns and len(columns) > 1)
    whole_row = rows[first].cells
    while first and number_columns[first - 1] and _is_faulty_data(rows[first - 1].cells, whole_row, on_top=first == 1):
        first -= 1
    return separator, rows[:first], rows[first:]


def _single_column(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows above a list of numbers, and those from its start on."""
    first = next((at for at, row in enumerate(rows) if is_number(row.cells[0])), len(rows))
    if len(rows) - first < 2 or any(any(row.cells[1:]) for row in rows[first:]):
        raise InputError("found no table of numbers")
    return rows[:first], rows[first:]


def _is_faulty_data(cells: list[str], like: list[str], *, on_top: bool) -> bool:
    """Whether a row above the first complete one is data with a bad cell, and not titles or a count of rows."""
    more_words = _count_words(cells) - _count_words(like)
    if on_top:
        return len(cells) == len(like) and more_words <= 0 and sum(map(bool, cells)) > 1
    return len(cells) == len(like) and more_words <= 1


def _count_words(cells: list[str]) -> int:
    return sum(not is_number(cell) and not is_missing(cell) for cell in cells)


def _pop_titles(above: list[Row], width: int) -> list[str]:
    """Take the row of titles off the end of `above`, and a row of units under it."""
    filled = [cell for cell in above[-1].cells if cell] if above else []
    if len(filled) < min(width, 2) or all(map(is_number, filled)):
        return []
    titles = above.pop().cells
    if above and len(above[-1].cells) == len(titles) and all(_UNIT_CELL.fullmatch(cell) for cell in titles):
        units = [unit.strip("[]()-") for unit in titles]
        pairs = zip(above.pop().cells, units, strict=True)
        titles = [f"{name} [{unit}]" if unit and not name.endswith(f"[{unit}]") else name for name, unit in pairs]
    return titles


def _padded(row: Row, width: int, separator: str) -> Row:
    """Spreadsheets add and drop empty cells at the end of a row. Between spaces, nothing shows which is missing."""
    cells = row.cells
    if len(cells) == width:
        return row
    if any(cells[width:]) or (separator == " " and len(cells) < width):
        hint = "; decimal commas need semicolons or tabs between the cells" if separator == "," else ""
        raise InputError(f"line {row.line} has {len(cells)} cells, but the table has {width} columns{hint}")
    return Row(row.line, cells[:width] + [""] * (width - len(cells)))
