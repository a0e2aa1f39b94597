"""A slice of a small brain, with the MR image that goes with it."""

from dataclasses import dataclass

import numpy as np

from ..core.frames import Frames
from .kinetics import Tissue
from .phantoms import Phantom
from .uneven import uneven_activity

_FRAMES = "4x30,4x60,4x180,8x300"
_FINE = 3  # samples per voxel along each axis
_TISSUES = {
    "scalp": Tissue(0.03, 0.2, 0.01, blood=0.02),
    "grey matter": Tissue(0.12, 0.25, 0.11, blood=0.04),
    "white matter": Tissue(0.05, 0.15, 0.045, blood=0.02),
    "fluid": Tissue(0.002, 0.1, 0.0, blood=0.0),
    "lesion": Tissue(0.09, 0.06, 0.1, blood=0.06),
    "scar": Tissue(0.05, 0.15, 0.045, blood=0.02),
}
_BRIGHTNESS_IN_MR = {"scalp": 500, "grey matter": 620, "white matter": 900, "fluid": 200, "lesion": 900, "scar": 400}
_MR_NOISE = 10


@dataclass(frozen=True)
class BrainPhantom(Phantom):
    """A `Phantom` with `mr`, a T1-weighted image of shape (n, n) on the same grid."""

    mr: np.ndarray


def brain_phantom(size: int = 80) -> BrainPhantom:
    """A brain with a folded cortex, scanned with FDG in 20 frames of 30 to 300 s.

    Its white matter has a "lesion" that only PET shows, and a "scar" that only MR shows.

    Parameters
    ----------
    size
        The number of voxels along each side. The head fills nine tenths of the image.

    Returns
    -------
    BrainPhantom
        `activity` of shape (size, size, 20), its `frames`, `mr`, and boolean masks in `tissues` and `organs`.
    """
    x, y = (np.indices((_FINE * size,) * 2) + 0.5) / (_FINE * size / 2) - 1
    radius = np.hypot(x / 0.78, y / 0.9)
    angle = np.arctan2(y, x)
    folds = np.cos(11 * angle + 1.5 * np.sin(3 * angle + 1))
    layers = [
        ("scalp", radius < 1),
        ("fluid", radius < 0.92),
        ("grey matter", (radius < 0.87) & ((folds < 0.97) | (radius < 0.66))),
        ("white matter", radius < 0.67 - 0.11 * folds),
        ("grey matter", np.hypot((np.abs(x) - 0.16) / 0.07, (y - 0.17) / 0.13) < 1),
        ("fluid", np.hypot((np.abs(x) - 0.06) / 0.045, (y - 0.1) / 0.22) < 1),
        ("lesion", np.hypot(x - 0.2, y + 0.25) < 0.085),
        ("scar", np.hypot(x + 0.2, y + 0.25) < 0.085),
    ]
    labels = np.full(x.shape, "", object)
    for name, layer in layers:
        labels[layer] = name
    shares = {name: (labels == name).reshape(size, _FINE, size, _FINE).mean((1, 3)) for name in _TISSUES}

    frames = Frames.parse(_FRAMES)
    activity = uneven_activity(shares, _TISSUES, frames)
    mr = np.sum([share * _BRIGHTNESS_IN_MR[name] for name, share in shares.items()], 0)
    mr = np.abs(mr + np.random.default_rng(0).normal(0, _MR_NOISE, mr.shape)).astype(np.float32)
    tissues = {name: share > 0.7 for name, share in shares.items()}
    head = np.sum(list(shares.values()), 0) > 0.5
    return BrainPhantom(activity, frames, tissues, {"head": head}, mr)
