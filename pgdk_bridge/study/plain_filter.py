"""A linear filter that needs no truth: each temporal component is smoothed by as much as its own noise calls for."""

import numpy as np

from ..operators.blur import GaussianBlur

_RANK = 4
_NOISE_COMPONENTS = slice(6, 14)
_WIDTHS = (0, 2, 4, 8)  # FWHM in voxels
_RIDGE = 0.02


def plain_filter(frames: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Filter `frames` of shape (*image_shape, n_frames), and return the curves of the mask `body`.

    Each of the first four principal components c becomes sum_f w_f G_f c, for four Gaussians G_f. The weights minimise
    Stein's unbiased estimate of the error, with weak components as samples of the noise n:
    <G_f c, G_g c> w = <G_f c, c> - <G_f n, n>. That takes 7 frames or more.
    """

    def smoothed(images: np.ndarray, fwhm: float) -> np.ndarray:
        return np.asarray(GaussianBlur(body.shape, fwhm, 1)(images)[body], np.float64)

    deviation = np.std(frames[body] - smoothed(frames, 3), 0)
    deviation = np.maximum(deviation, 0.2 * np.median(deviation))
    components = np.linalg.svd(smoothed(frames, 2.5) / deviation, full_matrices=False).Vh

    def products(some: slice) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed components as (component, width, voxel), and their Gram matrices."""
        images = (frames / deviation) @ components[some].T
        versions = np.stack([smoothed(images, width).T for width in _WIDTHS], 1)
        return versions, versions @ versions.swapaxes(1, 2)

    of_noise = products(_NOISE_COMPONENTS)[1].mean(0)
    versions, of_signal = products(slice(_RANK))
    weights = np.linalg.solve(of_signal + _RIDGE * of_noise, (of_signal - of_noise)[..., :1])
    return np.asarray((weights * versions).sum(1).T @ components[:_RANK] * deviation, np.float32)
