"""The report's plots. Each takes a result or plain arrays, and returns a Matplotlib figure that pyplot does not know.

Images have shape (x, y, frames) or (x, y, z, frames); one of shape (x, y) is a single frame.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.checks import numbers, same_grid
from ..core.errors import InputError
from ..core.frames import Frames
from ..kernels.kernel import Kernel
from . import drawing
from .run import Run, mean_curves, similar_regions
from .views import as_volumes, best_planes, body_of

__all__ = ["attention", "compare", "counts", "curves", "mask"]
_UNIT_VOXELS: tuple[float, ...] = (1.0, 1.0, 1.0)  # plain arrays do not say their voxel size


def compare(images: Any, *, show: int | Sequence[int] | None = None, frames: Frames | None = None) -> Figure:
    """Draw images side by side. In each frame they share the colour scale of the least noisy one.

    Parameters
    ----------
    images
        A `Result`, or {title: image} with images of one shape: (x, y), (x, y, n_frames) or (x, y, z, n_frames).
    show
        The frame or frames to draw, numbered from 0. By default an early one and the last.
    frames
        The timing of plain images, which adds the times to the titles. A result has its own.

    Returns
    -------
    matplotlib.figure.Figure
        A column for each image in each shown frame. A volume is shown in three planes.
    """
    if _is_result(images):
        run = Run(images)
        volumes = run.images
        planes = run.planes
        frames = run.frames
    else:
        volumes = _named_volumes(images, frames)
        planes = best_planes(_first(volumes), body_of(_first(volumes)), _UNIT_VOXELS)
    shown = _shown_frames(show, n_frames=_first(volumes).shape[-1])
    return drawing.compare(volumes, planes, shown, frames)


def curves(images: Any, *, regions: Mapping[str, Any] | None = None, frames: Frames | None = None) -> Figure:
    """Draw the time-activity curve of each region in each image.

    Parameters
    ----------
    images
        A `Result`, or {title: image} with images of one shape: (x, y, n_frames) or (x, y, z, n_frames).
    regions
        {name: mask}, each of the shape of one frame. By default the body, and up to five parts of it whose voxels
        have similar curves in the first image.
    frames
        The timing, which plain images need. A result has its own.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each region, with its mean activity against the time in seconds.
    """
    if _is_result(images):
        run = Run(images)
        volumes = run.images
        frames = run.frames
        unit = run.unit
    else:
        volumes = _named_volumes(images, frames)
        frames = _required(frames)
        unit = "activity"
    first = _first(volumes)
    if regions is None:
        masks = similar_regions(first, body_of(first), frames.duration)
    else:
        masks = _region_masks(regions, first.shape[:3])
    return drawing.curves(mean_curves(volumes, masks), frames, unit)


def counts(per_frame: Any, *, frames: Frames | None = None) -> Figure:
    """Draw the counts of each frame, and the count rate.

    Parameters
    ----------
    per_frame
        A `Result`, or the number of counts in each frame, of shape (n_frames,).
    frames
        The timing, which plain numbers need. A result has its own.

    Returns
    -------
    matplotlib.figure.Figure
        The counts by frame, and the counts per second by time. A cross marks an empty frame.
    """
    if _is_result(per_frame):
        if "counts" not in per_frame.record:
            raise InputError("a denoised image has no counts to draw")
        frames = per_frame.frames
        per_frame = per_frame.record["counts"]
    values = numbers("counts", per_frame, dtype=np.float64, non_negative=True)
    frames = _required(frames)
    if values.shape != (len(frames),):
        raise InputError(f"counts must be one number for each of {len(frames)} frames, found shape {values.shape}")
    return drawing.counts(values, frames)


def mask(image: Any, *, inside: Any = None) -> Figure:
    """Draw the outline of the kernel's mask on the whole field of view, with the body that it leaves out in red.

    Parameters
    ----------
    image
        A `Result`, or an image of shape (x, y), (x, y, n_frames) or (x, y, z, n_frames).
    inside
        The mask, of the shape of one frame. By default that of the result's kernel.

    Returns
    -------
    matplotlib.figure.Figure
        The maximum-intensity projections of the mean image, under the outline.
    """
    if _is_result(image):
        run = Run(image)
        mean = run.mean
        body = run.body
        voxel_size = run.voxel_size
        if inside is None:
            inside = run.mask
    else:
        volumes = _volumes("image", image)
        mean = volumes.mean(-1)
        body = body_of(volumes)
        voxel_size = _UNIT_VOXELS
    if inside is None:
        raise InputError("there is no mask to draw: give a result that has a kernel, or inside=kernel.mask")
    return drawing.mask(mean, body, _on_grid("inside", inside, mean.shape) != 0, voxel_size)


def attention(kernel: Any, *, voxels: Sequence[Any] | None = None, image: Any = None) -> Figure:
    """Draw the weights with which some voxels draw on their neighbours: their rows of the kernel.

    Parameters
    ----------
    kernel
        A `Result` that has a kernel, or a `Kernel`.
    voxels
        The voxels, each a tuple of indices. For a result, by default one in each of the regions of `curves`.
    image
        An image on the kernel's grid, with frames last, whose mean is drawn behind the weights. By default the
        result's image, or none.

    Returns
    -------
    matplotlib.figure.Figure
        A column for each voxel. The weights of a volume are summed along each axis in turn.
    """
    mean = None
    voxel_size = _UNIT_VOXELS
    if _is_result(kernel) and kernel.kernel is not None:
        run = Run(kernel)
        kernel = run.result.kernel
        mean = run.mean
        voxel_size = run.voxel_size
        if voxels is None:
            voxels = run.typical_voxels
    if not isinstance(kernel, Kernel) or voxels is None or len(voxels) == 0:
        raise InputError("attention takes a result that has a kernel, or a Kernel and voxels=[(x, y, z), ...]")
    shape = as_volumes(kernel.mask[..., None]).shape[:3]
    if image is not None:
        mean = _on_grid("image", _volumes("image", image).mean(-1), shape)
    if mean is None:
        mean = np.zeros(shape)
    return drawing.attention(kernel, voxels, mean, voxel_size)


def _first(volumes: Mapping[str, np.ndarray]) -> np.ndarray:
    return next(iter(volumes.values()))


def _shown_frames(show: int | Sequence[int] | None, n_frames: int) -> np.ndarray:
    """The checked frame numbers. Negative ones count from the end."""
    if show is None:
        return np.unique([n_frames // 10, n_frames - 1])
    shown = np.atleast_1d(show)
    are_integers = shown.dtype.kind in "iu" and shown.ndim == 1
    if not are_integers or (shown < -n_frames).any() or (shown >= n_frames).any():
        raise InputError(f"show must number frames from 0 to {n_frames - 1}, found {show}")
    return shown % n_frames


def _region_masks(regions: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    masks = {name: _on_grid(f"region {name!r}", region, shape) != 0 for name, region in regions.items()}
    if not masks or not all(region.any() for region in masks.values()):
        raise InputError("regions must be {name: mask}, and no mask may be empty")
    return masks


def _is_result(thing: Any) -> bool:
    """`Result` and `Denoised` are defined in a layer above this one, so they are known by their members."""
    return hasattr(thing, "noisy")


def _required(frames: Frames | None) -> Frames:
    if not isinstance(frames, Frames):
        raise InputError(f"plain arrays need their timing, as frames=Frames(...); found {frames!r:.60}")
    return frames


def _volumes(name: str, image: Any) -> np.ndarray:
    shape = tuple(np.shape(image))
    if not 2 <= len(shape) <= 4 or 0 in shape:
        raise InputError(f"{name} must have shape (x, y), (x, y, frames) or (x, y, z, frames), found {shape}")
    return as_volumes(image[..., None] if len(shape) == 2 else image)


def _named_volumes(images: Any, frames: Frames | None) -> dict[str, np.ndarray]:
    if not isinstance(images, Mapping) or not images:
        raise InputError(f"give a result, or images as {{title: image}}; found {type(images).__name__}")
    volumes = {str(name): _volumes(f"image {name!r}", image) for name, image in images.items()}
    shapes = sorted({volume.shape for volume in volumes.values()})
    if len(shapes) > 1:
        raise InputError(f"the images must share one shape, found {shapes}")
    if frames is not None and len(frames) != shapes[0][-1]:
        raise InputError(f"frames has {len(frames)} frames, but the images have {shapes[0][-1]}")
    return volumes


def _on_grid(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(name, values)
    if not same_grid(array.shape, shape):
        raise InputError(f"{name} must have the image's shape {shape}, found {array.shape}")
    return array.reshape(shape)
