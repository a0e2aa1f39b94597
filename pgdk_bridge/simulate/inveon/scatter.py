"""The scatter sinogram that goes with a simulated scan: its own scattered events, smoothed."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..monte_carlo.acquisition import FrameEvents
from .histogram import Histogrammer

# Normalised scatter is taken as linear between this many knots along each axis of the sinogram.
_RING_KNOTS = 9
_VIEW_KNOTS = 9
_RADIAL_KNOTS = 25


class SmoothScatter:
    """Each region's scatter has one shape, from all frames together. A frame has as much of it as it counted.

    `efficiency` has the shape (planes, lines), and `events` are those of each frame.
    """

    def __init__(self, histogrammer: Histogrammer, efficiency: np.ndarray, events: Sequence[FrameEvents]) -> None:
        ring_a, ring_b = (_tents(rings, _RING_KNOTS) for rings in histogrammer.mean_rings())
        self._planes = (ring_a[:, :, None] * ring_b[:, None, :]).reshape(len(ring_a), -1)
        n_views = histogrammer.shape[1] // histogrammer.n_radial
        views = _tents(np.arange(n_views), _VIEW_KNOTS)
        self._lines = np.kron(views, _tents(np.arange(histogrammer.n_radial), _RADIAL_KNOTS))

        bins = [
            [histogrammer.bins(pairs) for pairs in np.split(frame.scattered, frame.scattered_per_region.cumsum()[:-1])]
            for frame in events
        ]
        self._counts = np.array([[len(of_region) for of_region in of_frame] for of_frame in bins])
        exposure = np.maximum(self._at_knots(efficiency), np.finfo(np.float32).tiny)
        shapes = []
        for of_region in zip(*bins, strict=True):
            planes, lines = np.divmod(np.concatenate(of_region), histogrammer.shape[1])
            counts = sparse.csr_array((np.ones(len(planes), np.float32), (planes, lines)), histogrammer.shape)
            shapes.append(self._at_knots(counts) / exposure / max(len(planes), 1))
        self._shapes = np.array(shapes)

    def normalised(self, frames: np.ndarray) -> np.ndarray:
        """The scatter of these frames together over the bins' efficiency, of shape (planes, lines)."""
        at_knots = np.tensordot(self._counts[frames].sum(0), self._shapes, 1).astype(np.float32)
        return self._planes @ (at_knots @ self._lines.T)

    def _at_knots(self, sinogram: np.ndarray | sparse.csr_array) -> np.ndarray:
        return (self._planes.T @ sinogram) @ self._lines


def _tents(positions: np.ndarray, n_knots: int) -> np.ndarray:
    """The weights of linear interpolation between even knots that span `positions`, of shape (positions, knots)."""
    in_knots = np.interp(positions, (positions.min(), positions.max()), (0, n_knots - 1))
    return np.maximum(1 - np.abs(in_knots[:, None] - np.arange(n_knots)), 0).astype(np.float32)
