"""The noise model of dynamic frames, measured on the frames themselves.

Noise is independent between frames, while the signal lies in a few temporal components. What those components leave of
the frames is thus a sample of the noise, with its correlation between voxels. To find the variance after any spatial
filter, the same filter is applied to that sample. Frames are arrays of (voxels, frames) here, and none is empty.
"""

import numpy as np

from ..operators.blur import FWHM_PER_SIGMA
from .region import Region

FEWEST_FRAMES = 3
_RESOLUTIONS = (2, 6)  # voxels: the narrowest and the widest FWHM that filters and tests are scaled to
SMOOTHING = 2  # FWHM, in units of the resolution, that makes noisy frames fit for a PCA or a local level
_LOCAL_WIDTH = 3  # the same for a[v]
_MOST_COMPONENTS = 8
_OFFSET = 0.2  # of a frame's mean. Empty tissue has noise too, from randoms and from its neighbours
_FLOOR_PER_NEGATIVE = 100
_CAP = 9  # squared noise is winsorised at this multiple of its expectation, above which it may be signal
_LEAST_ROBUST_SHARE = 0.4  # of the plain mean square. Winsorising would take all the noise of a frame of single counts
_SPARSE_BELOW = 0.5  # the median of a frame's values over their local mean
_MOST_TIMES_MEDIAN = 4  # a frame's mean squared noise. It is 2.2 for Gaussian noise
_MOST_TRIMMED = 0.25
_VOXELS_PER_BLOCK = 10_000
_TINY = np.float32(1e-24)


