"""Tables with one row per region and frame, as PMOD's .voistat files and tidy exports from R have."""

from dataclasses import replace

from ...core.errors import InputError
from ...io.tables.table import Row, Table, simplified
from ...io.tables.time_columns import time_columns

# In both lists, the first name that a table has counts.
_PMOD_REGION_TITLES = ("VoiName(Region)", "VoiName(Region) [string]", "VoiName")
_REGION_TITLES = (*_PMOD_REGION_TITLES, "voi", "region", "roi", "region name", "name", "label")
_ACTIVITY_TITLES = ("averaged", "average", "mean", "meanactivity", "tac", "activity", "radioactivity", "value", "suv")


def one_column_per_region(table: Table) -> Table:
    """Pivot a long table to the time columns and one column per region. A wide table is returned as it is."""
    region_column = table.find(*_REGION_TITLES, first=True)
    if region_column is None or not (timing := time_columns(table)).columns:
        return table
    rows_by_region: dict[str, list[Row]] = {}
    for row in table.rows:
        rows_by_region.setdefault(row.cells[region_column], []).append(row)
    times = list(timing.columns.values())
    titled = table.find(*_ACTIVITY_TITLES, first=True)
    numeric = [index for index in timing.others if index != region_column and not table.is_text(index)]
    activity_column = numeric[0] if titled is None and len(numeric) == 1 else titled

    times_repeat = len({row.cells[times[0]] for row in table.rows}) < len(table.rows)
    if len(rows_by_region) == 1:
        # One name in every row may as well be the subject's, beside a column per region.
        is_long = titled is not None and simplified(table.name(region_column)) not in ("name", "label")
    else:
        is_long = times_repeat and (table.is_text(region_column) or activity_column is not None)
    if not is_long:
        return table
    if activity_column is None:
        raise InputError(
            "each row names a region, so one column must hold the activity, titled Averaged, mean, TAC or activity; "
            f"found {', '.join(table.titles[:12])}"
        )

    frame_times = _shared_times(rows_by_region, times)
    unit = table.activity_unit(activity_column)
    titles = [table.titles[index] for index in times]
    titles += [f"{region} [{unit}]" if unit else region for region in rows_by_region]
    rows = []
    for own_times, of_frame in zip(frame_times, zip(*rows_by_region.values(), strict=True), strict=True):
        rows.append(Row(of_frame[0].line, [*own_times, *(row.cells[activity_column] for row in of_frame)]))
    return replace(table, titles=tuple(titles), rows=tuple(rows))


def _shared_times(rows_by_region: dict[str, list[Row]], columns: list[int]) -> list[tuple[str, ...]]:
    """The cells of time of each frame, which every region must list once and in the same order."""
    times = {
        region: [tuple(row.cells[index] for index in columns) for row in rows]
        for region, rows in rows_by_region.items()
    }
    first = next(iter(times))
    for region, own_times in times.items():
        if len(set(own_times)) < len(own_times):
            raise InputError(f"the region {region!r} has several rows for one time; give each scan its own table")
        if len(own_times) != len(times[first]):
            raise InputError(
                f"the regions {first!r} and {region!r} have {len(times[first])} and {len(own_times)} rows; "
                "each needs one row per frame"
            )
        for row, own, expected in zip(rows_by_region[region], own_times, times[first], strict=True):
            if own != expected:
                raise InputError(
                    f"line {row.line}: {region!r} has the time {', '.join(own)!r} where {first!r} has "
                    f"{', '.join(expected)!r}; all regions need the same frames"
                )
    return times[first]
