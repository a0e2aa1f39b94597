"""Phantoms for a small-animal scanner, in its axes (mm)."""

import numpy as np

from ...core.frames import Frames
from ..kinetics import organ_curves
from ..monte_carlo.phantom import Solid, SolidPhantom


def mouse(frames: Frames) -> SolidPhantom:
    """A mouse of 25 mL, prone and head first, so with its head toward ring 0."""
    regions = [
        Solid("body", (0, 0, 0), (13, 11, 42)),
        Solid("grey matter", (0, -2, -27), (5, 3.8, 6.5)),
        Solid("white matter", (0, -1.7, -26.5), (2.6, 1.7, 3.6)),
        Solid("myocardium", (-2, 3, -11), (4.2, 4, 4.8)),
        Solid("blood pool", (-2, 3, -11), (2.6, 2.4, 3.2)),
        Solid("liver", (1.5, 2, 1), (9.5, 6.5, 6)),
    ]
    for x, z in ((5.8, 13), (-5.8, 15.5)):
        regions += [
            Solid("kidney cortex", (x, -3.5, z), (3.3, 3, 5)),
            Solid("kidney medulla", (x, -3.5, z), (1.7, 1.5, 2.8)),
        ]
    return SolidPhantom(tuple(regions), frames, organ_curves(frames))


def cylinder(frames: Frames) -> SolidPhantom:
    """Water, 30 mm wide and 60 mm long, evenly filled."""
    water = Solid("water", (0, 0, 0), (15, 15, 30), is_cylinder=True)
    return SolidPhantom((water,), frames, {"water": np.ones(len(frames))})


def rat(frames: Frames) -> SolidPhantom:
    """Water, 50 mm wide and 100 mm long, evenly filled but for a rod of 16 mm without activity."""
    water = Solid("water", (0, 0, 0), (25, 25, 50), is_cylinder=True)
    rod = Solid("cold rod", (8, -5, 0), (8, 8, 50), is_cylinder=True)
    return SolidPhantom((water, rod), frames, {"water": np.ones(len(frames)), "cold rod": np.zeros(len(frames))})
