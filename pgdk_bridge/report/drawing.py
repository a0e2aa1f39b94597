"""The figures behind `plots` and the report, from checked (x, y, z, ...) arrays."""

from collections.abc import Collection, Mapping, Sequence
from io import BytesIO
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, ScalarFormatter

from ..core.frames import Frames
from ..kernels.kernel import Kernel
from .views import Plane, box_around, scale_top, viewing_axes

ALARM, OUTLINE = "#d11a2a", "#22d3ee"
REGION_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#0072b2", "#b9c4cf")
_LINE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
_WIDTH = 11.0


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__((width, height), dpi=90)
        self.set_layout_engine("none")

    def with_margins(self, left: float, bottom: float, right: float, top: float, **gaps: float) -> "Picture":
        """Margins in inches. A layout engine would take longer than the drawing."""
        width, height = self.get_size_inches()
        self.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height, **gaps)
        return self

    def _repr_png_(self) -> bytes:
        file = BytesIO()
        self.savefig(file, format="png", dpi="figure", metadata={"Software": None})
        return file.getvalue()


def outline(inside: np.ndarray) -> np.ndarray:
    """The edges between the pixels of a plane that are inside and those that are not, as (edges, 2 ends, x and y)."""
    padded = np.pad(inside, 1)
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1]
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1]
    return np.concatenate([upright + np.array([[0, 0], [0, 1]]), level + np.array([[0, 0], [1, 0]])])


