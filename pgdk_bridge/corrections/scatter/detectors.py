"""A few hundred detectors that stand for a scanner's crystals, since scatter varies slowly from LOR to LOR."""

import numpy as np
from scipy.spatial import cKDTree

from ...core.errors import InputError

N_ANGLES = 48
_RING_SPACING = 2.0  # in spacings around the ring
_FEWEST_RINGS = 5
_MOST_RINGS = 12
_MOST_CRYSTALS = 20_000  # that are looked at to find the surface
_NEIGHBOURS = 8
_LEAST_COSINE = 0.1  # crystals have depth, so even those of one flat panel see each other
_OFF_SURFACE = 0.25  # of the radius
_MOST_OFF_SURFACE = 0.1  # of the crystals


class CoarseDetectors:
    """Points at even angles and even steps of z, on the surface that the crystals form around the z axis.

    `crystals` are their centres in mm, of shape (n, 3), in any order. They may form a cylinder, a polygon or an oval.
    `positions` and the outward `normals` have shape (angles x rings, 3), with the rings counting fastest.
    """

    def __init__(self, crystals: np.ndarray) -> None:
        self.radius = float(np.median(np.hypot(crystals[:, 0], crystals[:, 1])))
        first = float(crystals[:, 2].min())
        length = max(float(np.ptp(crystals[:, 2])), 1.0)
        spacing = _RING_SPACING * 2 * np.pi * max(self.radius, 1.0) / N_ANGLES
        n_rings = int(np.clip(round(length / spacing) + 1, _FEWEST_RINGS, _MOST_RINGS))
        self.ring_z = np.linspace(first, first + length, n_rings)
        angle, z = np.meshgrid(np.arange(N_ANGLES) * 2 * np.pi / N_ANGLES, self.ring_z, indexing="ij")
        radii = self._radii(crystals, angle, z)
        positions = np.stack([radii * np.cos(angle), radii * np.sin(angle), z], -1)
        tangents = np.roll(positions, -1, 0) - np.roll(positions, 1, 0)
        normals = np.cross(tangents, [0, 0, 1])
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        self.positions = positions.reshape(-1, 3).astype(np.float32)
        self.normals = normals.reshape(-1, 3).astype(np.float32)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def shape(self) -> tuple[int, int]:
        return N_ANGLES, len(self.ring_z)

    def angle_index(self, points: np.ndarray) -> np.ndarray:
        """Where points of shape (n, 2 or 3) lie among the angles, from 0 to their number."""
        turns = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi)
        return (turns + (turns < 0)) * N_ANGLES

    def ring_index(self, z: np.ndarray) -> np.ndarray:
        """Where these z lie among the rings, from 0 to the number of the last."""
        step = self.ring_z[1] - self.ring_z[0]
        return np.clip((z - self.ring_z[0]) / step, 0, len(self.ring_z) - 1)

    def solid_angles(self) -> np.ndarray:
        """cos x cos / length^2 of each pair, in 1/mm^2: how well unit areas there see unscattered photons."""
        lines = self.positions - self.positions[:, None]
        lengths = np.linalg.norm(lines, axis=-1)
        lengths[lengths == 0] = np.inf
        cosines = np.maximum(np.abs((lines * self.normals).sum(-1)) / lengths, _LEAST_COSINE)
        return cosines * cosines.T / lengths**2

    def deflect(self, table: np.ndarray, sigma: float) -> np.ndarray:
        """Counts of shape (detectors, detectors, ...), with either end moved around the ring by `sigma` radians."""
        steps = np.abs(np.arange(N_ANGLES) - np.arange(N_ANGLES)[:, None])
        angles = np.minimum(steps, N_ANGLES - steps) * 2 * np.pi / N_ANGLES
        spread = np.exp(-((angles / sigma) ** 2) / 2).astype(np.float32)
        spread /= spread.sum(0)
        first_moved = spread @ table.reshape(N_ANGLES, -1)
        second_moved = spread @ table.reshape(len(self), N_ANGLES, -1)
        return (first_moved.reshape(table.shape) + second_moved.reshape(table.shape)) / 2

    def sharpen(self, table: np.ndarray) -> np.ndarray:
        """Values of shape (detectors, detectors, ...) whose linear interpolation has the mean of a curve through these.

        Straight lines would cut the peak of the scatter and lift its tails, which set its scale, by several percent.
        """
        values = table.reshape(2 * self.shape + table.shape[2:])
        for axis in (0, 2):
            values = values - (np.roll(values, 1, axis) + np.roll(values, -1, axis) - 2 * values) / 12
        inner_rings = np.clip(np.arange(len(self.ring_z)) - 1, 0, len(self.ring_z) - 3)
        for axis in (1, 3):
            values -= np.diff(values, 2, axis).take(inner_rings, axis) / 12
        return values.reshape(table.shape)

    def _radii(self, crystals: np.ndarray, angle: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The distance of the crystals from the axis at these angles and z."""
        if len(crystals) > _MOST_CRYSTALS:
            crystals = crystals[np.random.default_rng(0).choice(len(crystals), _MOST_CRYSTALS, replace=False)]
        crystal_radii = np.hypot(crystals[:, 0], crystals[:, 1])
        of_crystals = self._on_cylinder(np.arctan2(crystals[:, 1], crystals[:, 0]), crystals[:, 2])
        of_detectors = self._on_cylinder(angle, z)
        _, nearest = cKDTree(of_crystals).query(of_detectors, min(_NEIGHBOURS, len(crystals)))
        radii = crystal_radii[nearest].mean(-1)
        _, own_detector = cKDTree(of_detectors.reshape(-1, 3)).query(of_crystals)
        is_off = np.abs(crystal_radii - radii.ravel()[own_detector]) >= _OFF_SURFACE * crystal_radii
        if is_off.mean() > _MOST_OFF_SURFACE:
            raise InputError(
                f"scatter can be estimated only where the crystals form one surface around the z axis, but "
                f"{is_off.mean():.0%} of them lie far off it, as those of an insert or a helmet do; give --scatter none"
            )
        return radii

    def _on_cylinder(self, angle: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.stack([self.radius * np.cos(angle), self.radius * np.sin(angle), z], -1)
