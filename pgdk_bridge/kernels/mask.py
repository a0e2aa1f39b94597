"""The foreground: the voxels for which a kernel row is computed."""

from typing import Any

import numpy as np
from scipy import ndimage

from ..core.checks import numbers, same_grid
from ..core.errors import InputError

MASK_RULES = ("robust", "otsu")
_SHARE_OF_OTSU = 0.1


def default_mask(*, paper: bool) -> str:
    return "otsu" if paper else "robust"


def foreground(frames: np.ndarray, mask: Any) -> np.ndarray:
    """The voxels for which a builder computes a row.

    Parameters
    ----------
    frames : ndarray, shape (*image_shape, n_frames)
        Activity in any unit.
    mask : array of shape image_shape, "robust", "otsu" or None
        The user's own image, in which anything but 0 is inside, or the name of a rule. None is "robust".

    Returns
    -------
    ndarray of bool, shape image_shape
        True in the foreground, which is never empty.
    """
    if mask is not None and not isinstance(mask, str):
        return checked_mask(mask, frames.shape[:-1])
    if mask not in (None, *MASK_RULES):
        raise InputError(f"mask must be an image, 'robust' or 'otsu', found {mask!r}")
    inside = otsu_mask(frames) if mask == "otsu" else robust_mask(frames)
    if not inside.any():
        raise InputError("the frames have no positive foreground; give a mask")
    return inside


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The user's mask as a boolean image of `shape` that is not empty."""
    image = numbers("mask", mask)
    if not same_grid(image.shape, shape):
        raise InputError(f"mask must have the image's shape {shape}, found {image.shape}")
    if not image.any():
        raise InputError("mask is 0 in every voxel")
    return image.reshape(shape) != 0


def otsu_mask(frames: np.ndarray) -> np.ndarray:
    """The paper's mask: where the mean frame exceeds a tenth of its Otsu threshold."""
    mean = frames.mean(-1, dtype=np.float64)
    return mean > _SHARE_OF_OTSU * otsu_threshold(mean)


def robust_mask(frames: np.ndarray) -> np.ndarray:
    """The paper's rule on an image in which outliers do not count, grown into dim tissue, with holes filled.

    A voxel left out beside the body keeps all its noise, and takes on that of its neighbours. So the mask goes on
    through whatever is joined to it and stands out from the empty background.
    """
    image = tissue_image(frames)
    threshold = _SHARE_OF_OTSU * max(otsu_threshold(image), 0)
    inside = image > threshold
    if inside.all() or not inside.any():
        return inside
    background_level = np.median(np.abs(image[~inside]))
    dim_threshold = np.clip(3 * background_level, threshold / 5, threshold)
    pieces, _ = ndimage.label(image > dim_threshold)
    inside = np.isin(pieces, np.unique(pieces[inside]))
    (box,) = ndimage.find_objects(inside.view(np.uint8))
    # A single plane has closed holes only once its axis of length 1 is gone.
    squeezed = np.atleast_1d(inside[box].squeeze())
    inside[box] = ndimage.binary_fill_holes(squeezed).reshape(inside[box].shape)
    return inside


def tissue_image(frames: np.ndarray) -> np.ndarray:
    """A lightly smoothed sum of the frames, each scaled to its typical bright value.

    Tissue that is bright only briefly thus counts, and the specks of a frame with few counts do not. The brightest
    hundredth is capped, so that neither a hot voxel nor the bladder lifts the threshold above the body.
    """
    n_frames = frames.shape[-1]
    sums = np.zeros(n_frames)
    squares = np.zeros(n_frames)
    for plane in frames:  # one at a time, to spare a float64 copy of all frames
        values = np.abs(plane.reshape(-1, n_frames), dtype=np.float64)
        sums += values.sum(0)
        squares += np.einsum("vd,vd->d", values, values)
    frame_weights = sums / np.where(squares > 0, squares, np.inf)
    image = np.stack([plane @ frame_weights for plane in frames])
    if not (image > 0).any():
        return np.zeros_like(image)
    cap = np.quantile(image[image > 0], 0.99, method="lower")
    return ndimage.gaussian_filter(np.clip(image, -cap, cap) / cap, 1.0)


def otsu_threshold(image: np.ndarray) -> float:
    """The value that splits the histogram into the two classes with the most variance between them."""
    low = image.min()
    span = np.ptp(image)
    if span == 0:
        return float(low)
    counts, edges = np.histogram((image - low) / span, 256, (0, 1))
    cumulative_count = counts.cumsum(dtype=float)
    cumulative_moment = (counts * (edges[:-1] + edges[1:]) / 2).cumsum()
    n_voxels = cumulative_count[-1]
    # One entry for each split between two bins.
    n_below = cumulative_count[:-1]
    separation = cumulative_moment[-1] * n_below - cumulative_moment[:-1] * n_voxels
    variance_between = separation**2 / (n_below * (n_voxels - n_below))
    return float(low + span * edges[1 + variance_between.argmax()])


def box_around(inside: np.ndarray, margin: int | np.ndarray) -> tuple[slice, ...]:
    """The bounding box of a mask that is not empty, widened as far as the image reaches.

    `margin` is in voxels: one number, or one per axis.
    """
    (tight,) = ndimage.find_objects(inside.view(np.uint8))
    margins = np.broadcast_to(margin, inside.ndim).tolist()
    return tuple(
        slice(max(side.start - wider, 0), min(side.stop + wider, length))
        for side, wider, length in zip(tight, margins, inside.shape, strict=True)
    )
