"""Tables of dead-time factors."""

from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.files import about
from ...corrections.dead_time import DeadTimeCurve, check_dead_time_factors
from .table import read_table
from .time_columns import time_columns


def read_dead_time(path: Path) -> DeadTimeCurve:
    """Read a table with the columns time and factor, or start, end and factor. The curve's times are in seconds."""
    table = read_table(path)
    with about(path):
        times = time_columns(table)
        index = table.find("factor", "dead time", "dead time factor", "deadtime correction", "correction")
        if not times.columns or (index is None and len(times.others) != 1):
            raise InputError("a dead-time table needs the titles time[s] and factor, or start[s], end[s] and factor")
        factors = table.column(times.others[0] if index is None else index, below_1000=True)
        check_dead_time_factors(factors)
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
