"""The picture of a kinetic fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure, SubFigure
from nibabel.affines import voxel_sizes

from ..core.frames import Frames
from ..kernels.mask import box_around
from ..kinetics.common import Flag
from ..kinetics.model import LinePlot, ModelInput
from ..report.drawing import despine, show
from ..report.views import brightest_planes, is_upside_down, viewing_axes

_MOST_REGIONS = 10
_LONGEST_LABEL = 48
_LONGEST_SCAN_IN_SECONDS = 600
_FLAG_COLOURS = {"good": "#d9d9d9", "bound": "#56b4e9", "poor": "#e69f00", "both": "#b2182b", "image": "#6a3d9a"}
_WINDOW_COLOUR = "#ececec"
# A colour scale reaches below zero if the map does so by more than this share of its top.
_LEAST_NEGATIVE_SHARE = 0.02
# Sizes in inches.
_WIDTH = 13
_CURVES_HEIGHT = 4
_LINE_PLOT_HEIGHT = 3.6
_PLANE_HEIGHT = 2.3
_COLOUR_BAR_HEIGHT = 0.5


class MapPanels(NamedTuple):
    """The `volumes` (x, y, z) by title with the main parameter first, their `flags`, and the image's `affine` in mm."""

    volumes: Mapping[str, np.ndarray]
    flags: np.ndarray
    affine: np.ndarray


class RegionPanel(NamedTuple):
    """The regions' `measured` curves (n_regions, n_frames), and what the model gives of the rest.

    The rest is the `fitted` curves, the `line_plot` of a graphical method, and the `window` of time that was used.
    """

    title: str
    labels: Sequence[str]
    measured: np.ndarray
    fitted: np.ndarray | None
    line_plot: LinePlot | None = None
    window: tuple[float, float] | None = None


def fit_figure(
    *,
    maps: MapPanels | None,
    model_input: ModelInput | None,
    input_title: str,
    regions: RegionPanel,
    frames: Frames,
    unit: str,
) -> Figure:
    """Draw planes through the maps of an image, above the input and each region's curves, which are in `unit`."""
    heights: dict[str, float] = {}
    if maps is not None:
        heights["maps"] = _PLANE_HEIGHT * len(viewing_axes(maps.flags.shape)) + _COLOUR_BAR_HEIGHT
    heights["curves"] = _CURVES_HEIGHT
    if regions.line_plot is not None:
        heights["line plot"] = _LINE_PLOT_HEIGHT
    figure = Figure(figsize=(_WIDTH, sum(heights.values())), layout="constrained")
    rows: Any = figure.subfigures(len(heights), height_ratios=list(heights.values()), squeeze=False)
    parts = dict(zip(heights, rows[:, 0], strict=True))

    if maps is not None:
        _draw_maps(parts["maps"], maps)
    region_axes = _draw_input(parts["curves"], model_input, input_title, frames)
    _draw_regions(region_axes, regions, frames)
    for axes in parts["curves"].axes:
        axes.set(xlabel=f"Time ({_time_unit(frames)[0]})", ylabel=_plain(unit))
        despine(axes)
    if regions.line_plot is not None:
        _draw_line_plot(parts["line plot"], regions.line_plot, frames)
    return figure


def _time_unit(frames: Frames) -> tuple[str, int]:
    """The unit of the time axes, and its length in seconds."""
    return ("min", 60) if frames.end[-1] > _LONGEST_SCAN_IN_SECONDS else ("s", 1)


def _draw_input(figure: SubFigure, model_input: ModelInput | None, title: str, frames: Frames) -> Axes:
    """Draw the input, if there is one, and return the panel that is left for the regions."""
    if model_input is None:
        return figure.subplots()
    input_axes, region_axes = figure.subplots(1, 2, width_ratios=[1, 1.6])
    in_scan = model_input.times <= frames.end[-1]
    input_axes.plot(model_input.times[in_scan] / _time_unit(frames)[1], model_input.values[in_scan], "k.-", lw=1, ms=4)
    input_axes.set_title(title)
    return region_axes


