"""What a column measures. A title is read word by word, and means nothing unless every word is known."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from .cells import is_missing, is_number, is_value
from .table import Row, Table

_WORD = re.compile(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+|\d+|[^\s_.,;()\[\]{}'\"-]")
_ACTIVITY_UNIT = re.compile(
    r"(?<![^\W_])(?:(?P<activity>[^\W\d_]{0,5}?(?:bq|ci|becquerels?|curies?))(?:\s*/\s*|[ _]per[ _]|[_.])"
    r"(?P<volume>m?l|ccm?|cm\^?3|g)|%id/[a-z]+|suv|cps|cpm)(?![^\W_])",
    re.IGNORECASE,
)
_NO_UNIT = re.compile(r"[\[(]\s*(?:1|1/1|0\s*(?:-|to|\.\.)\s*1)\s*[\])]")
_SHORTEST_GLUED_WORD = 3
_LONGEST_TITLE = 200
_COMMON_TERMS = {
    "": "the, of, in, unitless, dimensionless, measured, value, values",
    "percent": "%, percent, per cent, percentage, pct, perc",
    "fraction": "fraction, fractions, frac, fractional, proportion",
    "not": "not, non, no, without, un",
    "counter": "frame, frames, index, id, number, nr, #, subject, sub, session, ses, run, date, unnamed: 0",
}


@dataclass(frozen=True)
class Title:
    """A title as a vocabulary reads it.

    `terms` stand for its words, in order and with spaces between. `unknown` are the words that have no term.
    `unit` is its unit of activity.
    """

    terms: str
    unknown: tuple[str, ...]
    unit: str | None

    @property
    def problem(self) -> str:
        """Why the title may have been given no meaning."""
        if self.unknown:
            return f"it has the unknown word {self.unknown[0]!r}"
        return "its words do not name one quantity"


class Vocabulary:
    """The words of one kind of table. `terms` gives each term's spellings, with commas between; "" is for fillers."""

    def __init__(self, terms: Mapping[str, str]) -> None:
        self._term_of = {
            "".join(_words(spelling)): term
            for group in (_COMMON_TERMS, terms)
            for term, spellings in group.items()
            for spelling in spellings.split(",")
        }

    def read(self, title: str) -> Title:
        """Case, punctuation and spaces do not matter: "ParentFraction" is "parent fraction"."""
        title = _NO_UNIT.sub(" ", title[:_LONGEST_TITLE])
        unit = None
        if found := _ACTIVITY_UNIT.search(title):
            unit = f"{found['activity']}/{found['volume']}" if found["activity"] else found[0]
            title = f"{title[: found.start()]} {title[found.end() :]}"
        words = _words(title)
        terms, unknown = [], []
        while words:
            length = next((n for n in range(len(words), 0, -1) if "".join(words[:n]) in self._term_of), 0)
            if length:
                terms.append(self._term_of["".join(words[:length])])
            elif parts := self._parts(words[0]):
                terms += [self._term_of[part] for part in parts]
            else:
                unknown.append(words[0])
            words = words[length or 1 :]
        return Title(" ".join(filter(None, terms)), tuple(unknown), unit)

    def _parts(self, glued: str) -> list[str]:
        """The known words that make up the whole of `glued`; empty if there are none."""
        parts_from: dict[int, list[str]] = {len(glued): []}
        for start in reversed(range(len(glued))):
            for end in range(start + _SHORTEST_GLUED_WORD, len(glued) + 1):
                if end in parts_from and glued[start:end] in self._term_of:
                    parts_from[start] = [glued[start:end], *parts_from[end]]
        return parts_from.get(0, [])


def with_percent_in_titles(table: Table) -> Table:
    """The table with the sign of cells such as "95.2%" moved to their column's title."""
    columns = [[row.cells[index] for row in table.rows] for index in range(table.width)]
    titles = list(table.titles)
    for index, title in enumerate(table.titles):
        filled = [cell for cell in columns[index] if not is_missing(cell)]
        if filled and all(cell.endswith("%") and is_number(cell[:-1].rstrip()) for cell in filled):
            columns[index] = [cell.removesuffix("%").rstrip() for cell in columns[index]]
            titles[index] = title if "%" in title else f"{title} [%]"
    rows = (Row(row.line, cells) for row, *cells in zip(table.rows, *columns, strict=True))
    return replace(table, titles=tuple(titles), rows=tuple(rows))


def holds_numbers(table: Table, index: int) -> bool:
    """Whether any cell of a column is a number. Labels, dates and remarks need no meaning."""
    return any(is_value(row.cells[index]) for row in table.rows)


def _words(title: str) -> list[str]:
    return [word.casefold() for word in _WORD.findall(title)]
