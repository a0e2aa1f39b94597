"""The filter in space and time: an empirical Wiener filter of temporal components, in bands of spatial frequency.

    x = sum over bands j of h_j W_j h_j y,      W_j = I - (N_j (mu_j S_j + N_j)^-1)^2

The bands' responses h_j have squares that sum to 1. At each voxel, N_j is the covariance between components of the
noise in band j, and S_j that of the signal, which is taken from a pilot estimate. The square in W_j leaves strong
signals nearly unbiased. mu_j grows with the band's width, since regions are measured there and little noise is.
Frames are arrays of (voxels, frames) here.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import fft

from ..compiled.wiener import shrink
from ..operators.blur import FWHM_PER_SIGMA
from .noise import SMOOTHING, FrameNoise

# Widths are FWHM in units of the resolution.
_BAND_WIDTHS = (0.9, 1.4, 2.2, 3.5, 6)
_STEEPNESS = 3
_NARROWEST_WINDOW = 1.5  # over which S is averaged; in wider bands it is the band's width
_PILOT_THRESHOLD = 1.1  # the local mean square, over the noise, under which the pilot drops a component


class Caution(NamedTuple):
    """How much noise is accepted so as not to lose signal.

    `weight` is mu per unit of the band's width. `tolerance` is the standard deviation, as a share of the activity and
    per unit of the band's width, by which true curves may differ from the components.
    """

    weight: float
    tolerance: float


FOR_IMAGES = Caution(0.55, 0)
# After EM, most of the error is blur, so keeping more noise costs little.
AFTER_EM = Caution(1.1, 0.02)


class _Band(NamedTuple):
    width: float
    response: np.ndarray  # h, for each coefficient of the box's DCT
    window: np.ndarray  # in voxels
    components: np.ndarray  # of h y, of shape (region.size, rank)
    variance: np.ndarray  # of the noise in h y, of shape (n_rows, n_frames)


class WienerFilter:
    """Filters `frames`, of shape (region.size, n_frames), whose `noise` has been measured.

    The frames must be `extended` beyond the foreground. `rank` is the number of components; by default the noise's.
    """

    def __init__(self, frames: np.ndarray, noise: FrameNoise, rank: int | None = None) -> None:
        self._region = region = noise.region
        self.rank = rank or noise.rank
        components = noise.components[:, : self.rank]
        self._analysis = components / noise.deviation[:, None]
        self._synthesis = components.T * noise.deviation

        spectrum = self._dct(frames)
        in_components = frames @ self._analysis
        own_level = noise.level(region.blurred_rows(frames, noise.resolution))
        *responses, lowest = _responses(region.shape, noise.resolution)
        self._bands = []
        for response, width in zip(responses, _BAND_WIDTHS, strict=True):
            band = self._image(response * spectrum)
            expected = region.blurred_rows(in_components, max(width, SMOOTHING) * noise.resolution) @ self._synthesis
            variance = noise.variance(band[region.rows], noise.level(expected), width, own_level=own_level)
            window = max(width, _NARROWEST_WINDOW) * noise.resolution
            self._bands.append(_Band(width, response, window, band @ self._analysis, variance))
        self._lowest = np.square(lowest) * (spectrum @ self._analysis)
        self._rest = spectrum - spectrum @ self._analysis @ self._synthesis

    def pilot(self) -> np.ndarray:
        """A first estimate of the rows. Each component is shrunk by itself, by 1 - noise / local mean square."""
        region, total = self._region, self._lowest.copy()
        for band in self._bands:
            noise, rows = band.variance @ np.square(self._analysis), band.components[region.rows]
            nearby_noise, power = np.hsplit(region.local_mean(np.hstack([noise, np.square(rows)]), 2 * band.window), 2)
            rows *= np.maximum(1 - _PILOT_THRESHOLD * np.maximum(nearby_noise, noise) / (power + 1e-30), 0)
            total += self._synthesised(band, rows)
        return np.asarray(self._image(total)[region.rows] @ self._synthesis)

    def __call__(self, pilot: np.ndarray, caution: Caution) -> np.ndarray:
        """The filtered rows. `pilot`, of shape (n_rows, n_frames), only says where and how strong the signal is."""
        region, total = self._region, self._lowest.copy()
        spectrum = self._dct(region.extended(pilot @ self._analysis))
        first, second = np.tril_indices(self.rank)
        covariance_of_frames = self._analysis[:, first] * self._analysis[:, second]
        for band in self._bands:
            expected = self._image(band.response * spectrum) * np.float32(np.sqrt(caution.weight * band.width))
            signal = region.blurred_rows(expected.take(first, 1) * expected.take(second, 1), band.window)
            rows = band.components[region.rows]
            shrink(signal, band.variance @ covariance_of_frames, rows)
            total += self._synthesised(band, rows)
        total = total @ self._synthesis
        # Beside the components, each frame is filtered alone, with S = (tolerance x width x activity)^2.
        for band in self._bands if caution.tolerance else ():
            signal = np.square(caution.tolerance * band.width * region.local_mean(pilot, band.window))
            rest = self._image(band.response * self._rest)[region.rows]
            rest *= 1 - np.square(band.variance / (signal + band.variance))
            total += band.response * self._dct(region.spread(rest))
        return self._image(total)[region.rows]

    def _synthesised(self, band: _Band, rows: np.ndarray) -> np.ndarray:
        """The band's share of the result's spectrum, if these are its filtered `rows`."""
        components = band.components.copy()
        components[self._region.rows] = rows
        return np.asarray(band.response * self._dct(components))

    def _dct(self, image: np.ndarray) -> np.ndarray:
        return self._transformed(fft.dctn, image)

    def _image(self, spectrum: np.ndarray) -> np.ndarray:
        return self._transformed(fft.idctn, spectrum)

    def _transformed(self, transform: Any, values: np.ndarray) -> np.ndarray:
        shape = self._region.shape
        axes = [axis for axis in range(3) if shape[axis] > 1]
        volume = transform(values.reshape(*shape, -1), axes=axes, norm="ortho", workers=numba.get_num_threads())
        return np.asarray(volume).reshape(values.shape)


def _responses(shape: tuple[int, ...], resolution: np.ndarray) -> list[np.ndarray]:
    """h_j = sqrt(L_(j-1) - L_j), each of shape (voxels, 1), from fine to coarse.

    The low pass L_j falls to a half where a Gaussian of the band's width does, but more steeply. Gaussians overlap so
    much that the filter would lose 1 dB.
    """
    along_axes = (np.pi * np.arange(n) / n * fwhm / FWHM_PER_SIGMA for n, fwhm in zip(shape, resolution, strict=True))
    squares = np.asarray(sum(np.square(along) for along in np.ix_(*along_axes))).reshape(-1, 1)
    lows = [0.5 ** (squares * width**2 / np.log(4)) ** _STEEPNESS for width in _BAND_WIDTHS]
    powers = (fine - coarse for fine, coarse in pairwise([1, *lows, 0]))
    return [np.sqrt(power * (power > 1e-12)).astype(np.float32) for power in powers]  # denormals are slow
