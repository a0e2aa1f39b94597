"""Where the activity of an image ends, whatever its level.

A step that a Gaussian of width sigma has blurred has level = 1.25 sigma |gradient| at its place. So the faint skin of a
body is found beside a hot organ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from .resampling import resampled

_VOXELS_ACROSS_BODY = 40  # across a cube of its volume
_COUNTS_PER_CELL = 200  # in the volume of the smoothing, on average over the body
_LEAST_COUNTS = 10  # in that volume; fewer make edges by chance
_LEAST_LEVEL = 0.03  # of the level that half of the counts come from; the haze of scatter is fainter
_LEVEL_PER_SLOPE = 1.4  # sigmas; over 1.25, so that an edge that is more blurred than expected is not put outside
_MOST_LEFT = 0.25  # two sigmas outside an edge, of the level one sigma inside; noise and haze do not fall so far
_FWHM_PER_SIGMA = 2.3548


@dataclass(frozen=True)
class ActivityEdges:
    """The outline of the activity, on a `grid` of cubes."""

    grid: Grid
    is_active: np.ndarray
    places: np.ndarray  # (n, 3): the indices at which the outline crosses the lines between the voxels' centres
    blur: float  # sigma in mm: the scanner's, the voxels' and the smoothing's


def activity_edges(
    activity: np.ndarray, sensitivity: np.ndarray, grid: Grid, volume: float, resolution: float | None
) -> ActivityEdges:
    """The edges in a body of this `volume` in mm^3. `activity` x `sensitivity` are counts; `resolution` a FWHM."""
    counts = activity * sensitivity
    size = np.cbrt(volume) / _VOXELS_ACROSS_BODY
    cell_per_sigma = np.sqrt(4 * np.pi)
    sigma = max(size, np.cbrt(volume * _COUNTS_PER_CELL / counts.sum(dtype=np.float64)) / cell_per_sigma)
    field = np.multiply(grid.shape, grid.voxel_size)
    cubes = grid.resized(shape=np.maximum(field // size, 2).astype(int).tolist(), voxel_size=(size,) * 3)
    to_grid = np.linalg.inv(grid.affine) @ cubes.affine
    seen, counts = (
        ndimage.gaussian_filter(resampled(image.astype(np.float32), to_grid, cubes.shape), sigma / size)
        for image in (sensitivity, counts)
    )
    level = counts / np.where(seen > 0, seen, np.inf)
    by_level = np.argsort(level, None)
    running = counts.ravel()[by_level].cumsum(dtype=np.float64)
    typical = level.ravel()[by_level[np.searchsorted(running, running[-1] / 2)]]
    in_cell = counts * (cell_per_sigma * sigma) ** 3 / np.prod(grid.voxel_size)
    is_clear = (level > _LEAST_LEVEL * typical) & (in_cell > _LEAST_COUNTS)
    blur = float(np.linalg.norm([sigma, max(grid.voxel_size) / 2, (resolution or 0) / _FWHM_PER_SIGMA]))
    return ActivityEdges(cubes, *_outline(level, is_clear, blur / size), blur)


def values_at(image: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Linear interpolation at `indices` of shape (n, 3). The image is continued beyond its borders."""
    return ndimage.map_coordinates(image, indices.T, order=1, mode="nearest")


def _outline(level: np.ndarray, is_clear: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The active voxels among those that `is_clear` marks, and their edges. `sigma` is in voxels."""
    slopes = np.array(np.gradient(level))
    excess = level - _LEVEL_PER_SLOPE * sigma * np.linalg.norm(slopes, axis=0)
    is_active = (excess > 0) & is_clear
    crossings = []
    for step in np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)]):
        is_downhill = np.tensordot(step, slopes, 1) < 0
        inner = np.argwhere(is_active & is_downhill & np.roll(excess <= 0, -step, (0, 1, 2)))
        inner = inner[((inner + step >= 0) & (inner + step < level.shape)).all(1)]
        here, there = excess[tuple(inner.T)], excess[tuple((inner + step).T)]
        crossings.append(inner + step * (here / (here - there))[:, None])
    places = np.concatenate(crossings)
    inwards = np.column_stack([values_at(slope, places) for slope in slopes])
    inwards *= sigma / np.maximum(np.linalg.norm(inwards, axis=1, keepdims=True), np.finfo(np.float32).tiny)
    falls = values_at(level, places - 2 * inwards) < _MOST_LEFT * values_at(level, places + inwards)
    return is_active, places[falls]
