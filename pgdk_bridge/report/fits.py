"""The picture of a kinetic fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure

from ..core.frames import Frames

_MOST_REGIONS = 10
_FLAG_COLOURS = {"good": "#d9d9d9", "bound": "#56b4e9", "poor": "#e69f00", "both": "#b2182b"}


def fit_figure(
    *,
    maps: Mapping[str, np.ndarray],
    flags: np.ndarray | None,
    affine: np.ndarray,
    frames: Frames,
    labels: Sequence[str],
    measured: np.ndarray,
    fitted: np.ndarray,
    input_curve: tuple[np.ndarray, np.ndarray],
    titles: tuple[str, str],
    unit: str,
) -> Figure:
    """Planes through the maps, if there are any, above the input and each region's measured and fitted curve."""
    n_planes = 0 if flags is None else 1 if 1 in flags.shape else 3
    figure = Figure(figsize=(13, 4 + 2.3 * n_planes + 0.5 * bool(n_planes)), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[2.3 * n_planes + 0.5, 4]) if n_planes else [figure]
    if flags is not None:
        _draw_maps(parts[0], maps, flags, np.linalg.norm(affine[:3, :3], axis=0))
    of_input, of_regions = parts[-1].subplots(1, 2, width_ratios=[1, 1.6])
    scale, time_unit = (60, "min") if frames.end[-1] > 600 else (1, "s")
    times, values = input_curve
    of_input.plot(times[times <= frames.end[-1]] / scale, values[times <= frames.end[-1]], "k.-", lw=1, ms=4)
    for label, points, line in list(zip(labels, measured, fitted, strict=True))[:_MOST_REGIONS]:
        (drawn,) = of_regions.plot(frames.mid / scale, line, label=_plain(label[-48:].lstrip("_")))
        of_regions.plot(frames.mid / scale, points, ".", color=drawn.get_color(), ms=4)
    more = f"first {_MOST_REGIONS} of {len(labels)} regions" if len(labels) > _MOST_REGIONS else None
    of_regions.legend(title=more, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    for axes, title in zip((of_input, of_regions), titles, strict=True):
        axes.set(title=title, xlabel=f"Time ({time_unit})", ylabel=_plain(unit))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_maps(figure: SubFigure, maps: Mapping[str, np.ndarray], flags: np.ndarray, voxel_size: np.ndarray) -> None:
    inside = np.argwhere(flags != 1)
    box = tuple(slice(low, high + 1) for low, high in zip(inside.min(axis=0), inside.max(axis=0), strict=True))
    across = [flags.shape.index(1)] if 1 in flags.shape else [2, 1, 0]
    main = np.nan_to_num(next(iter(maps.values()))[box])
    high = np.clip(main, 0, max(np.percentile(main, 99), 1e-9)) ** 2
    # In each direction, the plane that holds most of the main parameter's high values.
    planes = [(axis, int(high.sum(axis=tuple({0, 1, 2} - {axis})).argmax())) for axis in across]
    grid = figure.subplots(len(planes), len(maps) + 1, squeeze=False)

    def draw(column: np.ndarray, volume: np.ndarray, title: str, **style: Any) -> Colorbar:
        for axes, (axis, at) in zip(column, planes, strict=True):
            width, height = np.delete(voxel_size, axis)
            shown = axes.imshow(volume[box].take(at, axis).T, origin="lower", aspect=height / width, **style)
            axes.set(xticks=[], yticks=[], frame_on=False)
        column[0].set_title(_plain(title).replace(" (", "\n("), fontsize=10)
        return figure.colorbar(shown, ax=list(column), location="bottom", shrink=0.85, fraction=0.06, pad=0.02)

    for column, (title, volume) in zip(grid.T, maps.items(), strict=False):
        finite = volume[np.isfinite(volume)]
        most, nearly_all = np.percentile(finite, [90, 99.5]) if finite.size else (1, 1)
        top = min(nearly_all, 10 * most)  # a few wild fits must not set the scale
        draw(column, volume, title, cmap="viridis", vmin=0, vmax=max(top, 1e-9), interpolation="nearest")
    kinds = np.where(flags == 1, np.nan, flags // 2)
    colours = ListedColormap(list(_FLAG_COLOURS.values()))
    bar = draw(grid[:, -1], kinds, "Flags", cmap=colours, vmin=-0.5, vmax=3.5, interpolation="nearest")
    bar.set_ticks(range(4), labels=list(_FLAG_COLOURS))
    for axes, (axis, at) in zip(grid[:, 0], planes, strict=True):
        axes.set_ylabel(f"{'ijk'[axis]} = {box[axis].start + at}")


def _plain(text: str) -> str:
    """Text from users' files is no formula."""
    return text.replace("$", r"\$")
