"""The foreground: the voxels for which a kernel row is computed."""

from typing import Any

import numpy as np
from scipy import ndimage

from ..core.checks import numbers, same_grid
from ..core.errors import InputError

MASK_RULES = ("robust", "otsu")
_SHARE_OF_OTSU = 0.1


def foreground(frames: np.ndarray, mask: Any) -> np.ndarray:
    """The mask by the rule that `mask` names, or the user's own image, in which anything but 0 is inside."""
    if mask is None or isinstance(mask, str):
        if mask not in (None, *MASK_RULES):
            raise InputError(f"mask must be an image, 'robust' or 'otsu', found {mask!r}")
        inside = otsu_mask(frames) if mask == "otsu" else robust_mask(frames)
        if not inside.any():
            raise InputError("the frames have no positive foreground; give a mask")
        return inside
    return checked_mask(mask, frames.shape[:-1])


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    image = numbers("mask", mask)
    if not same_grid(image.shape, shape):
        raise InputError(f"mask must have the image's shape {shape}, found {image.shape}")
    if not image.any():
        raise InputError("mask is 0 in every voxel")
    return image.reshape(shape) != 0


def otsu_mask(frames: np.ndarray) -> np.ndarray:
    """The paper's: a tenth of Otsu's threshold on the mean frame."""
    mean = frames.mean(-1, dtype=np.float64)
    return mean > _SHARE_OF_OTSU * otsu_threshold(mean)


def robust_mask(frames: np.ndarray) -> np.ndarray:
    """The paper's rule on an image in which outliers do not count, grown into dim tissue, with holes filled.

    A voxel left out beside the body keeps all its noise, and takes on that of its neighbours. So the mask goes on
    through whatever is joined to it and stands out from the empty background.
    """
    image = _tissue_image(frames)
    threshold = _SHARE_OF_OTSU * max(otsu_threshold(image), 0)
    inside = image > threshold
    if inside.all() or not inside.any():
        return inside
    dim = np.clip(3 * np.median(np.abs(image[~inside])), threshold / 5, threshold)
    pieces, _ = ndimage.label(image > dim)
    inside = np.isin(pieces, np.unique(pieces[inside]))
    (box,) = ndimage.find_objects(inside.view(np.uint8))
    # Without its axes of length 1 a single plane has an inside.
    inside[box] = ndimage.binary_fill_holes(np.atleast_1d(inside[box].squeeze())).reshape(inside[box].shape)
    return inside


def _tissue_image(frames: np.ndarray) -> np.ndarray:
    """A lightly smoothed sum of the frames, each scaled to its typical bright value.

    Tissue that is bright only briefly thus counts, and the specks of a frame with few counts do not. The brightest
    hundredth is capped, so that neither a hot voxel nor the bladder lifts the threshold above the body.
    """
    sums, squares = np.zeros((2, frames.shape[-1]))
    for plane in frames:
        values = np.abs(plane.reshape(-1, frames.shape[-1]), dtype=np.float64)
        sums, squares = sums + values.sum(0), squares + np.einsum("vd,vd->d", values, values)
    image = np.stack([plane @ (sums / np.where(squares > 0, squares, np.inf)) for plane in frames])
    if not (image > 0).any():
        return np.zeros_like(image)
    cap = np.quantile(image[image > 0], 0.99, method="lower")
    return ndimage.gaussian_filter(np.clip(image, -cap, cap) / cap, 1.0)


def otsu_threshold(image: np.ndarray) -> float:
    """The value that splits the histogram into the two classes with the most variance between them."""
    low, span = image.min(), np.ptp(image)
    if span == 0:
        return float(low)
    counts, edges = np.histogram((image - low) / span, 256, (0, 1))
    below, moment = counts.cumsum(dtype=float), (counts * (edges[:-1] + edges[1:]) / 2).cumsum()
    between = (moment[-1] * below[:-1] - moment[:-1] * below[-1]) ** 2 / (below[:-1] * (below[-1] - below[:-1]))
    return float(low + span * edges[1 + between.argmax()])
