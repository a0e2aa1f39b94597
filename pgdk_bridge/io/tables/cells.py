"""Numbers as they are written in the cells of a table."""

import re
from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError

_MISSING = frozenset(["", ".", "-", "--", "\u2013", "\u2014", "n/a", "n.a.", "na", "nan", "#n/a", "null", "none"])
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#nv"}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]{0,400}|[.,]\d{1,400})(?:[eE][+-]?\d{1,3})?")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\u00a0\u202f\u2009]\d{3})+(?:[.,]\d+)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TWO_GROUPS = re.compile(r"[.,]\d+[.,]")
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is n/a, NaN, #DIV/0! or the like."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a sign such as in "95%" or "<5"."""
    return is_number(cell.strip("<>~% "))


def is_zero_or_missing(cell: str) -> bool:
    """Whether a cell is missing, or is 0 whatever the decimal mark."""
    digits = cell.lower().partition("e")[0]
    return is_missing(cell) or (is_number(cell) and not re.search("[1-9]", digits))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that these cells prove to be decimal marks. "1,234" proves nothing; "1,23" and "0,234" do."""
    text = "\n".join(cells)
    possible = {mark for mark in ".," if mark in text}
    if _TWO_GROUPS.search(text):
        possible = {".", ","}
    marks: set[str] = set()
    for cell in cells:
        if marks == possible:
            break
        if is_number(cell) and (mark := _proven_mark(_plain(cell))):
            marks.add(mark)
    return marks


def plain_numbers(cells: Sequence[str], marks: set[str]) -> np.ndarray | None:
    """What `parse_number` gives for each cell, all at once. None unless each is empty or a bare decimal number."""
    text = "\n".join(cells)
    mark = min(marks) if len(marks) == 1 else ""
    if re.search(rf"[^0-9eE+\n{mark}-]", text):
        return None
    try:
        return np.array([cell or "nan" for cell in text.replace(",", ".").split("\n")], dtype=np.float64)
    except ValueError:
        return None


def parse_number(cell: str, marks: set[str], *, below_1000: bool = False) -> float:
    """The value of a cell, NaN if it is missing. `marks` are the decimal marks in use around it."""
    if is_missing(cell):
        return float("nan")
    text = _plain(cell)
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{cell[:40]!r} is not a number")
    mark = _proven_mark(text) or "."
    if _THOUSANDS_OR_DECIMAL.fullmatch(text):
        if below_1000 and not marks:
            marks = {text[-4]}
        if len(marks) != 1:
            raise InputError(
                f"{cell!r} may be {text[:-4]}{text[-3:]} or {text[:-4]}.{text[-3:]}0; "
                "save the table with decimal points and without thousands separators"
            )
        (mark,) = marks
    grouping = _OTHER_MARK[mark]
    whole = text.partition(mark)[0]
    in_groups_of_three = re.fullmatch(rf"[+-]?\d{{1,3}}(?:[{grouping}]\d{{3}})+", whole)
    if text.count(mark) > 1 or (grouping in text and not in_groups_of_three):
        raise InputError(f"{cell[:40]!r} is not a number")
    return float(text.replace(grouping, "").replace(mark, "."))


def _plain(cell: str) -> str:
    """The cell with an ASCII minus, and without spaces or apostrophes between the thousands."""
    cell = cell.replace("\u2212", "-")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def _proven_mark(text: str) -> str | None:
    marks = re.findall(r"[.,]", text)
    if not marks or _THOUSANDS_OR_DECIMAL.fullmatch(text):
        return None
    last = marks[-1]
    separates_thousands = marks.count(last) > 1
    return _OTHER_MARK[last] if separates_thousands else last