def compare(
    images: Mapping[str, np.ndarray], planes: Sequence[Plane], shown: np.ndarray, frames: Frames | None
) -> Picture:
    widths, heights = zip(*(plane.size_mm for plane in planes), strict=True)
    scale = min(3.2 / max(heights), 2.6 / max(widths))
    width, height = len(images) * max(scale * max(widths), 1.0) + 0.9, scale * sum(heights) + 0.8
    columns = int(np.clip(1.15 * _WIDTH // width, 1, len(shown)))
    rows = -(-len(shown) // columns)
    figure = Picture(width * columns, height * rows)
    figure.set_layout_engine("constrained")
    for part, frame in zip(figure.subfigures(rows, columns, squeeze=False).flat, shown, strict=False):
        grid = part.subplots(len(planes), len(images), squeeze=False, height_ratios=heights)
        cuts = [[plane.cut(image[..., frame]) for plane in planes] for image in images.values()]
        values = [np.concatenate([cut.ravel() for cut in of_image]) for of_image in cuts]
        top = scale_top(min(values, key=lambda v: np.abs(np.diff(v)).sum() if v.any() else np.inf))
        for column, name, of_image in zip(grid.T, images, cuts, strict=True):
            for axes, plane, cut in zip(column, planes, of_image, strict=True):
                drawn = _show(axes, cut, plane.aspect, cmap="inferno", vmin=0, vmax=top)
            column[0].set_title(name, fontsize=10, parse_math=False)
        for axes, plane in zip(grid[:, 0], planes, strict=True):
            axes.set_ylabel(plane.name if len(planes) > 1 else "")
        part.colorbar(drawn, ax=grid, shrink=0.7 / len(planes) ** 0.7)
        if frames is not None:
            part.suptitle(f"Frame {frame}: {frames.start[frame]:g} to {frames.end[frame]:g} s", fontsize=11)
        elif next(iter(images.values())).shape[-1] > 1:
            part.suptitle(f"Frame {frame}", fontsize=11)
    return figure


def curves(
    by_region: Mapping[str, Mapping[str, np.ndarray]], frames: Frames, unit: str, moved: Collection[str] = ()
) -> Picture:
    columns = min(len(by_region), 3)
    rows = -(-len(by_region) // columns)
    figure = Picture(max(_WIDTH / 3 * columns, 5.5), 2.5 * rows + 0.4)
    figure.with_margins(1.0, 0.55, 0.2, 0.35, wspace=0.28, hspace=0.48)
    for n, (region, by_image) in enumerate(by_region.items(), 1):
        axes, colours = figure.add_subplot(rows, columns, n), cycle(_LINE_COLOURS)
        for order, (name, curve) in enumerate(by_image.items()):
            style: Any = {"color": "k", "marker": "o", "ms": 3, "lw": 0.6} if order == 0 else {"color": next(colours)}
            axes.plot(frames.mid, curve, label=name.lstrip("_"), **style)
        alarm = region in moved
        axes.set_title(region + alarm * ": moved", color=ALARM if alarm else "k", y=1, fontsize=11, parse_math=False)
        axes.set_facecolor("#fdecee" if alarm else "w")
        values = np.array(list(by_image.values()))
        axes.set_ylim(1.08 * min(values.min(), 0), 1.08 * max(values.max(), 0) or 1)
        axes.locator_params("y", nbins=4)
        axes.ticklabel_format(axis="y", scilimits=(-2, 5))
        _time_axis(axes, frames)
    for text in figure.axes[0].legend(frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)
    figure.supylabel(f"Mean ({unit[:40]})", x=0.008, fontsize=10, parse_math=False)
    return figure


def counts(values: np.ndarray, frames: Frames) -> Picture:
    figure = Picture(_WIDTH, 2.7).with_margins(1.0, 0.55, 0.2, 0.15, wspace=0.25)
    per_frame, rate = figure.subplots(1, 2)
    per_frame.stairs(values, np.arange(len(values) + 1) - 0.5, fill=True, color=_LINE_COLOURS[0])
    per_frame.plot(*np.nonzero(values == 0), values[values == 0], "x", color=ALARM, clip_on=False)
    per_frame.set(xlabel="Frame", ylabel="Counts", ylim=(0, None))
    per_frame.locator_params("x", integer=True, min_n_ticks=1)
    per_frame.spines[["top", "right"]].set_visible(False)
    rate.plot(frames.mid, values / frames.duration, "o-", color=_LINE_COLOURS[0], ms=3)
    rate.set(ylabel="Counts per second", ylim=(0, 1.08 * (values / frames.duration).max() or 1))
    _time_axis(rate, frames)
    for axes in (per_frame, rate):
        axes.yaxis.set_major_formatter(EngFormatter())
    return figure


def mask(mean: np.ndarray, body: np.ndarray, inside: np.ndarray | None, voxel_size: tuple[float, ...]) -> Picture:
    figure, views = _projections(tuple(slice(0, n) for n in mean.shape), mean.shape, voxel_size)
    top = scale_top(mean[body])
    for axes, plane in views:
        # The square root shows low uptake, which is what a mask loses first.
        _show(axes, np.sqrt(mean.max(plane.axis).T.clip(0) / top), plane.aspect, cmap="gray", vmin=0, vmax=1)
        if inside is not None:
            lost = (body & ~inside).sum(plane.axis) / np.maximum(body.sum(plane.axis), 1)
            red = np.stack(np.broadcast_arrays(1.0, 0.1, 0.15, 0.65 * lost.T), -1)
            _show(axes, red, plane.aspect)
            edges = outline(inside.max(plane.axis).T) - 0.5
            axes.plot(*np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T, OUTLINE, lw=1)
    return figure


def regions(parts: Mapping[str, np.ndarray], planes: Sequence[Plane]) -> Picture:
    """Where the regions lie; along each line of sight the brightest is drawn."""
    shape = next(iter(parts.values())).shape
    figure, views = _projections(planes[0].box, shape, planes[0].voxel_size, height=2.6, spare=2.8)
    for axes, plane in views:
        seen = np.array([part[plane.box].any(plane.axis).T for part in parts.values()])
        labels = np.where(seen.any(0), seen.argmax(0), np.nan)
        _show(axes, labels, plane.aspect, cmap=ListedColormap(REGION_COLOURS), vmin=0, vmax=len(REGION_COLOURS))
    for (name, part), colour in zip(parts.items(), REGION_COLOURS, strict=False):
        figure.axes[0].plot([], "s", color=colour, label=f"{name}: {part.sum():,} voxels")
    figure.legend(loc="center right", frameon=False)
    return figure


def attention(kernel: Kernel, voxels: Sequence[Any], mean: np.ndarray, voxel_size: tuple[float, ...]) -> Picture:
    along = viewing_axes(mean.shape)
    figure = Picture(2.05 * len(voxels) + 1.3, 2.0 * len(along) + 0.6)
    figure.with_margins(0.35, 0.1, 1.0, 0.55, wspace=0.06, hspace=0.06)
    grid = figure.subplots(len(along), len(voxels), squeeze=False)
    top, colours = scale_top(mean), colormaps["plasma"]
    for column, voxel in zip(grid.T, voxels, strict=True):
        weights = kernel.attention(voxel).reshape(mean.shape)
        centre = np.unravel_index(kernel._number(voxel), mean.shape)
        near = weights != 0
        near[tuple(slice(max(i - 9, 0), i + 10) for i in centre)] = True
        box = box_around(near, 1)
        for axes, axis in zip(column, along, strict=True):
            plane, summed = Plane(axis, int(centre[axis]), box, voxel_size), weights[box].sum(axis).T
            _show(axes, plane.cut(mean), plane.aspect, cmap="gray", vmin=0, vmax=top)
            share = np.where(summed > 0, summed / max(summed.max(), 1e-30), np.nan)
            drawn = _show(axes, share, plane.aspect, cmap=colours, vmin=0, vmax=1)
            x, y = np.delete([i - side.start for i, side in zip(centre, box, strict=True)], axis)
            axes.plot(x, y, "+", color=OUTLINE, ms=9, mew=1.5)
            axes.set_ylabel(f"summed along {'xyz'[axis]}" if len(along) > 1 and axes in grid[:, 0] else "")
        index = ", ".join(str(i) for i, n in zip(centre, mean.shape, strict=True) if n > 1)
        spread = weights.sum() ** 2 / max((weights**2).sum(), 1e-30)
        column[0].set_title(f"Voxel ({index})\naverages {spread:.0f} voxel(s)", y=1, fontsize=10)
    bar = figure.add_axes(
        tuple(np.divide((figure.get_figwidth() - 0.85, 0.2, 0.12, 1.8), [*figure.get_size_inches()] * 2))
    )
    figure.colorbar(drawn, bar, ticks=(0, 0.5, 1), label="Weight / largest")
    return figure


def _projections(
    box: tuple[slice, ...], shape: tuple[int, ...], voxel_size: tuple[float, ...], height: float = 4.2, spare: float = 0
) -> tuple[Picture, list[tuple[Axes, Plane]]]:
    planes = [Plane(axis, 0, box, voxel_size) for axis in viewing_axes(shape)]
    widths, heights = zip(*(plane.size_mm for plane in planes), strict=True)
    scale = min(height / max(heights), 0.7 * _WIDTH / sum(widths))
    figure = Picture(max(scale * sum(widths), 1) + 0.2 * len(planes) + spare, max(scale * max(heights), 1.2) + 0.4)
    figure.with_margins(0.05, 0.05, 0.05 + spare, 0.3 if len(planes) > 1 else 0.05, wspace=0.06)
    row = figure.subplots(1, len(planes), squeeze=False, width_ratios=widths)[0]
    for axes, plane in zip(row, planes, strict=True):
        axes.set_anchor("N")
        axes.set_title(f"Along {'xyz'[plane.axis]}" if len(planes) > 1 else "", y=1, fontsize=10)
    return figure, list(zip(row, planes, strict=True))


def _show(axes: Axes, values: np.ndarray, aspect: float, **style: Any) -> Any:
    axes.set(xticks=[], yticks=[], frame_on=False)
    return axes.imshow(values, origin="lower", aspect=aspect, interpolation="nearest", **style)


def _time_axis(axes: Axes, frames: Frames) -> None:
    """Logarithmic where frames grow, so that the short early ones can be told apart."""
    if frames.duration.max() > 5 * frames.duration.min() and frames.mid[0] > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ScalarFormatter())
        if frames.mid[-1] > 30 * frames.mid[0]:
            axes.minorticks_off()
    axes.set_xlabel("Time (s)")
    axes.spines[["top", "right"]].set_visible(False)
