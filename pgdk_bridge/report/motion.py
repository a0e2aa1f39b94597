"""The report's check of motion, and its picture."""

import numpy as np

from ..core.rigid import rigid_parameters
from ..motion.movement import Movement
from .drawing import ALARM, LINE_COLOURS, Picture, frame_axis

_NOT_MEASURED = "#e4e8ee"


def motion_verdict(movement: Movement) -> tuple[bool | None, str]:
    """Whether the result is free of motion, or None if that cannot be told, and a sentence on it."""
    if movement.remaining is not None and movement.remaining.is_harmful:
        return False, f"The given poses leave movement in {movement.remaining.account()}. Check their convention."
    if not movement.is_measured.any():
        return None, "The frames are too few, too small or too noisy to measure movement."
    if movement.source is None and movement.is_harmful:
        return False, f"The body has moved in {movement.account()}. {movement.remedy}."
    if movement.is_harmful:
        return True, f"The body moved in {movement.account()}. {movement.correction()}."
    if movement.source is not None and movement.distances.any():
        return True, f"The body moved by up to {movement.distances.max():.1f} mm. {movement.correction()}."
    measured = f"{movement.is_measured.sum()} of {len(movement.poses)} frames could be registered by themselves"
    return True, f"No movement of {movement.limit:.2g} {movement.unit} or more was found; {measured}."


def motion_figure(movement: Movement) -> Picture:
    """Each frame's distance from the image's pose, the shift of the body's centre, and the turns."""
    figure = Picture(11, 3.0).with_margins(0.75, 0.55, 0.15, 0.35, wspace=0.27)
    of_distance, of_shift, of_turn = figure.subplots(1, 3)
    edges = np.arange(len(movement.poses) + 1) - 0.5
    is_left = movement.source is None and movement.is_harmful
    label = "not corrected" if movement.source is None else "before correction"
    of_distance.stairs(movement.distances, edges, baseline=None, lw=2, color=ALARM if is_left else "black", label=label)
    if movement.remaining is not None:
        colour = ALARM if movement.remaining.is_harmful else LINE_COLOURS[0]
        of_distance.stairs(movement.remaining.distances, edges, baseline=None, lw=2, color=colour, label="remaining")
    of_distance.axhline(movement.limit, color="grey", lw=1, ls="--", label="half a voxel")
    of_distance.set_ylim(np.array([-0.05, 1.1]) * max(of_distance.get_ylim()[1], 2 * movement.limit))

    centre = np.append(movement.points.mean(0), 1)
    shifts = (movement.poses @ centre - centre)[:, :3]
    turns = np.array([rigid_parameters(pose)[3:] for pose in movement.poses])
    for axes, values, least in ((of_shift, shifts, movement.limit), (of_turn, turns, 1)):
        for name, column, colour in zip("xyz", values.T, LINE_COLOURS, strict=False):
            axes.stairs(column, edges, baseline=None, lw=2, color=colour, label=name)
        axes.set_ylim(1.15 * min(values.min(), -least), 1.15 * max(values.max(), least))

    titles = ("Mean distance of the body's voxels", "Shift of the body's centre", "Turn about each axis")
    units = (movement.unit, movement.unit, "degrees")
    for axes, title, unit in zip((of_distance, of_shift, of_turn), titles, units, strict=True):
        is_shaded = np.repeat(~movement.is_measured, 2)
        band = {"color": _NOT_MEASURED, "lw": 0, "zorder": 0, "transform": axes.get_xaxis_transform()}
        axes.fill_between(np.repeat(edges, 2)[1:-1], 0, 1, where=is_shaded, **band)
        axes.set_title(title, y=1, fontsize=11)
        axes.set(ylabel=unit, xlim=(edges[0], edges[-1]))
        frame_axis(axes)
        axes.legend(loc="upper left", frameon=False, fontsize=9)
    return figure
