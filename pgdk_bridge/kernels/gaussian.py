"""The Gaussian kernel of Wang and Qi (2015)."""

from typing import Any

import numpy as np

from ..compiled.gaussian_weights import gaussian_weights
from ..core.arrays import Array
from ..core.checks import numbers
from ..core.errors import InputError
from .composites import composite_neighbourhood
from .kernel import Kernel
from .sampling import AUTO


def gaussian_kernel(
    composites: Array,
    *,
    neighbours: int | str = AUTO,
    window: int | str | None = AUTO,
    sigma: float = 1.0,
    threshold: float = 0.8,
    mask: Any = None,
    spatial_ndim: int | None = None,
    voxel_size: Any = None,
    resolution: float | None = None,
    guide: Any = None,
) -> Kernel:
    """Build the Gaussian kernel of Wang and Qi (2015) from composite frames.

    Parameters
    ----------
    composites : array of shape (*image_shape, n_composites), or image from `load`
        Long frames with many counts, as activity in any unit. The image has two or three axes.
    neighbours : int or "auto"
        The number of voxels that each voxel draws on, itself included. "auto" is 100, or down to 50 for coarse voxels.
    window : int, None or "auto"
        The side of the search window in voxels, which must be odd. 0 or None is the whole image.
        "auto" is 11, or less for coarse voxels.
    sigma : float
        The width of the Gaussian, in standard deviations of a composite.
    threshold : float
        The smallest weight that is kept, from 0 to 1, before rows are scaled.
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
    With each composite at unit deviation and D^2 the mean squared difference of two voxels, a neighbour weighs
    exp(-D^2 / (2 sigma^2)). Weights under `threshold` are dropped, and each row is scaled to sum to 1.
    """
    sigma, threshold = numbers("sigma and threshold", [sigma, threshold], dtype=np.float64).tolist()
    if sigma <= 0 or not 0 <= threshold <= 1:
        raise InputError(f"sigma must be positive and threshold from 0 to 1, found {sigma} and {threshold}")
    near = composite_neighbourhood(composites, neighbours, window, mask, spatial_ndim, voxel_size, resolution, guide)
    weights = gaussian_weights(near.region.rows, near.neighbours, near.features, sigma, threshold)
    weights /= weights.sum(1, keepdims=True)
    return near.kernel(weights, "kernel", sigma=sigma, threshold=threshold)
