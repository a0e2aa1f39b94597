"""The figures behind `plots` and the report, from checked (x, y, z, ...) arrays."""

from base64 import b64encode
from collections.abc import Collection, Mapping, Sequence
from io import BytesIO
from itertools import cycle
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, ScalarFormatter

from ..core.frames import Frames
from ..kernels.kernel import Kernel
from ..kernels.mask import box_around
from .views import Box, Plane, is_upside_down, scale_top, viewing_axes

ALARM = "#d11a2a"
OUTLINE = "#22d3ee"
REGION_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#0072b2", "#b9c4cf")
LINE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
_PAGE_INCHES = 11.0
_ATTENTION_REACH = 9  # voxels that are always shown on each side of a voxel


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), dpi=90)
        self.set_layout_engine("none")
        self.views: list[tuple[Axes, int]] = []  # the panels that show an image, and the axis that each looks along

    def upright(self, affine: np.ndarray | None) -> "Picture":
        """Flip those of the `views` that would have the patient's back or feet at the top."""
        for axes, axis in self.views:
            axes.yaxis.set_inverted(is_upside_down(affine, axis))
        return self

    def with_margins(self, left: float, bottom: float, right: float, top: float, **gaps: float) -> "Picture":
        """Set the margins, in inches. A layout engine would take longer than the drawing."""
        width, height = self.get_size_inches()
        self.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height, **gaps)
        return self

    def data_url(self) -> str:
        return data_url(self._repr_png_())

    def _repr_png_(self) -> bytes:
        file = BytesIO()
        self.savefig(file, format="png", dpi="figure", metadata={"Software": None})
        return file.getvalue()


def data_url(png: bytes) -> str:
    """A picture as text, so that the page needs no other file."""
    return "data:image/png;base64," + b64encode(png).decode()


def outline(inside: np.ndarray) -> np.ndarray:
    """The edges between the pixels of a plane that are inside and those that are not, as (edges, 2 ends, x and y)."""
    padded = np.pad(inside, 1)
    vertical_starts = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1]
    horizontal_starts = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1]
    vertical = vertical_starts + np.array([[0, 0], [0, 1]])
    horizontal = horizontal_starts + np.array([[0, 0], [1, 0]])
    return np.concatenate([vertical, horizontal])


