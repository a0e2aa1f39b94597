"""Tables of dead time: correction factors, or the fraction or percentage of counts that is lost or kept."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...corrections.dead_time import DeadTimeCurve, check_dead_time_factors
from .table import Table, read_table
from .time_columns import time_columns
from .titles import Title, Vocabulary, holds_numbers, with_percent_in_titles

_VOCABULARY = Vocabulary(
    {
        "": "count, counts, system, scanner",
        "dead": "dead time, dead, dt",
        "loss": "loss, losses, lost",
        "live": "live time, live",
        "factor": "factor, factors, correction, corr, multiplier, dtc, dtcf, dtf, dcf",
    }
)
# "dead time" or "loss" alone may be a factor, a fraction or a percentage, and "correction [%]" may be 10 or 110.
_QUANTITIES = {
    "factor": r"(dead )?(factor )+(dead )?",
    "lost": r"(dead |loss )+(fraction |percent )+|(fraction |percent )+(dead |loss )+(percent )?",
    "live": r"live (fraction |percent )+|(fraction |percent )+live (percent )?",
}
_TITLES = "'factor' (1.1), 'dead time [%]' (9.1), 'dead time fraction' (0.091) or 'live fraction' (0.909)"
_AGREEMENT = 0.01


def read_dead_time(path: Path) -> DeadTimeCurve:
    """Read a table of time and dead time, or of start, end and dead time. The curve's times are in seconds."""
    table = with_percent_in_titles(read_table(path))
    with about(path):
        times = time_columns(table)
        if not times.columns or not times.others:
            raise InputError("a dead-time table needs the titles time[s] and factor, or start[s], end[s] and factor")
        factors = _factors(table, times.others)
        roles = list(times.columns)
        if roles in (["time"], ["mid"]):
            seconds = times.seconds(roles[0])
            order = np.argsort(seconds)
            spacing = np.diff(seconds[order]).max(initial=0)  # a point also stands for the time around it
            curve = DeadTimeCurve(seconds[order], factors[order], reach=spacing, source=str(path))
        else:
            intervals = times.frames()
            edges = np.column_stack([intervals.start, intervals.end]).ravel()
            curve = DeadTimeCurve(edges, factors.repeat(2), reach=0.0, source=str(path))
    times.warn_of_assumed_unit()
    return curve


def _factors(table: Table, columns: list[int]) -> np.ndarray:
    """The factors on the counts. Columns that state the same in other ways must agree."""
    titles = {index: _VOCABULARY.read(table.titles[index]) for index in columns}
    stated = {index: _as_factors(table, index, title) for index, title in titles.items() if _quantity(title)}
    counters = [index for index, title in titles.items() if not title.unknown and title.terms in ("counter", "")]
    others = [index for index in columns if index not in (*stated, *counters) and holds_numbers(table, index)]
    if not stated:
        cause = "no column holds the dead time"
        if others:
            cause = f"the title {table.titles[others[-1]]!r} is not understood: {titles[others[-1]].problem}"
        raise InputError(f"{cause}. Title the column {_TITLES}")
    (used, factors), *more = stated.items()
    for index, own in more:
        if not np.allclose(own, factors, rtol=_AGREEMENT):
            raise InputError(f"the columns {table.titles[used]!r} and {table.titles[index]!r} disagree; keep one")
    if others:
        unused = ", ".join(repr(table.titles[index]) for index in others)
        warn(f"{table.path}: dead time is taken from {table.titles[used]!r}; not used: {unused}")
    check_dead_time_factors(factors)
    return factors


def _quantity(title: Title) -> str | None:
    if title.unknown or title.unit:
        return None
    return next((name for name, pattern in _QUANTITIES.items() if re.fullmatch(pattern, f"{title.terms} ")), None)


def _as_factors(table: Table, index: int, title: Title) -> np.ndarray:
    """factor = 1 / live fraction = 1 / (1 - lost fraction)."""
    values = table.column(index, below_1000=True)
    quantity = _quantity(title)
    if quantity == "factor":
        return values
    whole = 100 if "percent" in title.terms else 1
    live = values / whole if quantity == "live" else 1 - values / whole
    if live.min() <= 0 or live.max() > 1 + _AGREEMENT:
        raise InputError(
            f"{table.titles[index]!r} must lie between 0 and {whole}, found {values.min():g} to {values.max():g}; "
            f"title the column {_TITLES}"
        )
    return 1 / live
