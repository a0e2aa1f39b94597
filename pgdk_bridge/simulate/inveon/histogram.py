"""The sinograms that go with traced photons. Like the tracing, they use nothing of the reconstruction's geometry."""

import numpy as np
from numba import njit

from ..monte_carlo.detector import Detector, line_between
from ..monte_carlo.matter import transmission

SPAN = 3


class Histogrammer:
    """Sorts crystal pairs into a span-3 sinogram with every ring difference, whose `shape` is (planes, lines)."""

    def __init__(self, detector: Detector, n_radial: int) -> None:
        n_rings, per_ring = detector.efficiency.shape
        self._detector = detector
        self.n_radial = n_radial
        self._line = _line_of_positions(per_ring, n_radial)
        self._plane = _plane_of_rings(n_rings)
        self.shape = (int(self._plane.max()) + 1, per_ring // 2 * n_radial)

    def bins(self, pairs: np.ndarray, *, rebinned: bool = False) -> np.ndarray:
        """The flat bin of each of `pairs`, of shape (pairs, 2), that has one; in the 2D sinogram if `rebinned`."""
        ring, position = np.divmod(pairs, self._line.shape[0])
        found = []
        for a, b in ((0, 1), (1, 0)):
            line = self._line[position[:, a], position[:, b]]
            plane = ring[:, a] + ring[:, b] if rebinned else self._plane[ring[:, a], ring[:, b]]
            found.append((plane * self.shape[1] + line)[line >= 0])
        return np.concatenate(found)

    def mean_rings(self) -> list[np.ndarray]:
        """The mean ring of each plane's lines at their one end, and at the other."""
        planes = self._plane.ravel()
        return [np.bincount(planes, rings.ravel()) / np.bincount(planes) for rings in np.indices(self._plane.shape)]

    def expectations(self, layers: np.ndarray) -> np.ndarray:
        """Each bin's efficiency, and that times its transmission through `layers`, of shape (2, planes, lines)."""
        position_a, position_b = np.nonzero(self._line >= 0)
        order = np.argsort(self._line[position_a, position_b])
        sums = np.zeros((2, *self.shape), np.float32)
        _add_expectations(position_a[order], position_b[order], self._plane, self._detector, layers, sums)
        return sums


def _line_of_positions(per_ring: int, n_radial: int) -> np.ndarray:
    """The line of [position A, position B], or -1."""
    position_a, position_b = np.indices((per_ring, per_ring))
    from_centre = (position_b - position_a) % per_ring - per_ring // 2
    view = (position_b - from_centre // 2) % per_ring
    # A pair is in the sinogram one way round only: with its view in the first half turn.
    has_line = (view < per_ring // 2) & (-n_radial // 2 <= from_centre) & (from_centre < n_radial // 2)
    return np.where(has_line, view * n_radial + from_centre + n_radial // 2, -1)


def _plane_of_rings(n_rings: int) -> np.ndarray:
    """The plane of [ring A, ring B], with the segments in the order 0, +1, -1, +2, ..."""
    plane = np.empty((n_rings, n_rings), np.int64)
    ring_a, ring_b = np.indices(plane.shape)
    last_segment = n_rings // SPAN
    first_plane = 0
    for segment in sorted(range(-last_segment, last_segment + 1), key=lambda number: (abs(number), -number)):
        members = np.abs(ring_b - ring_a - SPAN * segment) <= 1
        ring_sums = (ring_a + ring_b)[members]
        plane[members] = first_plane + ring_sums - ring_sums.min()
        first_plane = plane[members].max() + 1
    return plane


@njit(cache=True)
def _add_expectations(
    position_a: np.ndarray,
    position_b: np.ndarray,
    plane: np.ndarray,
    detector: Detector,
    layers: np.ndarray,
    sums: np.ndarray,
) -> None:
    for ring_a, ring_b in np.ndindex(plane.shape):
        for line in range(len(position_a)):
            a = (ring_a, position_a[line])
            b = (ring_b, position_b[line])
            start, direction, solid_angle = line_between(a, b, detector)
            efficiency = solid_angle * detector.efficiency[a] * detector.efficiency[b]
            sums[0, plane[ring_a, ring_b], line] += efficiency
            sums[1, plane[ring_a, ring_b], line] += efficiency * transmission(start, direction, layers)