def compare(
    images: Mapping[str, np.ndarray], planes: Sequence[Plane], shown: np.ndarray, frames: Frames | None
) -> Picture:
    """A block for each of the `shown` frames, with a column for each image and a row for each plane."""
    widths, heights = zip(*(plane.size_mm for plane in planes), strict=True)
    inches_per_mm = min(3.2 / max(heights), 2.6 / max(widths))
    block_width = len(images) * max(inches_per_mm * max(widths), 1.0) + 0.9
    block_height = inches_per_mm * sum(heights) + 0.8
    columns = int(np.clip(1.15 * _PAGE_INCHES // block_width, 1, len(shown)))
    rows = ceil(len(shown) / columns)
    figure = Picture(block_width * columns, block_height * rows)
    figure.set_layout_engine("constrained")
    n_frames = next(iter(images.values())).shape[-1]
    for block, frame in zip(figure.subfigures(rows, columns, squeeze=False).flat, shown, strict=False):
        _compare_one_frame(block, {name: image[..., frame] for name, image in images.items()}, planes)
        if frames is not None:
            block.suptitle(f"Frame {frame}: {frames.start[frame]:g} to {frames.end[frame]:g} s", fontsize=11)
        elif n_frames > 1:
            block.suptitle(f"Frame {frame}", fontsize=11)
    return figure


def _compare_one_frame(block: SubFigure, volumes: Mapping[str, np.ndarray], planes: Sequence[Plane]) -> None:
    heights = [plane.size_mm[1] for plane in planes]
    panels = block.subplots(len(planes), len(volumes), squeeze=False, height_ratios=heights)
    shown_values = [np.concatenate([plane.cut(volume).ravel() for plane in planes]) for volume in volumes.values()]
    top = scale_top(min(shown_values, key=_roughness))
    for column, (name, volume) in zip(panels.T, volumes.items(), strict=True):
        for axes, plane in zip(column, planes, strict=True):
            drawn = show(axes, plane.cut(volume), plane.aspect, cmap="inferno", vmin=0, vmax=top)
        column[0].set_title(name, fontsize=10, parse_math=False)
    if len(planes) > 1:
        for axes, plane in zip(panels[:, 0], planes, strict=True):
            axes.set_ylabel(plane.name)
    block.colorbar(drawn, ax=panels, shrink=0.7 / len(planes) ** 0.7)


def _roughness(values: np.ndarray) -> float:
    """The total variation. It is infinite for an empty image, which must not set a colour scale."""
    return np.abs(np.diff(values)).sum() if values.any() else np.inf


def curves(
    by_region: Mapping[str, Mapping[str, np.ndarray]], frames: Frames, unit: str, moved: Collection[str] = ()
) -> Picture:
    """A panel for each region, with a curve for each image. Regions whose curve the kernel has `moved` are red."""
    columns = min(len(by_region), 3)
    rows = ceil(len(by_region) / columns)
    figure = Picture(max(_PAGE_INCHES / 3 * columns, 5.5), 2.5 * rows + 0.4)
    figure.with_margins(1.0, 0.55, 0.2, 0.35, wspace=0.28, hspace=0.48)
    for position, (region, by_image) in enumerate(by_region.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        _plot_curves(axes, by_image, frames)
        axes.yaxis.set_label_coords(0, 0)  # it has no label, and finding a place for one measures every tick again
        title, colour, background = (f"{region}: differs", ALARM, "#fdecee") if region in moved else (region, "k", "w")
        axes.set_title(title, color=colour, y=1, fontsize=11, parse_math=False)
        axes.set_facecolor(background)
    for text in figure.axes[0].legend(frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
    figure.supylabel(f"Mean ({unit[:40]})", x=0.008, fontsize=10, parse_math=False)
    return figure


def _plot_curves(axes: Axes, by_image: Mapping[str, np.ndarray], frames: Frames) -> None:
    """The first image's curve as black points, and the others as coloured lines."""
    colours = cycle(LINE_COLOURS)
    for position, (name, curve) in enumerate(by_image.items()):
        label = name.lstrip("_")  # Matplotlib hides labels that begin with an underscore
        if position == 0:
            axes.plot(frames.mid, curve, label=label, color="k", marker="o", ms=3, lw=0.6)
        else:
            axes.plot(frames.mid, curve, label=label, color=next(colours))
    values = np.array(list(by_image.values()))
    bottom = 1.08 * min(values.min(), 0)
    top = 1.08 * max(values.max(), 0)
    axes.set_ylim(bottom, top or 1)
    axes.locator_params("y", nbins=4)
    axes.ticklabel_format(axis="y", scilimits=(-2, 5))
    axes.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of a long title
    _time_axis(axes, frames)


def counts(values: np.ndarray, frames: Frames) -> Picture:
    """The counts by frame, with a cross on empty frames, and the count rate by time."""
    figure = Picture(_PAGE_INCHES, 2.7).with_margins(1.0, 0.55, 0.2, 0.15, wspace=0.25)
    by_frame, by_time = figure.subplots(1, 2)
    empty_frames = np.flatnonzero(values == 0)
    by_frame.stairs(values, np.arange(len(values) + 1) - 0.5, fill=True, color=LINE_COLOURS[0])
    by_frame.plot(empty_frames, values[empty_frames], "x", color=ALARM, clip_on=False)
    by_frame.set(ylabel="Counts", ylim=(0, None))
    frame_axis(by_frame)

    count_rate = values / frames.duration
    by_time.plot(frames.mid, count_rate, "o-", color=LINE_COLOURS[0], ms=3)
    by_time.set(ylabel="Counts per second", ylim=(0, 1.08 * count_rate.max() or 1))
    _time_axis(by_time, frames)
    for axes in (by_frame, by_time):
        axes.yaxis.set_major_formatter(EngFormatter())
    return figure


def mask(mean: np.ndarray, body: np.ndarray, inside: np.ndarray | None, voxel_size: tuple[float, ...]) -> Picture:
    """Maximum-intensity projections of `mean`, with the outline of `inside`, and in red the body outside it."""
    whole_image = tuple(slice(0, length) for length in mean.shape)
    figure, views = projections(whole_image, mean.shape, voxel_size)
    top = scale_top(mean[body])
    for axes, plane in views:
        projection = mean.max(plane.axis).T.clip(0)
        # The square root shows low uptake, which is what a mask loses first.
        show(axes, np.sqrt(projection / top), plane.aspect, cmap="gray", vmin=0, vmax=1)
        if inside is not None:
            fraction_left_out = (body & ~inside).sum(plane.axis) / np.maximum(body.sum(plane.axis), 1)
            translucent_red = np.stack(np.broadcast_arrays(1.0, 0.1, 0.15, 0.65 * fraction_left_out.T), -1)
            show(axes, translucent_red, plane.aspect)
            _plot_outline(axes, inside.max(plane.axis).T)
    return figure


def _plot_outline(axes: Axes, inside: np.ndarray) -> None:
    edges = outline(inside) - 0.5  # Matplotlib puts the centres of pixels at whole numbers
    # A NaN after each edge lifts the pen, so that one line draws them all.
    points = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(points[:, 0], points[:, 1], OUTLINE, lw=1)


def regions(parts: Mapping[str, np.ndarray], planes: Sequence[Plane]) -> Picture:
    """Where the regions lie. They come brightest first, and along each line of sight the brightest is drawn."""
    shape = next(iter(parts.values())).shape
    figure, views = projections(planes[0].box, shape, planes[0].voxel_size, height=2.6, legend_width=2.8)
    for axes, plane in views:
        seen = np.array([part[plane.box].any(plane.axis).T for part in parts.values()])
        labels = np.where(seen.any(0), seen.argmax(0), np.nan)
        show(axes, labels, plane.aspect, cmap=ListedColormap(REGION_COLOURS), vmin=0, vmax=len(REGION_COLOURS))
    for (name, part), colour in zip(parts.items(), REGION_COLOURS, strict=False):
        figure.axes[0].plot([], "s", color=colour, label=f"{name}: {part.sum():,} voxels")
    figure.legend(loc="center right", frameon=False)
    return figure


def attention(kernel: Kernel, voxels: Sequence[Any], mean: np.ndarray, voxel_size: tuple[float, ...]) -> Picture:
    """A column for each voxel, with its row of the kernel summed along each axis and drawn over `mean`."""
    along = viewing_axes(mean.shape)
    figure = Picture(2.05 * len(voxels) + 1.3, 2.0 * len(along) + 0.6)
    figure.with_margins(0.35, 0.1, 1.0, 0.55, wspace=0.06, hspace=0.06)
    panels = figure.subplots(len(along), len(voxels), squeeze=False)
    top = scale_top(mean)
    for column, voxel in zip(panels.T, voxels, strict=True):
        weights = kernel.attention(voxel).reshape(mean.shape)
        centre = tuple(int(index) for index in np.unravel_index(kernel._voxel_number(voxel), mean.shape))
        box = _box_of_neighbours(weights, centre)
        for axes, axis in zip(column, along, strict=True):
            plane = Plane(axis, centre[axis], box, voxel_size)
            show(axes, plane.cut(mean), plane.aspect, cmap="gray", vmin=0, vmax=top)
            drawn = _show_weights(axes, weights, centre, plane)
            figure.views.append((axes, axis))
        column[0].set_title(_attention_title(weights, centre), y=1, fontsize=10)
    if len(along) > 1:
        for axes, axis in zip(panels[:, 0], along, strict=True):
            axes.set_ylabel(f"summed along {'xyz'[axis]}")
    width, height = figure.get_size_inches()
    bar = figure.add_axes(((width - 0.85) / width, 0.2 / height, 0.12 / width, 1.8 / height))
    figure.colorbar(drawn, bar, ticks=(0, 0.5, 1), label="Weight / largest")
    return figure


def _box_of_neighbours(weights: np.ndarray, centre: tuple[int, ...]) -> Box:
    shown = weights != 0
    shown[tuple(slice(max(index - _ATTENTION_REACH, 0), index + _ATTENTION_REACH + 1) for index in centre)] = True
    return box_around(shown, 1)


def _show_weights(axes: Axes, weights: np.ndarray, centre: tuple[int, ...], plane: Plane) -> Any:
    """Draw the weights summed across the plane, and a cross on their voxel."""
    summed = weights[plane.box].sum(plane.axis).T
    relative = np.where(summed > 0, summed / max(summed.max(), 1e-30), np.nan)
    drawn = show(axes, relative, plane.aspect, cmap="plasma", vmin=0, vmax=1)
    axes.plot(*plane.position(centre), "+", color=OUTLINE, ms=9, mew=1.5)
    return drawn


def _attention_title(weights: np.ndarray, centre: tuple[int, ...]) -> str:
    indices = ", ".join(str(index) for index, length in zip(centre, weights.shape, strict=True) if length > 1)
    # So many equal weights would lower independent noise as much.
    effective_voxels = weights.sum() ** 2 / max((weights**2).sum(), 1e-30)
    return f"Voxel ({indices})\naverages {effective_voxels:.0f} voxel(s)"


def projections(
    box: Box, shape: tuple[int, ...], voxel_size: tuple[float, ...], height: float = 4.2, legend_width: float = 0
) -> tuple[Picture, list[tuple[Axes, Plane]]]:
    """An empty figure with a panel for each direction of view, all to one scale. Sizes are in inches."""
    planes = [Plane(axis, 0, box, voxel_size) for axis in viewing_axes(shape)]
    widths, heights = zip(*(plane.size_mm for plane in planes), strict=True)
    inches_per_mm = min(height / max(heights), 0.7 * _PAGE_INCHES / sum(widths))
    figure_width = max(inches_per_mm * sum(widths), 1) + 0.2 * len(planes) + legend_width
    figure_height = max(inches_per_mm * max(heights), 1.2) + 0.4
    has_titles = len(planes) > 1
    figure = Picture(figure_width, figure_height)
    figure.with_margins(0.05, 0.05, 0.05 + legend_width, 0.3 if has_titles else 0.05, wspace=0.06)
    panels = figure.subplots(1, len(planes), squeeze=False, width_ratios=widths)[0]
    for axes, plane in zip(panels, planes, strict=True):
        axes.set_anchor("N")
        figure.views.append((axes, plane.axis))
        if has_titles:
            axes.set_title(f"Along {'xyz'[plane.axis]}", y=1, fontsize=10)
    return figure, list(zip(panels, planes, strict=True))


def show(axes: Axes, values: np.ndarray, aspect: float, **style: Any) -> Any:
    axes.set(xticks=[], yticks=[], frame_on=False)
    return axes.imshow(values, origin="lower", aspect=aspect, interpolation="nearest", **style)


def _time_axis(axes: Axes, frames: Frames) -> None:
    """Label the time axis. It is logarithmic if frames grow, so that the short early ones can be told apart."""
    if frames.duration.max() > 5 * frames.duration.min() and frames.mid[0] > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ScalarFormatter())
        if frames.mid[-1] > 30 * frames.mid[0]:
            axes.minorticks_off()
    axes.set_xlabel("Time (s)")
    despine(axes)


def frame_axis(axes: Axes) -> None:
    """Label an axis of frame numbers."""
    axes.set_xlabel("Frame")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    despine(axes)


def despine(*panels: Axes) -> None:
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
