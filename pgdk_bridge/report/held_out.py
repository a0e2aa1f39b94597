"""The report's section on held-out counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..recon.held_out import CLEAR, RIVALS, verdicts
from .drawing import ALARM, LINE_COLOURS, Picture, frame_axis
from .run import Run

_BETTER = LINE_COLOURS[0]
_TIE = "#7a8694"


def held_out_section(run: Run) -> dict[str, Any] | None:
    """The share that was held out, a sentence for each rival, and the figure; None if no counts were held out."""
    held_out = run.record.get("held_out")
    if held_out is None:
        return None
    return {
        "share": f"{held_out['share']:.0%}",
        "verdicts": verdicts(held_out, run.method),
        "figure": held_out_figure(held_out, run.method).data_url(),
    }


def held_out_figure(held_out: Mapping[str, Any], method: str) -> Picture:
    """For each rival, a panel with the result's gain in each frame. `held_out` is that part of a run's record."""
    rivals = {rival: title for rival, title in RIVALS.items() if title != method}
    columns = {name: np.array(values) for name, values in held_out["frames"].items()}
    thousands = np.maximum(columns["counts"], 1) / 1000
    figure = Picture(5.5 * len(rivals), 3.1).with_margins(1.0, 0.55, 0.2, 0.35, wspace=0.25)
    for axes, (rival, title) in zip(figure.subplots(1, len(rivals), squeeze=False)[0], rivals.items(), strict=True):
        gain = columns[f"gain_over_{rival}"] / thousands
        margin = CLEAR * columns[f"gain_over_{rival}_se"] / thousands
        for is_so, colour in ((gain > margin, _BETTER), (abs(gain) <= margin, _TIE), (gain < -margin, ALARM)):
            if is_so.any():
                axes.errorbar(np.flatnonzero(is_so), gain[is_so], margin[is_so], fmt="o", ms=4, color=colour)
        axes.axhline(0, color="black", lw=0.8)
        axes.set_title(f"{method} against {title}", fontsize=11, parse_math=False)
        axes.set(ylabel="Gain in log-likelihood\nper 1,000 held-out counts")
        frame_axis(axes)
    return figure
