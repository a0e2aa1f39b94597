"""The guide over the PET, and the verdict on how it lies."""

import numpy as np
from scipy import ndimage

from ..kernels.guide import Guide
from . import drawing
from .run import Run
from .views import scale_top

_SMOOTHING = 0.8  # sigma in voxels
_OUTLINE_SHARE = 0.57  # of the body's mean activity


def guide_verdict(guide: Guide) -> tuple[bool | None, str]:
    """Whether the guide is in place, or None if that could not be tested, and a text that says so."""
    text = f"It covers {guide.facts['coverage']:.0%} of the body"
    if guide.moved_by:
        text = f"It lay about {guide.moved_by} off, and was moved onto the PET. {text}"
    if guide.facts.get("stated_registered"):
        return None, f"{text}. It was stated to be registered, so that was not tested."
    if guide.strength == 1 and not guide.offset:
        return None, f"{text}, which is too few voxels to test its registration."
    if guide.strength == 1:
        return True, f"{text}, and its edges lie within about {guide.offset} of the PET's."
    text += f", but lies about {guide.offset} off." if guide.offset else ", but has no edges in common with the PET."
    return False, text + (f" It counts only {guide.strength:.0%}." if guide.strength else " It was not used.")


def guide_overlay(run: Run, guide: Guide) -> drawing.Picture:
    """A row for each plane: the guide, the PET, and the PET's outline on the guide.

    The PET is that of the noisy frames. The result has taken on the guide's edges, and would always seem to fit.
    """
    anatomy = guide.values.reshape(run.body.shape)
    pet = ndimage.gaussian_filter(run.noisy @ np.float32(run.frames.duration / run.frames.duration.sum()), _SMOOTHING)
    in_body = anatomy[run.body]
    darkest, brightest = np.nanquantile(in_body, [0.01, 0.99]) if np.isfinite(in_body).any() else (0, 1)
    widths, heights = zip(*(plane.size_mm for plane in run.planes), strict=True)
    inches_per_mm = min(3.4 / max(widths), 4.2 / max(heights))
    figure = drawing.Picture(3 * max(inches_per_mm * max(widths), 1.9) + 0.5, inches_per_mm * sum(heights) + 0.5)
    figure.with_margins(0.35, 0.05, 0.05, 0.35, wspace=0.03, hspace=0.03)
    panels = figure.subplots(len(run.planes), 3, squeeze=False, height_ratios=heights)
    level = _OUTLINE_SHARE * pet[run.body].mean()
    for (alone, of_pet, both), plane in zip(panels, run.planes, strict=True):
        figure.views += [(axes, plane.axis) for axes in (alone, of_pet, both)]
        activity = plane.cut(pet)
        for axes in (alone, both):
            drawing.show(axes, plane.cut(anatomy), plane.aspect, cmap="gray", vmin=darkest, vmax=brightest)
        drawing.show(of_pet, activity, plane.aspect, cmap="inferno", vmin=0, vmax=scale_top(pet[run.body]))
        for share, colour in ((1, drawing.REGION_COLOURS[0]), (2, drawing.ALARM)):
            if min(activity.shape) > 1 and activity.min() < share * level < activity.max():
                both.contour(activity, [share * level], colors=colour, linewidths=0.9)
        if len(run.planes) > 1:
            alone.set_ylabel(plane.name)
    titles = ("Guide", f"{run.baseline}, all frames", "PET contours on the guide")
    for axes, title in zip(panels[0], titles, strict=True):
        axes.set_title(title, y=1, fontsize=10)
    return figure