class FrameNoise:
    """Var[v, t] = a[v] b[t] level[v, t], with a and b fitted anew for each spatial filter.

    b follows a frame's duration and decay, and a the scanner's sensitivity and the attenuation.

    Parameters
    ----------
    region
        The voxels to measure in.
    frames
        Of shape (region.size, n_frames), scaled to at most 1.
    resolution
        Replaces the measured `resolution`, for frames that were made from others.

    Attributes
    ----------
    resolution
        The FWHM in voxels along each axis of the box: that of the image, or of its noise if that is wider.
    deviation
        Each frame's typical noise after smoothing, of shape (n_frames,).
    components
        The principal components of frames / deviation, as orthonormal columns with the strongest first.
    rank
        How many of them exceed the largest eigenvalue that noise alone would give (Marchenko and Pastur).
    """

    def __init__(self, region: Region, frames: np.ndarray, resolution: np.ndarray | None = None) -> None:
        self.region = region
        n_frames = frames.shape[1]
        rows = frames[region.rows]
        sample = rows @ _innovation_matrix(_gram_matrix(_equally_noisy(rows, positive(np.abs(rows)))))
        self.resolution = _resolution(region, sample) if resolution is None else resolution
        # Noise that makes values negative, as that of filtered back projection, does not follow the activity.
        spread = sample.std(0) + _TINY
        negative_share = (np.sqrt(np.square(np.minimum(rows, 0)).mean(0)) / spread).max()
        self._floor = _FLOOR_PER_NEGATIVE * min(negative_share, 1) * spread
        some_rows = _some(rows).copy()
        del rows, sample

        width = SMOOTHING * self.resolution
        smoothed = region.blurred_rows(frames, width)
        local_mean = region.blurred_rows(frames, _LOCAL_WIDTH * self.resolution)
        is_sparse = np.median(some_rows / positive(_some(local_mean)), 0) < _SPARSE_BELOW
        level = self.level(local_mean)
        del local_mean
        smoothed = _equally_noisy(smoothed, level)
        gram = _gram_matrix(smoothed)
        deviation = np.sqrt(_innovation_variance(smoothed, is_sparse))
        # A nearly empty frame would otherwise outweigh all others.
        self.deviation = np.maximum(deviation, 0.05 * np.median(deviation) + 1e-9)
        eigenvalues, components = np.linalg.eigh(gram / np.outer(self.deviation, self.deviation))
        self.components = components[:, ::-1].astype(np.float32)

        n_independent = len(smoothed) / np.prod(1.25 * width[width > 0])
        noise_edge = np.median(eigenvalues) * (1 + np.sqrt(n_frames / n_independent)) ** 2
        self.rank = int(np.clip((eigenvalues > noise_edge).sum(), 1, min(_MOST_COMPONENTS, n_frames // 2)))
        rest = self.components[:, self.rank :]
        self._to_sample = rest @ rest.T * self.deviation / self.deviation[:, None]
        self._of_frame = np.square(self.deviation) / level.mean(0)

    def level(self, expected: np.ndarray) -> np.ndarray:
        """What the variance is proportional to, for the `expected` activity of the rows."""
        return np.asarray(positive(expected) + self._floor)

    def variance(
        self, filtered: np.ndarray, level: np.ndarray, width: float, *, own_level: np.ndarray | None = None
    ) -> np.ndarray:
        """The variance of the noise in the rows of spatially `filtered` frames, at this `level`.

        `width` is the filter's FWHM in units of the resolution. A test must not take a rare signal for noise, so by
        default outliers are winsorised. A filter must not take EM's spikes for signal, and gives the `own_level` of
        the noisy frames. Where that exceeds `level`, the variance rises to the sample's local mean square.
        """
        region = self.region
        squares = np.square(filtered @ self._to_sample)
        mixing = np.square(self._to_sample)  # frame s gives this share of its variance to frame t of the sample
        of_frame = self._of_frame
        for _ in range(4):
            ratios = _some(squares) / ((_some(level) * of_frame) @ mixing + _TINY)
            of_frame = of_frame * (_robust_mean(ratios) if own_level is None else ratios.mean(0))
        variance = level * of_frame
        expected = variance @ mixing + _TINY
        ratios = squares / expected
        local_width = max(width, _LOCAL_WIDTH) * self.resolution
        factor = region.local_mean(ratios.mean(1, keepdims=True), local_width)
        if own_level is None:
            capped = np.minimum(ratios, _CAP * np.sqrt(np.maximum(factor, 1)), out=ratios)
            factor = region.local_mean(capped.mean(1, keepdims=True), local_width)
        else:
            del ratios
            nearby = region.local_mean(squares, max(width, SMOOTHING) * self.resolution) / expected
            factor = np.maximum(factor, np.minimum(nearby, factor * (own_level / level) ** 3))
        variance *= factor
        return np.asarray(variance + np.square(1e-5 * level) + _TINY)  # at least the rounding of float32


def can_be_measured(n_voxels: int, n_frames: int) -> bool:
    return n_frames >= FEWEST_FRAMES and n_voxels >= 2 * n_frames


def positive(expected: np.ndarray) -> np.ndarray:
    """max(expected[v, t], 0) + 0.2 mean_v |expected[v, t]|."""
    return np.asarray(np.maximum(expected, 0) + _OFFSET * (np.abs(expected).mean(0) + np.float32(1e-9)))


def _equally_noisy(rows: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Each row over the root of its level, so that the noise of a hot organ does not pass for a component."""
    frame_levels = level.mean(0)
    relative = level @ (1 / (frame_levels + 0.01 * frame_levels.max()))
    return np.asarray(rows / np.sqrt(relative / relative.mean())[:, None])


def _resolution(region: Region, sample: np.ndarray) -> np.ndarray:
    """Noise that was smoothed by a Gaussian has the correlation exp(-1 / (4 sigma^2)) between adjacent voxels."""
    signs = region.spread(np.sign(sample)).reshape(*region.shape, -1)  # robust against spikes
    widths = np.zeros(3)
    for axis in np.flatnonzero(region.resolution):
        along = np.moveaxis(signs, axis, 0)
        products = along[1:] * along[:-1]
        correlation = np.sin(np.pi / 2 * products.sum(dtype=np.float64) / max(np.count_nonzero(products), 1))
        widths[axis] = FWHM_PER_SIGMA / np.sqrt(-4 * np.log(np.clip(correlation, 1e-6, 0.999)))
    return np.asarray(np.maximum(widths.clip(*_RESOLUTIONS), region.resolution) * (region.resolution > 0))


def _gram_matrix(rows: np.ndarray) -> np.ndarray:
    blocks = (block.astype(np.float64) for block in np.array_split(rows, len(rows) // _VOXELS_PER_BLOCK + 1))
    return np.asarray(sum(block.T @ block for block in blocks)) / len(rows)


def _innovation_matrix(gram: np.ndarray) -> np.ndarray:
    """P / diag(P), for the frames' precision matrix P. Column t gives the residual of frame t on the other frames."""
    norms = np.sqrt(gram.diagonal()) + 1e-20
    scale = np.outer(norms, norms)
    precision = np.linalg.inv(gram / scale + 1e-7 * np.eye(len(gram))) / scale
    return np.asarray(precision / precision.diagonal(), np.float32)


def _innovation_variance(rows: np.ndarray, is_sparse: np.ndarray) -> np.ndarray:
    """The variance of what the other frames do not predict of each frame, by trimmed least squares.

    A bolus that lasts one frame is not predicted either. As noise it would be smoothed away, and a plain regression
    would spread it over all voxels. Only in a frame that `is_sparse` do a few voxels hold most of the noise.
    """
    rows = usual = _some(rows)
    for _ in range(4):
        squares = np.square(rows @ _innovation_matrix(_gram_matrix(usual)))
        most = np.where(is_sparse, np.inf, _MOST_TIMES_MEDIAN * np.median(squares, 0))
        variance = np.minimum(_robust_mean(squares), most)
        worst = (squares / (variance + _TINY))[:, ~is_sparse].max(1, initial=0)
        usual = rows[worst <= max(_CAP, np.quantile(worst, 1 - _MOST_TRIMMED))]
    return np.asarray(variance, np.float32)


def _some(rows: np.ndarray) -> np.ndarray:
    """Enough of the rows to measure a frame."""
    return rows[:: max(len(rows) // _VOXELS_PER_BLOCK, 1)]


def _robust_mean(squares: np.ndarray) -> np.ndarray:
    """The winsorised mean of each column."""
    plain = mean = squares.mean(0)
    for _ in range(3):
        mean = np.minimum(squares, _CAP * mean).mean(0)
    return np.asarray(np.maximum(mean, _LEAST_ROBUST_SHARE * plain))
