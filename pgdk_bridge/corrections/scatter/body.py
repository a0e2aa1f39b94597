"""The mu map on the coarse grid of the estimate, and the points in it at which photons scatter."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.errors import InputError
from ...core.grid import Grid, voxel_centres
from ..mu_map import MU_WATER
from ..resampling import resampled
from .detectors import CoarseDetectors

_TISSUE = 0.2 * MU_WATER  # lung is denser
_VOXELS_ACROSS_BODY = 18  # across a cube of its volume
_MOST_VOXELS_ACROSS = 72
_AXIAL_MARGIN = 0.25  # of the scanner's radius; few photons return from further out


@dataclass(frozen=True)
class Body:
    """The mu map in 1/mm, on a grid of the scanner's length and on a longer one."""

    mu: np.ndarray
    grid: Grid  # covers the tissue and the image across the axis, and the scanner along it
    long_mu: np.ndarray
    long_grid: Grid  # has more planes at both ends, since photons also scatter into the scanner from there

    @classmethod
    def of(cls, mu: np.ndarray, mu_grid: Grid, image_grid: Grid, detectors: CoarseDetectors) -> "Body":
        """Bring a mu map onto voxels that suit the size of the body."""
        first_z, last_z = detectors.ring_z[[0, -1]]
        z = voxel_centres(mu_grid, 2)
        reach = mu_grid.voxel_size[2] / 2
        is_tissue = (mu > _TISSUE) & (z >= first_z - reach) & (z <= last_z + reach)
        if not is_tissue.any():
            raise InputError(
                "the mu map holds no tissue within the scanner, so scatter cannot be estimated from it; "
                "check it, or give --scatter none"
            )
        (box,) = ndimage.find_objects(is_tissue.astype(np.int8))
        corners = [_corner(mu_grid, [side.start for side in box]), _corner(mu_grid, [side.stop for side in box])]
        corners += [_corner(image_grid, [0, 0, 0]), _corner(image_grid, list(image_grid.shape))]
        low = np.append(np.min(corners, 0)[:2], first_z)
        high = np.append(np.max(corners, 0)[:2], last_z)
        volume = is_tissue.sum() * np.prod(mu_grid.voxel_size)
        size = max(np.cbrt(volume) / _VOXELS_ACROSS_BODY, (high - low).max() / _MOST_VOXELS_ACROSS)
        # A rim of air in x and y, since providers differ at an image's faces.
        low[:2] -= size
        high[:2] += size
        shape = np.ceil((high - low) / size).astype(int)
        voxel_size = (high - low) / shape
        grid = Grid(shape, voxel_size, origin=low + voxel_size / 2)
        n_beyond = int(np.ceil(_AXIAL_MARGIN * detectors.radius / voxel_size[2]))
        long_grid = grid.resized(shape=np.add(shape, [0, 0, 2 * n_beyond]))
        to_mu_grid = np.diag([*(voxel_size / mu_grid.voxel_size), 1])
        to_mu_grid[:3, 3] = np.subtract(long_grid.origin, mu_grid.origin) / mu_grid.voxel_size
        long_mu = resampled(mu.astype(np.float32), to_mu_grid, long_grid.shape)
        return cls(np.ascontiguousarray(long_mu[..., n_beyond:-n_beyond]), grid, long_mu, long_grid)

    @property
    def is_tissue(self) -> np.ndarray:
        return self.mu > _TISSUE

    def lengthened(self, images: np.ndarray) -> np.ndarray:
        """Images of shape (x, y, z, n) on `long_grid`. Their first and last planes go on as far as the tissue does."""
        n_beyond = (self.long_grid.shape[2] - self.grid.shape[2]) // 2
        planes = np.arange(self.long_grid.shape[2]) - n_beyond
        nearest = planes.clip(0, self.grid.shape[2] - 1)
        remaining = np.minimum(self.long_mu / np.maximum(self.mu[..., nearest], _TISSUE), 1)
        remaining[..., planes == nearest] = 1
        return images.take(nearest, axis=2) * remaining[..., None]

    def scatter_points(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Points in mm of shape (n, 3), as dense as mu, and the integral of mu in mm^2 that each stands for."""
        voxels = np.argwhere(self.long_mu > 0)
        voxels = voxels[np.argsort(_z_order(voxels))]
        total = np.cumsum(self.long_mu[tuple(voxels.T)], dtype=np.float64)
        # Stratified sampling along a space-filling curve has far less variance than independent draws.
        chosen = voxels[np.searchsorted(total, (np.arange(n) + rng.random(n)) * total[-1] / n)]
        points = self.long_grid.origin + (chosen + rng.uniform(-0.5, 0.5, (n, 3))) * self.long_grid.voxel_size
        return points.astype(np.float32), float(total[-1] * np.prod(self.long_grid.voxel_size) / n)


def _corner(grid: Grid, index: list[int]) -> np.ndarray:
    """The low corner of this voxel, in mm."""
    return grid.origin + (np.array(index) - 0.5) * grid.voxel_size


def _z_order(voxels: np.ndarray) -> np.ndarray:
    """Each voxel's place on Morton's curve: its three indices with their bits interleaved."""
    place = np.zeros(len(voxels), np.int64)
    for bit in range(int(voxels.max()).bit_length()):
        place |= ((voxels >> bit & 1) << (3 * bit + np.arange(3))).sum(1)
    return place
