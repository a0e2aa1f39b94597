"""itePGDK on reconstructed frames, without raw data."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import diags_array

from ..core.errors import InputError, warn
from ..core.grid import checked_affine
from ..core.threads import limited_threads
from ..io.image import DynamicImage
from ..io.regions import read_mask
from ..kernels.itepgd import itepgd_kernel
from ..kernels.kernel import Kernel
from ..kernels.mask import MASK_RULES, foreground, robust_mask

_LARGEST_ISLAND = 200  # voxels; a larger part of the mask is body
_ABSURD = 1e4


def denoise(
    image: DynamicImage, *, mask: Any = None, threads: int | None = None, **options: Any
) -> tuple[DynamicImage, Kernel]:
    """K times the frames, and K. Voxels that are not finite, and stray hot ones, take no part and stay as they are."""
    if image.data.shape[-1] == 1:
        raise InputError("this is a static image, but itePGDK learns from how activity changes over at least 3 frames")
    affine = checked_affine(image.affine)
    if mask is None and options.get("preset"):
        mask = "otsu"
    if isinstance(mask, str | PathLike) and mask not in MASK_RULES:
        mask = read_mask(mask, image.data.shape[:-1], affine)
    missing = ~np.isfinite(image.data)
    # A frame that is missing everywhere is an empty one, and does not spoil its voxels.
    unusable = (missing & ~missing.all((0, 1, 2))).any(-1)
    frames = np.where(missing | unusable[..., None], np.float32(0), image.data) if missing.any() else image.data
    if partly := np.count_nonzero(unusable & ~missing.all(-1)):
        warn(f"{partly} voxel(s) are NaN or infinite in some frames only; they are left as they are")
    if not frames.any():
        raise InputError("the image is 0 or NaN in every voxel, so there is nothing to denoise")
    if (hot := _stray_hot_voxels(frames)).any():
        first = tuple(np.argwhere(hot)[0].tolist())
        warn(f"{hot.sum()} voxel(s) are far brighter than the body, the first at {first}; they are left as they are")
        frames, unusable = frames * ~hot[..., None], unusable | hot
    if not (inside := foreground(frames, mask) & ~unusable).any():
        raise InputError("every voxel of the mask is NaN in the image")
    with limited_threads(threads):
        kernel = _without(unusable, itepgd_kernel(frames, mask=inside, **options))
        denoised = kernel(frames)
    kernel.affine = affine
    np.copyto(denoised, image.data, where=missing | unusable[..., None])
    return replace(image, data=denoised), kernel


def _stray_hot_voxels(frames: np.ndarray) -> np.ndarray:
    """Voxels apart from the body that outshine all of it, and values that no tissue reaches.

    The kernel would spread them over their dark neighbours, and scale every real difference to nothing.
    """
    parts, _ = ndimage.label(robust_mask(frames))
    sizes = np.bincount(parts.ravel())
    body = (parts > 0) & (sizes >= min(_LARGEST_ISLAND, 0.05 * sizes[1:].sum()))[parts]
    peak = np.maximum(frames.max(-1), -frames.min(-1))
    if not (lit := peak[body & (peak > 0)]).size:
        return np.zeros(peak.shape, bool)
    absurd = peak / _ABSURD > np.quantile(lit, 0.99, method="lower")
    return absurd | (~body & (peak / 2 > peak[body & ~absurd].max()))


def _without(unusable: np.ndarray, kernel: Kernel) -> Kernel:
    """The kernel in which no voxel draws on an unusable one, whose zeros would pull it down."""
    if not unusable.any():
        return kernel
    matrix = kernel.to_scipy()
    matrix.data[unusable.ravel()[matrix.indices]] = 0
    matrix.eliminate_zeros()
    sums = matrix.sum(1)
    matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
    return Kernel(matrix + diags_array((sums == 0).astype(np.float32)), kernel.in_shape, settings=kernel.settings)
