"""The report's section on estimated scatter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter, PercentFormatter

from .drawing import LINE_COLOURS, Picture, despine, frame_axis
from .run import Run

_MEASURED = "#1c2430"
_SCATTER = LINE_COLOURS[0]
_ABOVE_SCATTER = 2.0  # the top of the enlarged profile


def scatter_section(run: Run) -> dict[str, Any] | None:
    """How the estimate was made, its range over the frames, and the figure; None if scatter was not estimated."""
    scatter = run.record.get("scatter")
    if scatter is None:
        return None
    fractions = np.array(run.record["scatter_fraction"])
    found = fractions[fractions > 0] if fractions.any() else fractions
    extremes = dict.fromkeys(f"{fraction:.1%}" for fraction in (found.min(), found.max()))
    return {
        "method": scatter["method"],
        "tail_factor": scatter["tail_factor"],
        "fractions": " to ".join(extremes),
        "figure": scatter_figure(scatter["profile"], fractions).data_url(),
    }


def scatter_figure(profile: Mapping[str, list[float]], fractions: np.ndarray) -> Picture:
    """The profiles of a run's record, whole and enlarged to the tails, and each frame's scatter fraction."""
    figure = Picture(11.0, 3.1).with_margins(0.85, 0.55, 0.2, 0.35, wspace=0.3)
    whole, enlarged, by_frame = figure.subplots(1, 3)
    for axes, title in ((whole, "Profile"), (enlarged, "Its tails, enlarged")):
        axes.plot(profile["offset_mm"], profile["measured"], "o-", color=_MEASURED, ms=3, lw=0.8, label="Measured")
        axes.plot(profile["offset_mm"], profile["scatter"], color=_SCATTER, lw=2, label="Scatter")
        axes.set_title(title, fontsize=11)
        axes.set(xlabel="Distance from the body's centre (mm)", ylabel="Counts")
        axes.yaxis.set_major_formatter(EngFormatter())
    whole.set_ylim(0, 1.25 * max(profile["measured"], default=0) or 1)
    whole.legend(frameon=False, loc="upper center", ncols=2, borderaxespad=0)
    enlarged.set_ylim(0, _ABOVE_SCATTER * max(profile["scatter"], default=0) or 1)

    by_frame.plot(np.where(fractions > 0, fractions, np.nan), "o-", color=_SCATTER, ms=4)
    by_frame.set_title("Scatter fraction", fontsize=11)
    by_frame.set(xlim=(-0.5, len(fractions) - 0.5), ylim=(0, 1.25 * fractions.max() or 1))
    frame_axis(by_frame)
    by_frame.yaxis.set_major_formatter(PercentFormatter(1))
    despine(whole, enlarged)
    return figure
