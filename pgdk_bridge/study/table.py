"""The tables of the paper's study."""

import csv
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Row: TypeAlias = dict[str, Any]


class ScoreTable(list[Row]):
    """Rows that all have the same columns. None is a value that does not apply."""

    def where(self, **wanted: Any) -> "ScoreTable":
        """The rows that have these values in these columns."""
        return ScoreTable(row for row in self if all(row[column] == value for column, value in wanted.items()))

    def one(self, column: str, **wanted: Any) -> Any:
        """The value in the only row that matches."""
        rows = self.where(**wanted)
        if len(rows) != 1:
            raise LookupError(f"{len(rows)} rows have {wanted}")
        return rows[0][column]

    def column(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self])

    def distinct(self, column: str) -> list[Any]:
        """The values of a column, each once, in the order in which they first appear."""
        return list(dict.fromkeys(row[column] for row in self))

    def write(self, path: Path) -> None:
        """Write tab-separated values under a line of column names."""
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerow(self[0])
            writer.writerows([_cell(value) for value in row.values()] for row in self)


def _cell(value: Any) -> str:
    if value is None:
        return "n/a"
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
