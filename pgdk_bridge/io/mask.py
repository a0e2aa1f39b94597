"""A user's mask, on the grid of the image that it is for."""

import nibabel as nib
import numpy as np

from ..core.checks import Shape, same_grid
from ..core.errors import InputError
from ..core.files import PathName
from .image import read_volume


def read_mask(path: PathName, shape: Shape, affine: np.ndarray | None) -> np.ndarray:
    """True where the file holds neither 0 nor NaN. A mask that is stored with flipped or swapped axes is turned."""
    values, own_affine = read_volume(path)
    if values.shape[-1] != 1:
        raise InputError(f"{path}: a mask is one volume, found {values.shape[-1]}")
    mask = np.nan_to_num(values[..., 0]) != 0
    # The identity is what a mask gets when it is saved from a bare array.
    placed = affine is not None and not np.allclose(own_affine, np.eye(4))
    if placed:
        turn = nib.orientations.ornt_transform(nib.io_orientation(own_affine), nib.io_orientation(affine))
        own_affine = own_affine @ nib.orientations.inv_ornt_aff(turn, mask.shape)
        mask = nib.orientations.apply_orientation(mask, turn)
    if not same_grid(mask.shape, shape):
        raise InputError(
            f"{path}: the mask has shape {mask.shape}, but the image has {shape}; resample it to the image"
        )
    if placed:
        corners = np.array(np.meshgrid(*[(0, n - 1) for n in mask.shape], [1])).reshape(4, -1)
        apart = np.abs((np.linalg.inv(affine) @ own_affine - np.eye(4)) @ corners).max()
        if apart > 0.25:
            raise InputError(f"{path}: by its affine the mask lies {apart:.1f} voxels off the image; resample it")
    if not mask.any():
        raise InputError(f"{path}: the mask is 0 in every voxel")
    return mask.reshape(shape)
