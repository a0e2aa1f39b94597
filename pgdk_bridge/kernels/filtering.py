"""What follows the kernel: the filter in space and time, and giving back what the result has lost."""

from typing import Any, NamedTuple

import numpy as np

from ..operators.blur import GaussianBlur
from .noise import FrameNoise, can_be_measured
from .region import Region
from .residuals import give_back
from .sampling import Sampling
from .totals import keep_totals
from .wiener import AFTER_EM, FOR_IMAGES, WienerFilter

FEWEST_FRAMES = 8  # with fewer, the components cannot be told from the noise
_BACKGROUND_FWHM = 8  # voxels
_EMPTY = 1e-6  # of the largest value. EM does not leave a frame without counts at exactly 0


class Filtered(NamedTuple):
    """The frames, the number of temporal components (0 if not filtered), and the voxels that got something back."""

    frames: np.ndarray
    components: int = 0
    restored_voxels: int = 0


class Measured:
    """Noisy frames of shape (*image_shape, n_frames), as the noise model takes them.

    Attributes
    ----------
    filled
        The numbers of the frames that are not empty within the mask.
    noise
        Their model; None if there are too few frames or voxels.
    noisy
        The `rows` of those frames.
    """

    def __init__(self, noisy: np.ndarray, mask: np.ndarray, sampling: Sampling) -> None:
        self.mask = mask
        peaks = np.abs(noisy[mask]).max(0, initial=0)
        self.filled = np.flatnonzero(peaks > _EMPTY * peaks.max())
        self.noise = None
        if can_be_measured(int(mask.sum()), len(self.filled)):
            self.region = Region(mask, 7, sampling)
            self._unit = peaks.max()
            self.noisy = self.rows(noisy)
            self.noise = FrameNoise(self.region, self.region.extended(self.noisy))

    def rows(self, frames: np.ndarray) -> np.ndarray:
        """The mask's voxels of any frames, (n_rows, len(filled)), in units of the largest noisy value."""
        return frames[self.mask].take(self.filled, 1) / self._unit

    def replaced(self, frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A copy of `frames` that has these `rows`."""
        curves = frames[self.mask]
        curves[:, self.filled] = rows * self._unit
        frames = frames.copy()
        frames[self.mask] = curves
        return frames


def filter_frames(result: np.ndarray, measured: Measured, *, is_reconstructed: bool) -> Filtered:
    """Finish the `result` of a kernel, of shape (*image_shape, n_frames), which is not changed.

    The result says where the signal is. If it `is_reconstructed` by EM, it is also what is filtered, since it holds
    more of the counts' information than the noisy frames do. A product K y holds less, so y is filtered again.
    """
    noise = measured.noise
    if noise is None:
        return Filtered(result)
    rows, components = measured.rows(result), 0
    source = rows if is_reconstructed else measured.noisy
    floor = min(source.min(), 0)
    if len(measured.filled) >= FEWEST_FRAMES:
        extended = noise.region.extended(rows)
        wiener = WienerFilter(extended, FrameNoise(noise.region, extended, noise.resolution))
        del extended
        pilot = wiener.pilot()
        if not is_reconstructed:
            del wiener  # makes room
            wiener = WienerFilter(noise.region.extended(source), noise)
        rows, components = wiener(pilot, AFTER_EM if is_reconstructed else FOR_IMAGES), wiener.rank
        del wiener, pilot
    filtered = np.maximum(rows, floor)
    rows = filtered.copy()
    restored = give_back(noise, measured.noisy, rows)
    # EM's frames lack what was given back, and must not take it away again.
    keep_totals(noise, source + rows - filtered if is_reconstructed else source, rows)
    return Filtered(measured.replaced(result, rows), components, restored)


def smooth_background(frames: np.ndarray, background: np.ndarray) -> None:
    """Smooth, in place, the specks that noise leaves in the air around the body. No activity crosses its border."""
    blur = GaussianBlur(background.shape, _BACKGROUND_FWHM, 1)
    is_air = background[..., None].astype(np.float32)
    share = blur(is_air)[background]
    for first in range(0, frames.shape[-1], 8):  # a few at a time, to spare a copy of all frames
        some = frames[..., first : first + 8]
        some[background] = blur(np.where(background[..., None], some, 0))[background] / share


def filter_facts(components: int) -> dict[str, Any]:
    """What a sidecar says of the filter."""
    if not components:
        return {"TemporalDenoising": "none"}
    method = f"Empirical Wiener filter of {components} temporal principal components, in bands of spatial frequency"
    return {"TemporalDenoising": method, "TemporalComponents": components}
