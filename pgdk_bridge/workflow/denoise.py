"""itePGDK on reconstructed frames, without raw data."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from ..core.errors import InputError, warn
from ..core.threads import limited_threads
from ..io.image import DynamicImage
from ..io.mask import read_mask
from ..kernels.itepgd import itepgd_kernel
from ..kernels.kernel import Kernel
from ..kernels.mask import MASK_RULES, foreground


def denoise(
    image: DynamicImage, *, mask: Any = None, threads: int | None = None, **options: Any
) -> tuple[DynamicImage, Kernel]:
    """K times the frames, and K. A voxel that is not finite in some frame takes no part, and comes back as it was."""
    if image.data.shape[-1] == 1:
        raise InputError("this is a static image, but itePGDK learns from how activity changes over at least 3 frames")
    missing = ~np.isfinite(image.data)
    # A frame that is missing everywhere is an empty one, and does not spoil its voxels.
    unusable = (missing & ~missing.all((0, 1, 2))).any(-1)
    frames = np.where(missing | unusable[..., None], np.float32(0), image.data) if missing.any() else image.data
    if not frames.any():
        raise InputError("the image is 0 or NaN in every voxel, so there is nothing to denoise")
    if partly := np.count_nonzero(unusable & ~missing.all(-1)):
        warn(f"{partly} voxel(s) are NaN or infinite in some frames only; they are left as they are")
    if isinstance(mask, str | PathLike) and mask not in MASK_RULES:
        mask = read_mask(mask, frames.shape[:-1], image.affine)
    with limited_threads(threads):
        kernel = _without(unusable, itepgd_kernel(frames, mask=foreground(frames, mask) & ~unusable, **options))
        denoised = kernel(frames)
    kernel.affine = image.affine
    np.copyto(denoised, image.data, where=missing | unusable[..., None])
    return replace(image, data=denoised), kernel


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
