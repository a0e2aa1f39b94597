"""The image grid of a scanner of any shape: its axis, and its usual voxels."""

import numpy as np
from scipy.spatial import KDTree

from ...core.errors import InputError
from ...core.grid import Grid

_SHARE_OF_BORE = 0.8
_MOST_ACROSS = 400
_MOST_ALONG = 1000
_CRYSTALS_SAMPLED = 2000


def to_ring_axes(centres: np.ndarray) -> np.ndarray:
    """The 4 x 4 matrix that makes the scanner's axis z, through x = y = 0. For most files it changes nothing.

    The axis is the one along which the crystals leave the widest opening.
    """
    middle = (centres.min(0) + centres.max(0)) / 2
    openings = [np.linalg.norm(np.delete(centres - middle, axis, 1), axis=1).min() for axis in range(3)]
    widest = int(np.argmax(openings))
    is_clearly_another = openings[widest] > 2 * openings[2] and openings[widest] > 0.1 * np.ptp(centres, axis=0).max()
    axes = np.roll(np.arange(3), 2 - widest if is_clearly_another else 0)
    matrix = np.eye(4)[[*axes, 3]]
    # The middle of an odd polygon or an open ring lies a little off its axis, so an origin nearby is believed.
    across = axes[:2]
    if np.linalg.norm(middle[across]) > 0.05 * np.ptp(centres[:, across], axis=0).max():
        matrix[:2, 3] = -middle[across]
    return matrix


def toward_axis(centres: np.ndarray, distance: float) -> np.ndarray:
    """The crystals' centres, each moved by `distance` mm toward the z axis."""
    radius = np.maximum(np.hypot(centres[:, 0], centres[:, 1]), 1e-6)
    moved = centres.copy()
    moved[:, :2] *= (1 - distance / radius)[:, None]
    return moved


def usual_grid(centres: np.ndarray) -> Grid:
    """Cubes of half the usual distance between crystals, over the scanner's length and most of its bore."""
    some = centres[:: max(len(centres) // _CRYSTALS_SAMPLED, 1)]
    pitch = float(np.median(KDTree(np.unique(centres, axis=0)).query(some, 2)[0][:, 1]))
    low, high = centres.min(0), centres.max(0)
    if not 0.05 < pitch < 500 or not 10 < (high - low).max() < 1e4:
        raise InputError(
            f"its crystals lie {pitch:.3g} mm apart and span {(high - low).max():.3g} mm, which describes no scanner; "
            "the transforms must be in mm"
        )
    radius = np.hypot(centres[:, 0], centres[:, 1]).max()
    width = 2 * np.minimum(np.maximum(-low, high)[:2], _SHARE_OF_BORE * radius)
    length = high[2] - low[2]
    voxel = float(f"{max(pitch / 2, width.max() / _MOST_ACROSS, length / _MOST_ALONG):.4g}")
    shape = np.array([*np.maximum(np.round(width / voxel), 1), round(length / voxel) + 1], int)
    middle = np.array([0, 0, round((low[2] + high[2]) / 2, 3)])
    return Grid(shape, voxel, origin=middle - (shape - 1) / 2 * voxel)


def scanner_name(centres: np.ndarray, n_modules: int) -> str:
    """What a calibration calls the scanner with these crystals."""
    size = " x ".join(f"{mm:.0f}" for mm in np.ptp(centres, axis=0))
    return f"{len(centres)} crystals in {n_modules} modules, {size} mm"
