"""The steps after EM, for the image of a user's own reconstruction."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.checks import same_grid
from ..core.errors import InputError
from ..kernels.agreement import Agreement
from ..kernels.features import checked_frames, grid_for, place_of
from ..kernels.filtering import Measured
from ..kernels.mask import foreground
from ..kernels.noise import FEWEST_FRAMES
from ..recon.conditions import Conditions
from ..recon.pipeline import Outcome, air_around, check_step, filter_step
from .inputs import mask_from

_NOISY_NAME = "the noisy image"


def postfilter(
    image: Array, noisy: Array, *, voxel_size: Any = None, mask: Any = None, resolution: float | None = None
) -> Array:
    """Do to x = K alpha what `reconstruct` does after EM: filter it, give back what it has lost, and test it.

    The filter is an empirical Wiener filter of the temporal components, in bands of spatial frequency; it needs 8
    frames. Where the result then differs from `noisy` by more than noise, the difference is given back. Any place that
    still differs draws a warning, as in `check_agreement`.

    Parameters
    ----------
    image : array of shape (*image_shape, n_frames), or image from `load`
        The result of EM with the kernel, `K(alpha)`, as activity. It is not changed.
    noisy : array of the same shape, or image from `load`
        The frames without a kernel, which K was learnt from, in the same unit.
    voxel_size : float, one per axis, Grid or projector, optional
        In mm. A loaded image brings its own.
    mask : array of shape image_shape, path, "robust" or "otsu", optional
        The voxels to work on. Give `K.mask` if the kernel did not have the default, "robust".
    resolution : float, optional
        The FWHM in mm of the resolution model in your projector, if it has one.

    Returns
    -------
    array
        In the shape, the unit and the array library of `image`.

    Examples
    --------
    >>> K = itepgd_kernel(noisy, voxel_size=2.0)  # doctest: +SKIP
    >>> image = postfilter(K(mlem(as_operator(projector) @ K)), noisy, voxel_size=2.0)  # doctest: +SKIP
    """
    made, measured, conditions = _checked(image, noisy, voxel_size, mask, resolution)
    made.image = made.image.copy()  # with too few frames, the step returns what it was given
    air = air_around(measured.mask, made.noisy, np.asarray(made.noisy.any(-1)))
    filter_step(made, measured, air, is_reconstructed=True)
    check_step(made, measured, conditions, _NOISY_NAME)
    return place_of(image).put(made.image)


def check_agreement(
    image: Array, noisy: Array, *, voxel_size: Any = None, mask: Any = None, resolution: float | None = None
) -> Agreement:
    """Test whether denoised frames have lost or changed something that the noisy ones show.

    The residual noisy - image is averaged over a few voxels and over runs of frames, and divided by its standard
    deviation. A place is significant, and draws a warning, where it is 15% of the image, and more standard
    deviations than noise gives anywhere in it: about 6 in a plane and 6.5 in a volume.

    Parameters
    ----------
    image : array of shape (*image_shape, n_frames), or image from `load`
        The denoised frames, by any method.
    noisy : array of the same shape, or image from `load`
        The frames before denoising, in the same unit and pose. Voxels with NaN in either image are not tested.
    voxel_size, mask, resolution : optional
        As for `postfilter`.

    Returns
    -------
    Agreement
        Its list `significant` is empty if the two agree.
    """
    made, measured, conditions = _checked(image, noisy, voxel_size, mask, resolution, may_be_missing=True)
    check_step(made, measured, conditions, _NOISY_NAME)
    if made.agreement is None:
        raise InputError(
            f"the noise cannot be measured: that takes {FEWEST_FRAMES} frames that are not empty, and twice as many "
            f"voxels in the mask as frames. There are {made.noisy.shape[-1]} frames and {measured.mask.sum()} voxels"
        )
    return made.agreement


def _checked(
    image: Any, noisy: Any, voxel_size: Any, mask: Any, resolution: float | None, *, may_be_missing: bool = False
) -> tuple[Outcome, Measured, Conditions]:
    """The arguments as the pipeline's steps take them."""
    values = checked_frames("image", image, None, is_dynamic=True, may_be_missing=may_be_missing)
    noisy_values = checked_frames("noisy", noisy, None, is_dynamic=True, may_be_missing=may_be_missing)
    shape = values.shape[:-1]
    if not same_grid(noisy_values.shape, values.shape):
        raise InputError(f"noisy must have the image's shape {values.shape}, found {noisy_values.shape}")
    noisy_values = noisy_values.reshape(values.shape)
    is_whole = np.isfinite(values + noisy_values).all(-1, keepdims=True)
    if not is_whole.any():
        raise InputError("image and noisy must be finite in all frames of some voxels, but every voxel has a NaN")
    if not is_whole.all():
        values, noisy_values = (np.where(is_whole, each, np.float32(0)) for each in (values, noisy_values))
    grid = grid_for(noisy, grid_for(image, voxel_size, shape), shape)
    if grid is None and resolution is not None:
        raise InputError("resolution is in mm, so it needs voxel_size")
    conditions = Conditions(shape, grid, None, psf=resolution or 0.0)
    inside = foreground(noisy_values, mask_from("robust" if mask is None else mask, conditions))
    measured = Measured(noisy_values, inside & noisy_values.any(-1), conditions.sampling)
    return Outcome(values, noisy_values), measured, conditions
