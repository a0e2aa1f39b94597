"""Checking the images that builders are given."""

from collections.abc import Sequence
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj

from ..core.arrays import Place
from ..core.checks import Shape, numbers, same_grid, whole_number
from ..core.errors import InputError, warn
from ..core.forks import check_not_forked
from ..core.grid import Grid, checked_affine
from ..operators.wrap import as_operator
from .sampling import checked_voxel_size

_MOST_USUAL_COMPOSITES = 12


def checked_frames(
    name: str,
    frames: Any,
    spatial_ndim: int | None,
    *,
    usually_few: bool = False,
    is_dynamic: bool = False,
    may_be_missing: bool = False,
) -> np.ndarray:
    """An array, a list of images or a loaded image as float32 on the host, with two or three spatial axes and frames.

    `usually_few` says that they are composites, of which there are seldom more than a handful, and `is_dynamic` that
    the last axis is surely frames. Values must be finite and not all 0, unless they `may_be_missing`.
    """
    check_not_forked()
    if isinstance(frames, str | PathLike) or hasattr(frames, "get_fdata"):
        raise InputError(f"{name} must be an array or an image from pb.load(path), found {type(frames).__name__}")
    stacked = with_frames_last(name, frames)
    array = numbers(name, stacked, finite=not may_be_missing)
    if array.ndim == 3 and spatial_ndim is None and (is_dynamic or stacked is not frames):
        spatial_ndim = 2  # a list of planes is no volume
    if spatial_ndim not in (None, 2, 3):
        raise InputError(f"spatial_ndim must be 2 or 3, found {spatial_ndim!r}")
    if spatial_ndim == array.ndim:
        array = array[..., None]
    if array.ndim not in (3, 4) or array.size == 0:
        raise InputError(f"{name} must have shape (x, y, frames) or (x, y, z, frames), found {array.shape}")
    if not (may_be_missing or array.any()):
        raise InputError(f"{name} is 0 in every voxel, so there is nothing to work on")
    if spatial_ndim is None and array.ndim == 3 and _looks_like_a_volume(array, usually_few):
        warn(
            f"{name} has shape {array.shape} and is read as a 2D image with {array.shape[-1]} frames, but it looks "
            "like a static volume. Give a volume a fourth axis of frames, or confirm 2D with spatial_ndim=2"
        )
    return array


def with_frames_last(name: str, frames: Any) -> Any:
    """A loaded image, or a list of images with one for each frame, as one array. Anything else stays as it is."""
    if _is_loaded_image(frames):
        return frames.data
    if not (isinstance(frames, list | tuple) and frames and all(hasattr(frame, "shape") for frame in frames)):
        return frames
    images = [numbers(name, frame) for frame in frames]
    if len({image.shape for image in images}) > 1:
        raise InputError(f"the images in {name} must have one shape, found {sorted({image.shape for image in images})}")
    return np.stack(images, -1)


def grid_for(frames: Any, voxel_size: Any, shape: Shape) -> Grid | None:
    """The grid of `frames`, whose spatial axes have this `shape`; None if the size of its voxels is not known.

    A loaded image has its own. For an array, `voxel_size` is mm, a `Grid`, a projector that has one, or a loaded image.
    """
    given = None if voxel_size is None else _grid_of(voxel_size, shape)
    if not _is_loaded_image(frames):
        return given
    own = _grid_of(frames, shape)
    is_long = np.array(shape) > 1
    if given is not None and not np.isclose(given.voxel_size, own.voxel_size, rtol=1e-3)[is_long].all():
        sizes = [np.round(grid.voxel_size, 3).tolist() for grid in (own, given)]
        raise InputError(f"the image has voxels of {sizes[0]} mm, but voxel_size is {sizes[1]}; leave it out")
    return own


def voxel_size_for(frames: Any, voxel_size: Any, shape: Shape) -> tuple[float, ...] | None:
    """The voxel size of `grid_for`, in mm."""
    grid = grid_for(frames, voxel_size, shape)
    return None if grid is None else grid.voxel_size


def _grid_of(given: Any, shape: Shape) -> Grid:
    if _is_loaded_image(given):
        affine = checked_affine(given.affine)
        given = Grid(given.data.shape[:3], np.linalg.norm(affine[:3, :3], axis=0), affine=affine)
    elif not (isinstance(given, Grid | Real | Sequence) or is_array_api_obj(given)):
        given = as_operator(given).grid
        if given is None:
            raise InputError("voxel_size is a projector without a grid; give the size in mm")
    elif not isinstance(given, Grid):
        sizes = checked_voxel_size(given, len(shape))
        given = Grid((*shape, 1), given) if np.size(given) > len(shape) else Grid(shape, sizes)
    if not same_grid(given.shape, shape):
        raise InputError(f"voxel_size is a grid of shape {given.shape}, but the frames have {shape}")
    if given.shape == shape:
        return given
    sizes = np.full(len(shape), min(given.voxel_size))  # the two differ in axes of length 1
    sizes[np.array(shape) > 1] = np.compress(np.array(given.shape) > 1, given.voxel_size)
    return Grid(shape, sizes, affine=given.affine if given.volume_shape == (*shape, 1)[:3] else None)


def place_of(frames: Any) -> Place:
    """The array library and the device of what `checked_frames` takes."""
    return Place.of(frames[0] if isinstance(frames, list | tuple) else frames)


def _is_loaded_image(value: Any) -> bool:
    """`DynamicImage` lies in a layer above this one."""
    return hasattr(value, "affine") and hasattr(value, "data")


def _looks_like_a_volume(array: np.ndarray, usually_few: bool) -> bool:
    """Whether the last axis is as long as a spatial one, or the object ends before both its ends."""
    depth = array.shape[-1]
    totals = np.nansum(np.abs(array), (0, 1))
    has_empty_ends = depth >= 8 and max(totals[0], totals[-1]) < 0.02 * totals.max()
    is_long = depth >= max(32, 0.75 * min(array.shape[:2]))
    return bool(has_empty_ends or is_long or (usually_few and depth > _MOST_USUAL_COMPOSITES))


def checked_window(name: str, window: Any) -> int:
    """The side of a search window in voxels; 0 for the whole image."""
    if window is None:
        return 0
    side = whole_number(name, window, minimum=0)
    if side and side % 2 == 0:
        raise InputError(f"{name} must be odd, so that it is centred on its voxel, or 0 for no limit; found {side}")
    return side


def deviations(frames: np.ndarray) -> np.ndarray:
    """Each frame's standard deviation over all voxels; infinite for a flat frame, which thus counts for nothing."""
    deviation = np.array([frames[..., frame].std(dtype=np.float64) for frame in range(frames.shape[-1])])
    return np.where(deviation > 0, deviation, np.inf)
