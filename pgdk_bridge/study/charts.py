"""The charts of the paper's study: the counterparts of its Figures 5 to 7, and the small changes."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .change_tables import FOR_CHANGE
from .plan import DEFAULT
from .rivals import HYPR, LOW_RANK, MP_PCA, PLAIN, SMOOTHED
from .table import ScoreTable

# Okabe and Ito's colours, which the colour-blind can tell apart, with one of Paul Tol's.
_STYLES = {
    "OSEM": ("#000000", "o"),
    "Kernel": ("#E69F00", "s"),
    "DeepKernel": ("#009E73", "^"),
    "PGDK": ("#56B4E9", "v"),
    "itePGDK": ("#D55E00", "D"),
    SMOOTHED: ("#999999", "X"),
    HYPR: ("#CC79A7", "P"),
    LOW_RANK: ("#999933", "h"),
    PLAIN: ("#882255", "p"),
    MP_PCA: ("#44AA99", "<"),
    DEFAULT: ("#0072B2", "*"),
}


def parameter_figure(table: ScoreTable) -> Figure:
    """Figure 5: bias against variance in the brain, for each value of each of itePGDK's parameters."""
    figure, facets = _facets(table, "frame_s", "parameter", 3.4)
    for axes, seconds, parameter, sweep in facets:
        for value, style in zip(sweep.distinct("value"), _STYLES.values(), strict=False):
            _plot_updates(axes, sweep.where(value=value), "variance", "squared_bias", f"{parameter} = {value}", style)
        axes.set_title(f"brain, {seconds:g} s frame")
        axes.legend(fontsize="small")
    figure.supxlabel("variance")
    figure.supylabel("squared bias")
    return figure


def bias_variance_figure(table: ScoreTable) -> Figure:
    """Figure 6: bias against variance in each organ, for each method."""
    figure, facets = _facets(table, "frame_s", "organ", 2.5)
    for axes, seconds, organ, rows in facets:
        for method in rows.distinct("method"):
            _plot_updates(axes, rows.where(method=method), "variance", "squared_bias", method, _STYLES[method])
        axes.set_title(f"{organ}, {seconds:g} s frame")
        _log_x(axes)
    figure.supxlabel("variance")
    figure.supylabel("squared bias")
    _legend(figure)
    return figure


def error_figure(errors: ScoreTable, contrast: ScoreTable) -> Figure:
    """Figure 7: for each count level, the organs' errors in short and long frames, and contrast against noise."""
    count_levels = errors.distinct("counts")
    durations = errors.distinct("frame_s")
    figure, panels = _panels(len(count_levels), len(durations) + 1, 4.1)
    for (*error_panels, contrast_panel), counts in zip(panels, count_levels, strict=True):
        for axes, seconds in zip(error_panels, durations, strict=True):
            _plot_errors(axes, errors.where(counts=counts, frame_s=seconds))
            axes.set_title(f"{counts / 1e6:g}M counts, {seconds:g} s frames")
        _plot_contrast(contrast_panel, contrast.where(counts=counts))
        contrast_panel.set_title(f"{counts / 1e6:g}M counts, last frame")
    _legend(figure)
    return figure


def change_figure(curves: ScoreTable) -> Figure:
    """The time course of each small change as each method shows it. Rivals have their best setting for the organs."""
    curves = ScoreTable(row for row in curves if row["tuned_for"] != FOR_CHANGE)
    figure, facets = _facets(curves, "counts", "change", 5)
    for axes, counts, change, rows in facets:
        _plot_change(axes, rows)
        axes.set_title(f"{change}, {counts / 1e6:g}M counts")
    figure.supxlabel("time (min)")
    figure.supylabel("change of the region's mean (%)")
    _legend(figure)
    return figure


def _plot_change(axes: Axes, curves: ScoreTable) -> None:
    truth = curves.where(method="OSEM")
    minutes = truth.column("minutes")
    axes.plot(minutes, truth.column("true_change_percent"), color="0.87", lw=7, label="Truth")
    for method in curves.distinct("method"):
        colour, marker = _STYLES[method]
        shown = curves.where(method=method).column("change_percent")
        axes.plot(minutes, shown, marker=marker, color=colour, ms=_marker_size(marker), lw=1, label=method)


def _plot_errors(axes: Axes, errors: ScoreTable) -> None:
    """A band for each organ, in which the methods stand side by side."""
    organs = errors.distinct("organ")
    methods = errors.distinct("method")
    for shift, method in zip(np.linspace(-0.38, 0.38, len(methods)), methods, strict=True):
        values = errors.where(method=method).column("mse_db")
        colour, marker = _STYLES[method]
        axes.plot(np.arange(len(organs)) + shift, values, marker, color=colour, ms=_marker_size(marker), label=method)
    for position in range(1, len(organs), 2):
        axes.axvspan(position - 0.5, position + 0.5, color="0.94", zorder=0)
    axes.set_xticks(range(len(organs)), organs, fontsize="small")
    axes.set_xlim(-0.5, len(organs) - 0.5)
    axes.set_ylabel("MSE (dB)")


def _plot_contrast(axes: Axes, contrast: ScoreTable) -> None:
    for method in contrast.distinct("method"):
        _plot_updates(axes, contrast.where(method=method), "background_sd_percent", "contrast", method, _STYLES[method])
    axes.set_xlabel("background SD (%)")
    axes.set_ylabel(f"grey / white (truth {contrast[0]['true_contrast']:.2f})")
    _log_x(axes)


def _panels(rows: int, columns: int, panel_inches: float) -> tuple[Figure, Any]:
    figure = Figure((panel_inches * columns, 3 * rows), dpi=90, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _facets(table: ScoreTable, down: str, across: str, panel_inches: float) -> tuple[Figure, list[Any]]:
    """A panel for each pair of values in two columns, as (axes, value down, value across, the rows that have both)."""
    rows, columns = table.distinct(down), table.distinct(across)
    figure, panels = _panels(len(rows), len(columns), panel_inches)
    cells = zip(panels.flat, product(rows, columns), strict=True)
    return figure, [(axes, row, column, table.where(**{down: row, across: column})) for axes, (row, column) in cells]


def _plot_updates(axes: Axes, rows: ScoreTable, x: str, y: str, label: str, style: tuple[str, str]) -> None:
    """A line through the columns `x` and `y` over the updates of EM, with the largest symbol at the last."""
    colour, marker = style
    axes.plot(rows.column(x), rows.column(y), marker=marker, color=colour, ms=3, lw=1)
    axes.plot(rows[-1][x], rows[-1][y], marker, color=colour, ms=_marker_size(marker), label=label)
    axes.locator_params(nbins=5)


def _marker_size(marker: str) -> int:
    return 11 if marker == "*" else 6


def _log_x(axes: Axes) -> None:
    """Make x logarithmic, with more ticks per decade the less it spans."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high > 40 * low:
        ticks_in_decade = [1]
    elif high > 8 * low:
        ticks_in_decade = [1, 3]
    else:
        ticks_in_decade = [1, 2, 5]
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_decade))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside upper center", ncols=min(len(labels), 8), frameon=False, columnspacing=0.8
    )
