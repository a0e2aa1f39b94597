"""A first pose for a frame that has moved by more than its details, where Gauss-Newton finds no slope to follow."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from .cells import Cells

_SIGMA = 1.5  # cells
_BRIGHTEST_SHARE = 0.05  # is clipped, so that a hot organ does not dominate
_LEAST_OVERLAP = 0.5  # of the grid
_TURNS = (2.0, 2.0, 1.0)  # in cells at the body's surface: the step of each sweep through the axes


def rough_pose(cells: Cells, image: np.ndarray, template: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The pose, to about a cell, at which the blurred `image` and `template` correlate best.

    All shifts are tried at once by FFT, on every second cell, and the turns by a pattern search from `start`.
    """
    every_second = (slice(None, None, 2),) * cells.n_axes
    coarse = replace(cells, spacing=2 * cells.spacing, centre=cells.centre / 2, inside=cells.inside[every_second])

    def broad_shape(values: np.ndarray) -> np.ndarray:
        cap = max(np.quantile(values[cells.inside], 1 - _BRIGHTEST_SHARE), 1e-20)
        return ndimage.gaussian_filter(np.clip(values, 0, cap) / cap, _SIGMA, mode="nearest", truncate=3)[every_second]

    image, correlator = broad_shape(image), _Correlator(broad_shape(template))

    def with_best_shift(pose: np.ndarray) -> tuple[float, np.ndarray]:
        moved = ndimage.affine_transform(image, coarse.in_indices(pose)[:-1], order=1, cval=np.nan)
        correlation, shift = correlator.peak(moved)
        return correlation, pose @ cells.pose(np.append(coarse.spacing @ shift, no_turn))

    steps = np.eye(len(cells.generators))[cells.n_axes :] * cells.size
    no_turn = np.zeros(len(steps))
    best = with_best_shift(with_best_shift(start)[1])
    for length in _TURNS:
        for step in length * steps:
            turned = (with_best_shift(best[1] @ cells.pose(sign * step)) for sign in (1, -1))
            best = max(best, *turned, key=lambda found: found[0])
    return best[1]


class _Correlator:
    """Pearson's correlation with a template at every shift, over the cells that both images have.

    What lies beyond the field of view is not known, and must not count as air.
    """

    def __init__(self, template: np.ndarray) -> None:
        self._shape = [fft.next_fast_len(3 * n // 2 + 1, real=True) for n in template.shape]
        self._least_overlap = _LEAST_OVERLAP * template.size
        self._powers = [np.conj(fft.rfftn(template**power, self._shape)) for power in range(3)]

    def peak(self, image: np.ndarray) -> tuple[float, np.ndarray]:
        """The best correlation with an `image` that is NaN where unknown, and the shift in cells that gives it."""
        known, image = np.isfinite(image), np.nan_to_num(image)
        powers = [fft.rfftn(known * image**power, self._shape) for power in range(3)]
        n, x, y, xx, xy, yy = (
            fft.irfftn(powers[i] * self._powers[j], self._shape)
            for i, j in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
        )
        correlation = (n * xy - x * y) / np.sqrt(np.maximum((n * xx - x * x) * (n * yy - y * y), 1e-6 * n**4 + 1e-6))
        correlation[n < self._least_overlap] = -1
        place = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
        peak = correlation[tuple(place)]
        units = np.eye(len(place), dtype=int)
        ahead, behind = (correlation[tuple(((place + side) % self._shape).T)] for side in (units, -units))
        between = (ahead - behind) / np.maximum(2 * (2 * peak - ahead - behind), 1e-9)  # the vertex of a parabola
        half = np.array(self._shape) // 2
        return float(peak + (ahead - behind) @ between / 4), (place + half) % self._shape - half + between
