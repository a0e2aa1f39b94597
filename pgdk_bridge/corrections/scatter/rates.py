"""The scatter on any LOR, interpolated between the coarse detectors."""

import numpy as np
from scipy import ndimage

from .detectors import CoarseDetectors
from .single_scatter import TofSpectrum

_TOF_STEPS_PER_FREQUENCY = 4
_LORS_PER_PIECE = 1 << 18


class ScatterRates:
    """Each frame's scatter, in the unit of a projection of its image. Times efficiency and exposure, it is counts.

    Frame d has `tables @ weights[d]`, where `tables` (detectors, detectors, n) are the scatter of n component images.
    With a TOF `spectrum` they are Fourier coefficients, of shape (detectors, detectors, frequencies, n).
    """

    def __init__(
        self, detectors: CoarseDetectors, tables: np.ndarray, weights: np.ndarray, spectrum: TofSpectrum | None = None
    ) -> None:
        self._detectors = detectors
        self._tables = tables
        self._weights = weights.astype(np.float32)
        self._spectrum = spectrum
        self._totals = tables if spectrum is None else np.ascontiguousarray(tables[:, :, 0].real)
        self._last_cumulative: tuple[int, np.ndarray] | None = None

    def at(self, frame: int, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The scatter of all TOF bins together, of shape (n,), on LORs with these ends in mm, of shape (n, 3)."""
        return self._interpolated(self._total(frame), start, end)

    def in_tof_bins(
        self, frame: int, start: np.ndarray, end: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """The scatter in one TOF bin of each LOR. Its edges `low` and `high` are in mm from the middle toward `end`."""
        assert self._spectrum is not None
        cumulative = self._cumulative(frame)
        n_steps = cumulative.shape[-1] - 1
        below_low, below_high = (
            self._interpolated(cumulative, start, end, np.clip(edge / self._spectrum.period + 0.5, 0, 1) * n_steps)
            for edge in (low, high)
        )
        return np.maximum(below_high - below_low, 0)

    def in_sinogram(
        self, frame: int, ends: np.ndarray, plane_z: np.ndarray, shares: np.ndarray | None = None
    ) -> np.ndarray:
        """The scatter as (lines, planes), for lines with `ends` of shape (2, lines, 2) at `plane_z`, (2, planes).

        With `shares`, of shape (planes, rebinned planes), it is the mean over the planes in each rebinned one.
        """
        table = self._total(frame)
        n_angles, n_rings = self._detectors.shape
        (a, a_share), (b, b_share) = (_between(self._detectors.angle_index(end), n_angles + 1) for end in ends)
        of_lines = sum(
            table[a + i, :, b + j, :] * (a_share[i] * b_share[j])[:, None, None] for i in (0, 1) for j in (0, 1)
        )
        ring_a, ring_b = (
            np.maximum(1 - np.abs(self._detectors.ring_index(z) - np.arange(n_rings)[:, None]), 0) for z in plane_z
        )
        of_planes = (ring_a[:, None] * ring_b).reshape(n_rings**2, -1)
        if shares is not None:
            of_planes = of_planes @ shares
        return np.reshape(of_lines, (-1, n_rings**2)) @ of_planes.astype(np.float32)

    def of_tables(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Each table's scatter on these LORs, of shape (n, tables)."""
        tables = np.moveaxis(self._totals, -1, 0)
        return np.stack([self._interpolated(self._closed(table), start, end) for table in tables], -1)

    def _total(self, frame: int) -> np.ndarray:
        return self._closed(np.maximum(self._totals @ self._weights[frame], 0))

    def _cumulative(self, frame: int) -> np.ndarray:
        """The scatter below each of some even TOF positions, which span the period and are the last axis."""
        if self._last_cumulative is None or self._last_cumulative[0] != frame:
            coefficients = self._tables @ self._weights[frame]
            order = np.arange(coefficients.shape[-1])[:, None]
            n_steps = _TOF_STEPS_PER_FREQUENCY * len(order)
            middles = (np.arange(n_steps) + 0.5) / n_steps - 0.5
            waves = np.where(order > 0, 2, 1) * np.exp(2j * np.pi * order * middles) / n_steps
            in_steps = np.maximum((coefficients @ waves.astype(np.complex64)).real, 0)
            cumulative = np.pad(in_steps.cumsum(-1), ((0, 0), (0, 0), (1, 0)))
            self._last_cumulative = (frame, self._closed(cumulative))
        return self._last_cumulative[1]

    def _closed(self, table: np.ndarray) -> np.ndarray:
        """The table by angle and ring of each detector, with the first angle again after the last."""
        n_angles = self._detectors.shape[0]
        around = np.arange(n_angles + 1) % n_angles
        return table.reshape(2 * self._detectors.shape + table.shape[2:]).take(around, 0).take(around, 2)

    def _interpolated(self, table: np.ndarray, start: np.ndarray, end: np.ndarray, *steps: np.ndarray) -> np.ndarray:
        values = np.empty(len(start), np.float32)
        detectors = self._detectors
        for first in range(0, len(start), _LORS_PER_PIECE):
            piece = slice(first, first + _LORS_PER_PIECE)
            indices = []
            for points in (start[piece], end[piece]):
                indices += [detectors.angle_index(points), detectors.ring_index(points[:, 2])]
            indices += [step[piece] for step in steps]
            values[piece] = ndimage.map_coordinates(table, indices, order=1, mode="nearest")
        return values


def _between(index: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The entry below each index among `n`, and the shares of that one and the next, of shape (2, indices)."""
    below = np.minimum(index.astype(np.intp), n - 2)
    beyond = (index - below).astype(np.float32)
    return below, np.stack([1 - beyond, beyond])