def _draw_regions(axes: Axes, regions: RegionPanel, frames: Frames) -> None:
    _, seconds_per_unit = _time_unit(frames)
    times = frames.mid / seconds_per_unit
    axes.set_title(regions.title)
    if regions.window is not None:
        start, end = np.divide(regions.window, seconds_per_unit)
        axes.axvspan(start, end, color=_WINDOW_COLOUR, zorder=0, label="time that is used")
    for index, label in enumerate(regions.labels[:_MOST_REGIONS]):
        label = _plain(label[-_LONGEST_LABEL:].lstrip("_"))  # Matplotlib hides a label that starts with "_"
        if regions.fitted is None:
            axes.plot(times, regions.measured[index], ".-", lw=0.5, ms=4, label=label)
        else:
            (line,) = axes.plot(times, regions.fitted[index], label=label)
            axes.plot(times, regions.measured[index], ".", color=line.get_color(), ms=4)
    n_regions = len(regions.labels)
    title = f"first {_MOST_REGIONS} of {n_regions} regions" if n_regions > _MOST_REGIONS else None
    axes.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _draw_line_plot(figure: SubFigure, plot: LinePlot, frames: Frames) -> None:
    """The plot with its lines, beside each point's distance from its line, where a bend is easier to see."""
    time_unit, seconds_per_unit = _time_unit(frames)
    times = frames.mid / seconds_per_unit
    t_star = plot.t_star / seconds_per_unit
    late = plot.is_fitted
    early = frames.mid < plot.t_star
    x, y, line = (values[:_MOST_REGIONS] for values in (plot.x, plot.y, plot.line))
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = 100 * (y - line) / np.abs(y)

    plot_axes, residual_axes = figure.subplots(1, 2)
    for index in range(len(x)):
        colour = f"C{index}"
        plot_axes.plot(x[index, late], line[index, late], color=colour, lw=1)
        plot_axes.plot(x[index], line[index], color=colour, lw=0.4)
        plot_axes.plot(x[index, late], y[index, late], "o", color=colour, ms=4)
        plot_axes.plot(x[index, early], y[index, early], "o", color=colour, ms=4, mfc="none", mew=0.7)
        residual_axes.plot(times[late], percent[index, late], "o-", color=colour, ms=4, lw=0.7)
        residual_axes.plot(times[early], percent[index, early], "o", color=colour, ms=4, mfc="none", mew=0.7)

    # The late points set the scales, because the first frames divide by nearly nothing.
    plot_axes.set(xlim=_span_with_zero(x[:, late]), ylim=_span_with_zero(y[:, late]))
    plot_axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
    if early.any():
        plot_axes.plot([], [], "ko", ms=4, mfc="none", label="before t*")
    plot_axes.plot([], [], "ko", ms=4, label=f"fitted, from t* = {t_star:.4g} {time_unit}")
    plot_axes.legend(frameon=False, fontsize=9, loc="upper left")

    largest = max(2.5 * _span_with_zero(np.abs(percent[:, late]))[1], 1.0)
    residual_axes.axhline(0, color="k", lw=0.7)
    residual_axes.axvline(t_star, color="k", ls="--", lw=1)
    residual_axes.annotate(" t*", (t_star, 0.95), xycoords=("data", "axes fraction"))
    residual_axes.set(title="Distance from the line: an arch after t* means that t* is too early")
    residual_axes.set(xlabel=f"Time ({time_unit})", ylabel="% of the point's height", ylim=(-largest, largest))
    despine(plot_axes, residual_axes)


def _span_with_zero(values: np.ndarray) -> tuple[float, float]:
    """Limits for an axis that shows zero and all finite `values`."""
    finite = np.r_[0.0, values[np.isfinite(values)]]
    return 1.05 * finite.min(), max(1.05 * finite.max(), 1e-9)


def _draw_maps(figure: SubFigure, maps: MapPanels) -> None:
    """One column for each map and one for the flags; one row for each plane."""
    is_fitted = maps.flags != Flag.NOT_FITTED.value
    main_volume = next(iter(maps.volumes.values()))
    # Flagged voxels, such as those of a blood pool, do not choose the planes and the scales, unless most are flagged.
    is_good = maps.flags == 0
    is_typical = is_good if is_good.sum() > is_fitted.sum() / 2 else is_fitted
    voxel_size = tuple(voxel_sizes(maps.affine))
    box = box_around(is_fitted, 0)
    typical = np.nan_to_num(np.where(is_typical, main_volume, 0)[box])
    planes = brightest_planes(typical, max(np.percentile(typical, 99), 1e-9), box, maps.flags.shape, voxel_size)
    grid = figure.subplots(len(planes), len(maps.volumes) + 1, squeeze=False)

    def draw_column(column: np.ndarray, volume: np.ndarray, title: str, **style: Any) -> Colorbar:
        for axes, plane in zip(column, planes, strict=True):
            shown = show(axes, plane.cut(volume), plane.aspect, **style)
            axes.yaxis.set_inverted(is_upside_down(maps.affine, plane.axis))
        column[0].set_title(_plain(title).replace(" (", "\n("), fontsize=10)
        return figure.colorbar(shown, ax=list(column), location="bottom", shrink=0.85, fraction=0.06, pad=0.02)

    for column, (title, volume) in zip(grid.T[:-1], maps.volumes.items(), strict=True):
        draw_column(column, volume, title, **_colour_scale(volume[is_typical]))
    colour_numbers = np.where(is_fitted, np.minimum(maps.flags // 2, len(_FLAG_COLOURS) - 1), np.nan)
    colours = ListedColormap(list(_FLAG_COLOURS.values()))
    colour_bar = draw_column(
        grid[:, -1], colour_numbers, "Flags", cmap=colours, vmin=-0.5, vmax=len(_FLAG_COLOURS) - 0.5
    )
    colour_bar.set_ticks(range(len(_FLAG_COLOURS)), labels=list(_FLAG_COLOURS))
    for axes, plane in zip(grid[:, 0], planes, strict=True):
        axes.set_ylabel(f"{'ijk'[plane.axis]} = {plane.at}")


def _colour_scale(values: np.ndarray) -> dict[str, Any]:
    """A scale from zero up, or one with blue below zero and red above it if the map has clearly negative values."""
    finite = values[np.isfinite(values)]
    top = _top_of_scale(finite)
    depth = _top_of_scale(-finite) if (finite < 0).any() else 0.0
    if depth <= _LEAST_NEGATIVE_SHARE * top:
        return {"cmap": "viridis", "norm": Normalize(0, top)}
    # One limit for both sides, so that equally deep colours stand for equally large values.
    limit = max(top, depth)
    return {"cmap": "coolwarm", "norm": Normalize(-limit, limit)}


def _top_of_scale(finite: np.ndarray) -> float:
    """Nearly the highest value, unless a few wild fits would set the scale."""
    if not finite.size:
        return 1.0
    most = np.percentile(np.abs(finite), 90)
    nearly_all = np.percentile(finite, 99.5)
    return max(min(nearly_all, 10 * most), 1e-9)


def _plain(text: str) -> str:
    """Escape "$", so that Matplotlib does not read a name from the user's files as a formula."""
    return text.replace("$", r"\$")
