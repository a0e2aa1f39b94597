"""The filters that people apply to OSEM frames instead of using a kernel, with settings chosen against the truth."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from ..operators.blur import GaussianBlur
from ..simulate.scan import VOXEL_MM
from .plain_filter import plain_filter

SMOOTHED = "Smoothed OSEM"
HYPR = "HYPR-LR"
LOW_RANK = "Low rank"
PLAIN = "Plain filter"
MP_PCA = "MP-PCA"
SMOOTHING_MM = (0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
HYPR_FILTER_MM = (*SMOOTHING_MM, 7.0, 10.0, 15.0)
COMPOSITE_FRAMES = (3, 5, 9, 13, 17, 25, 33, 49, 65)  # 65 reach over all 33 frames from either end
RANKS = (1, 2, 3, 4, 5, 6, 8, 12)


class Setting(NamedTuple):
    """What a rival is run with: a Gaussian's width, and HYPR-LR's composite or the low rank.

    `own_rule` names a rival that chooses the rest from the data.
    """

    smoothing_fwhm_mm: float | None = None
    composite_frames: int | None = None
    rank: int | None = None
    own_rule: str | None = None


# The settings that each rival chooses from.
RIVALS = {
    SMOOTHED: [Setting(fwhm) for fwhm in SMOOTHING_MM],
    HYPR: [Setting(fwhm, composite_frames=length) for fwhm in HYPR_FILTER_MM for length in COMPOSITE_FRAMES],
    LOW_RANK: [Setting(fwhm, rank=rank) for fwhm in (0.0, *SMOOTHING_MM) for rank in RANKS],
    PLAIN: [Setting(own_rule=PLAIN)],
    MP_PCA: [Setting(fwhm, own_rule=MP_PCA) for fwhm in (0.0, 1.0, 1.5, 2.5)],
}
_FILLED_SHARE = 0.1
_PATCH_RADIUS = 5  # voxels. A patch of MP-PCA needs more voxels than there are frames


def available_rivals() -> list[str]:
    """MP-PCA is that of DIPY, and is left out where DIPY is not installed."""
    return [rival for rival in RIVALS if rival != MP_PCA or find_spec("dipy")]


class Rivals:
    """The rivals' results in the voxels of the mask `body`, from OSEM frames of shape (realisations, x, y, frames)."""

    def __init__(self, osem: np.ndarray, durations: np.ndarray, body: np.ndarray) -> None:
        self._osem = osem
        self._durations = durations
        self._body = body
        self._smoothed = {0.0: osem[:, body]}
        self._by_own_rule: dict[str, np.ndarray] = {}

    def curves(self, setting: Setting) -> np.ndarray:
        """The result of the rival that `setting` belongs to, of shape (realisations, voxels of the body, frames)."""
        fwhm = setting.smoothing_fwhm_mm or 0.0
        if setting.own_rule is not None:
            return smooth(self._own_result(setting.own_rule), fwhm)[:, self._body]
        if fwhm not in self._smoothed:
            self._smoothed[fwhm] = smooth(self._osem, fwhm)[:, self._body]
        smoothed = self._smoothed[fwhm]
        if setting.composite_frames is not None:
            return _hypr_lr(self._smoothed[0.0], smoothed, self._durations, setting.composite_frames)
        if setting.rank is not None:
            return np.stack([_low_rank(curves, self._durations, setting.rank) for curves in smoothed])
        return smoothed

    def _own_result(self, rival: str) -> np.ndarray:
        """Whole images, which MP-PCA's setting may still smooth. Smoothing first would correlate its noise."""
        if rival not in self._by_own_rule:
            images = self._osem.copy()
            for frames in images:
                if rival == PLAIN:
                    frames[self._body] = plain_filter(frames, self._body)
                else:
                    frames[self._body] = _mp_pca(frames, self._durations, self._body)
            self._by_own_rule[rival] = images
        return self._by_own_rule[rival]

    def tuned(self, rival: str, error: Callable[[np.ndarray], float]) -> Setting:
        """The rival's setting whose `curves` have the least error. That takes the truth, which no user has."""
        return min(RIVALS[rival], key=lambda setting: error(self.curves(setting)))


def smooth(images: np.ndarray, fwhm: float) -> np.ndarray:
    """Filter images of shape (..., x, y, frames) with a Gaussian of `fwhm` mm."""
    blur = GaussianBlur(images.shape[-3:-1], fwhm, VOXEL_MM)
    smoothed = [blur(frames) for frames in images.reshape(-1, *images.shape[-3:])]
    return np.reshape(smoothed, images.shape)


def _hypr_lr(curves: np.ndarray, smoothed: np.ndarray, durations: np.ndarray, composite_frames: int) -> np.ndarray:
    """HYPR-LR: each frame is its composite, times smoothed frame over smoothed composite.

    A frame's composite is the sum, weighted by duration, of the `composite_frames` centred on it. It has fewer at the
    ends of the scan.
    """
    numbers = np.arange(len(durations))
    in_composite = np.abs(numbers[:, None] - numbers) <= composite_frames // 2
    weights = (durations[:, None] * in_composite).astype(curves.dtype)
    smoothed_composite = smoothed @ weights
    ratio = np.divide(smoothed, smoothed_composite, out=np.zeros_like(smoothed), where=smoothed_composite > 0)
    return (curves @ weights) * ratio


def _low_rank(curves: np.ndarray, durations: np.ndarray, rank: int) -> np.ndarray:
    """Project curves of shape (voxels, frames) on their first principal components, with frames scaled to equal noise.

    Activity below 0 is set to 0.
    """
    noise = _frame_noise(curves, durations)
    scaled = curves / np.where(noise > 0, noise, 1)
    components = np.linalg.eigh(scaled.T @ scaled).eigenvectors[:, -rank:]
    return np.maximum(scaled @ components @ components.T * noise, 0)


def _mp_pca(frames: np.ndarray, durations: np.ndarray, body: np.ndarray) -> np.ndarray:
    """The body's curves after DIPY's Marchenko-Pastur PCA of patches, with frames scaled to equal noise."""
    from dipy.denoise.localpca import mppca

    curves = frames[body]
    # A frame without noise in some patch would pass for the noise level there, and nothing would be removed.
    is_filled = curves.mean(0) > _FILLED_SHARE * curves.mean(0).max()
    noise = _frame_noise(curves, durations)[is_filled]
    scaled, radius = (frames[..., is_filled] / noise)[:, :, None], np.array([_PATCH_RADIUS, _PATCH_RADIUS, 0])
    with np.errstate(invalid="ignore"):  # DIPY divides by 0 outside the mask
        curves[:, is_filled] = mppca(scaled, mask=body[..., None], patch_radius=radius)[body, 0] * noise
    return curves


def _frame_noise(curves: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """A frame's variance is taken as its mean activity over its duration."""
    return np.sqrt(curves.mean(0) / durations)
