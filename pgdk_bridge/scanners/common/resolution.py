"""A scanner's resolution from its geometry, for files that do not state one."""

import numpy as np
from scipy.spatial import KDTree

_ACOLLINEARITY = 0.0022  # FWHM per mm of the ring's diameter
_POSITRON_RANGE = 0.54  # mm FWHM, of F-18 in water
_RECONSTRUCTION = 1.25


def geometric_resolution(pitch: float, diameter: float) -> float:
    """The FWHM near the centre, 1.25 sqrt((pitch / 2)^2 + (0.0022 diameter)^2 + range^2), all in mm.

    Block decoding and other nuclides add more, so this errs low, which is the safe side for a resolution model.
    """
    terms = (pitch / 2, _ACOLLINEARITY * diameter, _POSITRON_RANGE)
    return round(_RECONSTRUCTION * float(np.linalg.norm(terms)), 1)


def resolution_of_crystals(centres: np.ndarray) -> float:
    """The same for crystals at these `centres`, of shape (n_crystals, 3) in mm, around the third axis."""
    some = centres[:: len(centres) // 1000 + 1]
    pitch = np.median(KDTree(centres).query(some, 2)[0][:, 1])
    radius = np.median(np.linalg.norm(some[:, :2] - centres[:, :2].mean(0), axis=1))
    return geometric_resolution(float(pitch), 2 * float(radius))
