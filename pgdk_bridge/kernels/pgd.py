"""PGDK: the kernel that best turns noisy composite frames into good ones."""

from typing import Any

import numpy as np

from ..compiled.simplex import fit_weights
from ..core.arrays import Array
from .composites import checked_noisy, composite_neighbourhood
from .kernel import Kernel
from .sampling import AUTO


def pgd_kernel(
    composites: Array,
    noisy: Array,
    *,
    neighbours: int | str = AUTO,
    window: int | str | None = AUTO,
    mask: Any = None,
    spatial_ndim: int | None = None,
    voxel_size: Any = None,
    resolution: float | None = None,
    guide: Any = None,
) -> Kernel:
    """Build the PGDK kernel, which best turns noisy composite frames into good ones.

    Parameters
    ----------
    composites : array of shape (*image_shape, n_composites), or image from `load`
        Long frames with many counts, as activity in any unit. The image has two or three axes.
    noisy : array, shape (*image_shape, n_composites)
        The same frames from about a tenth of the counts, scaled to the same activity.
    neighbours : int or "auto"
        The number of voxels that each voxel draws on, itself included. "auto" is 100, or down to 50 for coarse voxels.
    window : int, None or "auto"
        The side of the search window in voxels, which must be odd. 0 or None is the whole image.
        "auto" is 11, or less for coarse voxels.
    mask : array of shape image_shape, "robust" or "otsu", optional
        The voxels to compute rows for; the others pass through unchanged. In an image, anything but 0 is inside. The
        default is "robust", and "otsu" is the paper's rule.
    spatial_ndim : 2 or 3, optional
        The number of spatial axes. 2 confirms that an array of three axes is a 2D image with frames.
    voxel_size : float, one per axis, Grid or projector, optional
        In mm. With it, the search window is equally wide in mm along every axis, and "auto" follows the voxels' size.
        A loaded image brings its own.
    resolution : float, optional
        The FWHM of the image's blur in mm. It is taken to be at least two voxels or 4.5 mm, whichever is less.
    guide : array of shape image_shape, optional
        An MR or CT image on the same grid, in any unit, with NaN where it is not known. Neighbours that are alike in
        it weigh more. It is moved onto the frames if it is off. One that fits nowhere draws a warning.

    Returns
    -------
    Kernel
        An operator on images of `image_shape`. Its weights are 0 or more, and each row sums to 1.

    Notes
    -----
    With z the composites, row j minimises |z_j - sum_i K_ji noisy_i|^2 over its neighbours i, with K_ji >= 0 and
    sum_i K_ji = 1. It is found by projected gradient descent.
    """
    near = composite_neighbourhood(composites, neighbours, window, mask, spatial_ndim, voxel_size, resolution, guide)
    composites, noisy = near.composites, checked_noisy(noisy, near.composites)
    region = near.region
    unit = np.abs(composites).max()
    reference = region.crop(composites) / unit
    noisy_features = region.crop(noisy) / unit
    one_group = np.arange(composites.shape[-1])[None]
    weights = np.empty(near.neighbours.shape, np.float32)
    fit_weights(region.rows, near.neighbours, reference, noisy_features, one_group, weights)
    return near.kernel(weights, "pgdk")
