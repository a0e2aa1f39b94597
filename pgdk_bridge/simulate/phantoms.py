"""2D phantoms whose organs follow compartment models, with rates that vary from place to place."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..core.frames import Frames
from .kinetics import ARRIVAL_S, MOUSE_TISSUES, Tissue
from .scan import PAPER_FRAMES
from .uneven import uneven_activity

Ellipse = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Phantom:
    """A dynamic image whose true activity is known.

    Attributes
    ----------
    activity
        The mean activity in each frame, of shape (*image_shape, n_frames), without decay. The blood peaks near 1.
    frames
        The timing of the frames.
    tissues
        A boolean mask for each tissue. Tissues do not overlap.
    organs
        A boolean mask for each organ whose error is measured. An organ is made of one or more tissues.
    """

    activity: np.ndarray
    frames: Frames
    tissues: dict[str, np.ndarray]
    organs: dict[str, np.ndarray]

    @property
    def scored(self) -> dict[float, np.ndarray]:
        """The shortest and the longest frames by their duration, less those that begin before the tracer arrives."""
        duration = self.frames.duration
        has_arrived = self.frames.start >= ARRIVAL_S
        return {
            float(seconds): np.flatnonzero((duration == seconds) & has_arrived)
            for seconds in (duration.min(), duration.max())
        }


def mouse_phantom(size: int = 128, *, lesion: bool = False) -> Phantom:
    """A mouse seen from above, head up, in the paper's 33 frames of 10 to 300 s.

    Parameters
    ----------
    size
        The number of voxels along each side. The mouse fills the image; with 128 voxels of 0.776 mm it is 90 mm long.
    lesion
        Whether to add a small lesion that traps the tracer, as the tissue "lesion".

    Returns
    -------
    Phantom
        `activity` of shape (size, size, 33), its `frames`, and boolean masks in `tissues` and `organs`.
    """
    ellipse = _ellipses(size)
    brain = ellipse(0, 38, 9, 10.5)
    heart = ellipse(2, 10, 7, 8, tilt=25)
    kidneys = ellipse(-9.5, -25, 5, 8, tilt=-10), ellipse(9.5, -29, 5, 8, tilt=10)
    layers = {
        "body": ellipse(0, -14, 19, 44) | ellipse(0, 37, 12, 17) | ellipse(0, 50, 5, 8),
        "grey matter": brain,
        "white matter": ellipse(-3.6, 38, 2.4, 6) | ellipse(3.6, 38, 2.4, 6) | ellipse(0, 35, 4, 1.8),
        "myocardium": heart,
        "blood pool": ellipse(2, 10, 3.8, 4.8, tilt=25),
        "liver": ellipse(-3, -7, 13, 7, tilt=8) | ellipse(8, -10, 7, 6),
        "kidney cortex": kidneys[0] | kidneys[1],
        "kidney medulla": ellipse(-8.8, -25, 2.3, 4.5, tilt=-10) | ellipse(8.8, -29, 2.3, 4.5, tilt=10),
    }
    tissues = dict(MOUSE_TISSUES)
    if lesion:
        layers["lesion"] = ellipse(-6, -44, 2.6, 2.6)
        tissues["lesion"] = Tissue(0.3, 0.4, 0.12, 0.0)
    organs = {"brain": brain, "heart": heart, "liver": layers["liver"], "kidney 1": kidneys[0], "kidney 2": kidneys[1]}
    return _paint(layers, tissues, organs, Frames.parse(PAPER_FRAMES))


def torso_phantom(size: int = 128) -> Phantom:
    """A cross-section through a chest with cold lungs, a small lesion and a trapped tracer, in 31 frames of 5 to 600 s.

    Parameters
    ----------
    size
        The number of voxels along each side. The chest fills the image.

    Returns
    -------
    Phantom
        `activity` of shape (size, size, 31), its `frames`, and boolean masks in `tissues` and `organs`.
    """
    ellipse = _ellipses(size)
    heart = ellipse(7, 8, 15, 13, tilt=-30)
    layers = {
        "body": ellipse(0, 0, 54, 37),
        "lung": ellipse(-28, 3, 16, 24, tilt=-12) | ellipse(31, -2, 13, 22, tilt=12),
        "liver": ellipse(-27, -7, 12, 13),
        "myocardium": heart,
        "blood pool": ellipse(8, 8, 9, 7, tilt=-30) | ellipse(5, -14, 4, 4),
        "marrow": ellipse(-2, -25, 6, 5),
        "lesion": ellipse(-29, 16, 2.6, 2.6),
    }
    tissues = {
        "body": Tissue(0.04, 0.3, 0.025, blood=0.03),
        "lung": Tissue(0.02, 0.5, 0.01, blood=0.1),
        "liver": Tissue(0.9, 1.0, 0.005, blood=0.1),
        "myocardium": Tissue(0.6, 1.2, 0.11, blood=0.25),
        "blood pool": MOUSE_TISSUES["blood pool"],
        "marrow": Tissue(0.2, 0.6, 0.05),
        "lesion": Tissue(0.35, 0.35, 0.07, blood=0.08),
    }
    organs = {"heart": heart, "liver": layers["liver"], "marrow": layers["marrow"]}
    return _paint(layers, tissues, organs, Frames.parse("12x5,6x10,4x30,4x120,5x600"))


def _ellipses(size: int) -> Ellipse:
    """A function that draws an ellipse as a mask. Lengths are 128ths of the side from the centre; tilt is degrees."""
    x, y = (np.mgrid[:size, :size] - (size - 1) / 2) * 128 / size

    def ellipse(centre_x: float, centre_y: float, half_x: float, half_y: float, tilt: float = 0) -> np.ndarray:
        turned = (x - centre_x + 1j * (y - centre_y)) * np.exp(-1j * np.radians(tilt))
        return (turned.real / half_x) ** 2 + (turned.imag / half_y) ** 2 <= 1

    return ellipse


def _paint(
    layers: Mapping[str, np.ndarray], tissues: Mapping[str, Tissue], organs: dict[str, np.ndarray], frames: Frames
) -> Phantom:
    """Fill each layer with its tissue. Later layers cover earlier ones."""
    size = len(layers["body"])
    labels = np.zeros((size, size), int)
    for label, layer in enumerate(layers.values(), 1):
        labels[layer] = label
    masks = {name: labels == label for label, name in enumerate(layers, 1)}
    return Phantom(uneven_activity(masks, tissues, frames), frames, masks, organs)
