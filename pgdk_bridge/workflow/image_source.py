"""A reconstructed image in the pipeline. There are no counts to go back to, so the kernel multiplies the frames."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import diags_array

from ..core.errors import InputError, warn
from ..core.files import PathName
from ..kernels.guide import Guide
from ..kernels.itepgd import itepgd_kernel
from ..kernels.kernel import Kernel
from ..kernels.mask import foreground, robust_mask
from ..motion.alignment import Alignment, align
from ..motion.movement import Movement
from ..recon.methods import itepgdk
from ..recon.methods.contract import builder_keywords
from ..recon.pipeline import FrameSource
from ..recon.recipe import Recipe
from .forecast import forecast_denoising

_LARGEST_ISLAND = 200  # voxels; a larger part of the mask is body
_ABSURD_RATIO = 1e4  # no tissue is this much brighter than the body's 99th percentile


class ImageSource(FrameSource):
    """`unusable` is the mask that `usable_frames` returns, and `checkpoint` a folder for the finished rounds."""

    noisy_name = "the input"
    apply_name = "multiply"
    reconstructs = False

    def __init__(self, recipe: Recipe, unusable: np.ndarray, checkpoint: PathName | None) -> None:
        self._recipe = recipe
        self._unusable = unusable
        self._checkpoint = checkpoint

    def realign(self, noisy: np.ndarray, movement: Movement) -> Alignment:
        """An unusable voxel counts as out of view."""
        grid = self._recipe.conditions.grid
        assert grid is not None
        if self._unusable.any():  # their zeros would be interpolated into their neighbours
            nearest = ndimage.distance_transform_edt(self._unusable, return_distances=False, return_indices=True)
            noisy = noisy[tuple(nearest)]
        return align(noisy, grid, movement, ~self._unusable)

    def learn_kernel(self, noisy: np.ndarray, guide: Guide | None) -> Kernel:
        recipe, options = self._recipe, self._recipe.options
        assert isinstance(options, itepgdk.Options)
        mask = foreground(noisy, recipe.mask) & ~self._unusable
        if not mask.any():
            raise InputError("every voxel of the mask is NaN in the image")
        forecast_denoising(mask, noisy.shape[-1], options)
        keywords: dict[str, Any] = options.of_builder() | builder_keywords(options, recipe.conditions, mask, guide)
        seed = recipe.settings.seed or 0
        kernel = itepgd_kernel(noisy, seed=seed, checkpoint=self._checkpoint, **keywords)
        return _without_voxels(kernel, self._unusable)

    def apply(self, kernel: Kernel, mask: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        return kernel(noisy)

    def measured(self, noisy: np.ndarray) -> np.ndarray:
        return ~self._unusable


def usable_frames(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames with 0 in place of all that the kernel must not learn from, and a mask of the unusable voxels."""
    missing = ~np.isfinite(frames)
    # A frame that is missing everywhere is an empty one, and does not spoil its voxels.
    is_missing_frame = missing.all((0, 1, 2))
    unusable = (missing & ~is_missing_frame).any(-1)
    if missing.any():
        frames = np.where(missing | unusable[..., None], np.float32(0), frames)
    n_partly_missing = np.count_nonzero(unusable & ~missing.all(-1))
    if n_partly_missing:
        warn(f"{n_partly_missing} voxel(s) are NaN or infinite in some frames only; they are left as they are")
    if not frames.any():
        raise InputError("the image is 0 or NaN in every voxel, so there is nothing to denoise")

    hot = _stray_hot_voxels(frames)
    if hot.any():
        first = tuple(np.argwhere(hot)[0].tolist())
        warn(f"{hot.sum()} voxel(s) are far brighter than the body, the first at {first}; they are left as they are")
        frames = frames * ~hot[..., None]
        unusable |= hot
    return frames, unusable


def _stray_hot_voxels(frames: np.ndarray) -> np.ndarray:
    """Outliers: voxels outside the body above twice its maximum, and any above 10^4 times its 99th percentile.

    The kernel would spread them into their neighbours, and they would dominate the scaling of the features.
    """
    parts, _ = ndimage.label(robust_mask(frames))
    sizes = np.bincount(parts.ravel())
    is_large = sizes >= min(_LARGEST_ISLAND, 0.05 * sizes[1:].sum())
    body = (parts > 0) & is_large[parts]
    peak = np.maximum(frames.max(-1), -frames.min(-1))
    body_peaks = peak[body & (peak > 0)]
    if not body_peaks.size:
        return np.zeros(peak.shape, bool)
    absurd = peak / _ABSURD_RATIO > np.quantile(body_peaks, 0.99, method="lower")
    outshines_body = peak / 2 > peak[body & ~absurd].max()
    return absurd | (~body & outshines_body)


def _without_voxels(kernel: Kernel, unusable: np.ndarray) -> Kernel:
    """The kernel in which no voxel draws on an unusable one, whose zeros would pull it down."""
    if not unusable.any():
        return kernel
    matrix = kernel.to_scipy()
    loses_weight = matrix @ unusable.ravel() > 0
    matrix.data[unusable.ravel()[matrix.indices]] = 0
    matrix.eliminate_zeros()
    sums = matrix.sum(1)
    # The other rows stay as they are to the last bit, so that unusable voxels change nothing far from them.
    matrix.data /= np.repeat(np.where(loses_weight, sums, 1), np.diff(matrix.indptr))
    # A voxel that is left without neighbours keeps its own value.
    pass_through = diags_array((sums == 0).astype(np.float32))
    return Kernel._adopt(matrix + pass_through, kernel.in_shape, settings=kernel.settings)
