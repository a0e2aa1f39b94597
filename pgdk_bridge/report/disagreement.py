"""The pictures of the result's check of itself."""

import numpy as np

from ..kernels.agreement import Agreement
from ..kernels.mask import box_around
from . import drawing
from .run import Run, mean_curves

_MOST_CURVES = 6
_QUIET_SCORE = 0.3  # noise reaches this everywhere, so the colour scale starts here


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
            x, y = plane.position((*place.voxel, 0, 0))
            axes.plot(x, y, "o", color=drawing.OUTLINE, markerfacecolor="none", ms=16)
            axes.annotate(str(number), (x, y), (9, 7), textcoords="offset points", color=drawing.OUTLINE, weight="bold")
    width, _ = figure.get_size_inches()
    bar = figure.colorbar(drawn, figure.add_axes((1 - 1.1 / width, 0.1, 0.12 / width, 0.8)), extend="max")
    bar.set_label("Score (1 is significant)")
    bar.ax.axhline(1, color=drawing.OUTLINE)
    return figure


def place_curves(run: Run, agreement: Agreement) -> drawing.Picture:
    """The mean curves around the worst places. Significant ones are red."""
    worst = enumerate(agreement.places[:_MOST_CURVES], 1)
    places = {f"{number}: {place.share:+.0%} in {place.frames}": place for number, place in worst}
    around = {title: np.unravel_index(place.voxels, run.body.shape) for title, place in places.items()}
    significant = [title for title, place in places.items() if place.is_significant]
    return drawing.curves(mean_curves(run.images, around), run.frames, run.unit, significant)
