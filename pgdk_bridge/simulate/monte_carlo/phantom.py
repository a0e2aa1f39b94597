"""3D phantoms made of ellipsoids and cylinders, in the scanner's axes (mm)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...core.frames import Frames
from ...core.grid import Grid

MU_WATER = 0.0096  # per mm, at 511 keV


@dataclass(frozen=True)
class Solid:
    """One tissue in an ellipsoid, or in a cylinder along z. `centre` and the half-axes `radii` are (x, y, z) in mm."""

    tissue: str
    centre: tuple[float, float, float]
    radii: tuple[float, float, float]
    is_cylinder: bool = False

    @property
    def volume_ml(self) -> float:
        return float(np.prod(self.radii)) * np.pi * (2 if self.is_cylinder else 4 / 3) / 1000

    def holds(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Whether each point lies in the region. The coordinates broadcast."""
        axes = zip((x, y, z), self.centre, self.radii, strict=True)
        x_term, y_term, z_term = (((position - centre) / radius) ** 2 for position, centre, radius in axes)
        if self.is_cylinder:
            return (x_term + y_term <= 1) & (z_term <= 1)
        return x_term + y_term + z_term <= 1


@dataclass(frozen=True)
class SolidPhantom:
    """Regions whose activity changes from frame to frame. Nothing outside the first region attenuates."""

    regions: tuple[Solid, ...]  # later ones replace earlier ones where they overlap
    frames: Frames
    curves: Mapping[str, np.ndarray]  # each tissue's relative activity, of shape (frames,), without decay
    mu: float = MU_WATER  # of the first region, per mm at 511 keV
    inner_layers: tuple[tuple[Solid, float], ...] = ()  # parts of it with another mu, each inside the one before

    @property
    def layers(self) -> tuple[tuple[Solid, float], ...]:
        """All that attenuates, from the outside in, with its mu."""
        return ((self.regions[0], self.mu), *self.inner_layers)

    def mu_map(self, grid: Grid, samples: int = 3) -> np.ndarray:
        """The mean attenuation of each voxel per mm, from `samples` points per voxel along each axis."""
        total = np.zeros(grid.shape, np.float32)
        for points in _sample_points(grid, samples):
            mu = np.zeros(grid.shape, np.float32)
            for region, own_mu in self.layers:
                mu[region.holds(*points)] = own_mu
            total += mu
        return total / samples**3

    def shares(self, grid: Grid, samples: int = 3) -> dict[str, np.ndarray]:
        """The share of each voxel that each tissue fills, from `samples` points per voxel along each axis."""
        names = list(self.curves)
        shares = np.zeros((len(names), *grid.shape), np.float32)
        for points in _sample_points(grid, samples):
            label = np.full(grid.shape, -1, np.int8)
            for region in self.regions:
                label[region.holds(*points)] = names.index(region.tissue)
            shares += label == np.arange(len(names)).reshape(-1, 1, 1, 1)
        return dict(zip(names, shares / samples**3, strict=True))

    def image(self, grid: Grid) -> np.ndarray:
        """The relative activity, of shape (x, y, z, frames)."""
        shares = np.stack(list(self.shares(grid).values()), -1)
        return shares @ np.array(list(self.curves.values()), np.float32)


def _sample_points(grid: Grid, samples: int) -> Iterator[tuple[np.ndarray, ...]]:
    """One point in every voxel, as coordinates that broadcast, for each of `samples`^3 even places in a voxel."""
    for offsets in product((np.arange(samples) + 0.5) / samples - 0.5, repeat=3):
        axes = zip(grid.origin, grid.shape, grid.voxel_size, offsets, strict=True)
        yield np.ix_(*(first + (np.arange(n) + offset) * size for first, n, size, offset in axes))
