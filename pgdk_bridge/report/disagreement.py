"""The pictures of the result's check of itself."""

import numpy as np

from ..kernels.agreement import Agreement, Discrepancy
from . import drawing
from .run import Run
from .views import box_around

_MOST_CURVES = 6
_QUIET_SCORE = 0.3  # noise reaches this everywhere, so the colour scale starts here


def place_title(number: int, place: Discrepancy) -> str:
    return f"{number}: {place.share:+.0%} in {place.frames}"


def score_map(run: Run, agreement: Agreement) -> drawing.Picture:
    """The worst score along each line of sight, with the worst places numbered."""
    scores = agreement.scores.reshape(run.body.shape)
    box = box_around(run.body | (scores > 0), 2)
    figure, views = drawing.projections(box, scores.shape, run.voxel_size, height=3.6, legend_width=1.3)
    for axes, plane in views:
        worst = scores[box].max(plane.axis).T
        shown = np.where(worst > 0, worst, np.nan)
        drawn = drawing.show(axes, shown, plane.aspect, cmap="magma", vmin=_QUIET_SCORE, vmax=1.5)
        for number, place in enumerate(agreement.places, 1):
            voxel = (*place.voxel, 0, 0)[:3]
            x, y = np.delete([index - side.start for index, side in zip(voxel, box, strict=True)], plane.axis)
            axes.plot(x, y, "o", color=drawing.OUTLINE, markerfacecolor="none", ms=16)
            axes.annotate(str(number), (x, y), (9, 7), textcoords="offset points", color=drawing.OUTLINE, weight="bold")
    width, _ = figure.get_size_inches()
    bar = figure.colorbar(drawn, figure.add_axes((1 - 1.1 / width, 0.1, 0.12 / width, 0.8)), extend="max")
    bar.set_label("Score (1 is significant)")
    bar.ax.axhline(1, color=drawing.OUTLINE)
    return figure


def place_curves(run: Run, agreement: Agreement) -> drawing.Picture:
    """The mean curves around the worst places. Significant ones are red."""
    places = {place_title(number, place): place for number, place in enumerate(agreement.places[:_MOST_CURVES], 1)}
    curves = {}
    for title, place in places.items():
        around = np.unravel_index(place.voxels, run.body.shape)
        curves[title] = {name: image[around].mean(0, dtype=np.float64) for name, image in run.images.items()}
    significant = [title for title, place in places.items() if place.is_significant]
    return drawing.curves(curves, run.frames, run.unit, significant)
