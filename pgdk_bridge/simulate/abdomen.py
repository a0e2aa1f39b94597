"""A slab of a human abdomen, scanned with FDG."""

import numpy as np

from ..core.frames import Frames
from .kinetics import Tissue
from .phantoms import Phantom
from .uneven import uneven_activity

VOXEL_MM = 3.0
_FRAMES = "8x10,4x30,4x100,10x300"
_FINE = 2  # samples per voxel along each axis
_TISSUES = {
    "fat": Tissue(0.015, 0.25, 0.012, blood=0.015),
    "muscle": Tissue(0.04, 0.3, 0.025, blood=0.03),
    "liver": Tissue(0.85, 0.95, 0.006, 0.01, blood=0.08),
    "spleen": Tissue(1.2, 1.7, 0.008, blood=0.15),
    "bowel": Tissue(0.2, 0.7, 0.03),
    "kidney cortex": Tissue(0.7, 0.55, 0.01, 0.02, blood=0.15),
    "kidney pelvis": Tissue(0.35, 0.06, blood=0.02),
    "marrow": Tissue(0.2, 0.6, 0.05),
    "aorta": Tissue(0, 1, blood=1),
    "arteries": Tissue(0, 1, blood=1),
    "hot lesions": Tissue(0.5, 0.55, 0.07, blood=0.06),
    "cold lesions": Tissue(0.15, 0.6, 0.006, blood=0.02),
}
# x and y in mm, and the tissue. All are spheres of 14 mm in the middle plane.
_LESIONS = (
    *((x, y, "hot lesions") for x, y in ((-85, 25), (-45, 48), (60, 20), (15, 58))),
    *((x, y, "cold lesions") for x, y in ((-100, -8), (-52, 12))),
)
_LESION_RADIUS = 7


def abdomen_phantom(size: int = 96, planes: int = 1, *, seed: int = 0) -> Phantom:
    """An abdomen with a liver, kidneys, an aorta, two small arteries and six lesions, in 26 frames of 10 to 300 s.

    Parameters
    ----------
    size
        The number of voxels along each side of a plane. The body fills the image; with 96 voxels of 3 mm it is 270 mm
        wide, its aorta 20 mm, its arteries 9 mm and its lesions 14 mm.
    planes
        The number of planes.
    seed
        Of the way in which the kinetics vary from place to place.

    Returns
    -------
    Phantom
        `activity` of shape (size, size, planes, 26), its `frames`, and boolean masks in `tissues` and `organs`.
    """
    shape = (size, size, planes)
    step = VOXEL_MM * 96 / size / _FINE
    x, y, z = np.meshgrid(*((np.arange(_FINE * n) - (_FINE * n - 1) / 2) * step for n in shape), indexing="ij")

    def ellipsoid(at_x: float, at_y: float, half_x: float, half_y: float, half_z: float = np.inf) -> np.ndarray:
        return ((x - at_x) / half_x) ** 2 + ((y - at_y) / half_y) ** 2 + (z / half_z) ** 2 <= 1

    layers = [
        ("fat", ellipsoid(0, 0, 135, 100)),
        ("muscle", ellipsoid(0, 0, 124, 89)),
        ("liver", ellipsoid(-72, 14, 45, 50, 90) | ellipsoid(-32, 50, 38, 24, 50)),
        ("spleen", ellipsoid(98, -12, 17, 30, 45)),
        ("bowel", ellipsoid(50, 52, 16, 11, 25) | ellipsoid(82, 36, 10, 12, 20) | ellipsoid(28, 30, 11, 9, 30)),
        ("kidney cortex", ellipsoid(-50, -52, 24, 19, 52) | ellipsoid(55, -46, 23, 20, 52)),
        ("kidney pelvis", ellipsoid(-43, -48, 11, 8, 22) | ellipsoid(48, -42, 10, 9, 22)),
        ("marrow", ellipsoid(0, -48, 17, 14) & (np.abs(z) % 32 < 26)),
        ("aorta", ellipsoid(8, -17, 10, 10)),
        ("arteries", (np.hypot(x - 2 - z / 4, y - 14) < 4.5) | (np.hypot(x - 48, y + 6 + z / 3) < 4.5)),
        *((name, ellipsoid(at_x, at_y, *[_LESION_RADIUS] * 3)) for at_x, at_y, name in _LESIONS),
    ]
    names = list(_TISSUES)
    labels = np.select([layer for _, layer in layers[::-1]], [names.index(name) for name, _ in layers[::-1]], -1)
    in_voxels = labels.reshape(size, _FINE, size, _FINE, planes, _FINE)
    shares = {name: (in_voxels == label).mean((1, 3, 5)) for label, name in enumerate(names)}
    frames = Frames.parse(_FRAMES)
    tissues = {name: share > 0.7 for name, share in shares.items()}
    organs = {
        "liver": tissues["liver"],
        "kidneys": shares["kidney cortex"] + shares["kidney pelvis"] > 0.7,
        "aorta": tissues["aorta"],
        "body": np.sum(list(shares.values()), 0) > 0.5,
    }
    return Phantom(uneven_activity(shares, _TISSUES, frames, seed), frames, tissues, organs)
