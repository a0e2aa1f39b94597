"""How close a reconstruction of a 3D phantom comes. Images are (x, y, z, frames) on a grid in the scanner's axes."""

import numpy as np

from ...core.frames import Frames
from ...core.grid import Grid
from .phantoms import Solid, SolidPhantom

ORGANS = {
    "brain": ("grey matter", "white matter"),
    "heart": ("myocardium", "blood pool"),
    "liver": ("liver",),
    "kidneys": ("kidney cortex", "kidney medulla"),
}
_RIM_MM = 4
_SLABS = 4


def _centres(grid: Grid) -> np.ndarray:
    """The voxels' centres in mm, of shape (3, x, y, z)."""
    return (np.indices(grid.shape).T * grid.voxel_size + grid.origin).T


def position_error(image: np.ndarray, grid: Grid, point: tuple[float, float, float]) -> float:
    """How far, in voxels, the centre of mass within 5 mm of `point` is from it."""
    offsets = (_centres(grid).T - point).T
    weights = image.sum(-1) * (np.linalg.norm(offsets, axis=0) < 5)
    return float(np.linalg.norm((offsets * weights).sum((1, 2, 3)) / weights.sum() / grid.voxel_size))


def cylinder_parts(image: np.ndarray, grid: Grid, cylinder: Solid) -> np.ndarray:
    """The mean of 32 equal parts in each frame: inner and outer, in quadrants and 4 slabs, 4 mm clear of the wall."""
    x, y, z = (_centres(grid).T - cylinder.centre).T
    radius = np.hypot(x, y) / (cylinder.radii[0] - _RIM_MM)
    along = z / (cylinder.radii[2] - _RIM_MM)
    inside = (radius < 1) & (np.abs(along) < 1)
    is_outer = radius**2 > 0.5
    quadrant = (x > 0) + 2 * (y > 0)
    slab = ((along + 1) / 2 * _SLABS).astype(int)
    part = is_outer + 2 * quadrant + 8 * slab
    return np.array([image[inside & (part == index)].mean(0) for index in range(8 * _SLABS)])


def largest_departure(values: np.ndarray) -> float:
    """How far the values depart from their mean at most, as a share of it."""
    return float(np.abs(values / values.mean() - 1).max())


def organ_masks(phantom: SolidPhantom, grid: Grid) -> dict[str, np.ndarray]:
    """For each organ of the mouse, the voxels that it fills by more than half."""
    shares = phantom.shares(grid)
    return {organ: np.sum([shares[tissue] for tissue in tissues], 0) > 0.5 for organ, tissues in ORGANS.items()}


def short_frame_error(image: np.ndarray, truth: np.ndarray, frames: Frames, masks: dict[str, np.ndarray]) -> float:
    """Squared error over squared truth in dB, averaged over organs and the shortest frames but the empty first."""
    short = np.flatnonzero(frames.duration == frames.duration.min())[1:]
    ratios = [((image - truth)[mask] ** 2).sum(0)[short] / (truth[mask] ** 2).sum(0)[short] for mask in masks.values()]
    return float(np.mean(10 * np.log10(np.mean(ratios, 1))))


def curve_differences(image: np.ndarray, other: np.ndarray, masks: dict[str, np.ndarray]) -> np.ndarray:
    """How far each organ's mean is from `other`'s, as a share of it, in every frame but the empty first."""
    return np.array([image[mask].mean(0)[1:] / other[mask].mean(0)[1:] - 1 for mask in masks.values()])
