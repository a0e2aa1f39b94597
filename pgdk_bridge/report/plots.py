"""The report's plots. Each takes a `Result` or plain arrays, and returns a Matplotlib figure that pyplot does not know.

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
_CUBES: tuple[float, ...] = (1.0, 1.0, 1.0)


def compare(images: Any, *, show: int | Sequence[int] | None = None, frames: Frames | None = None) -> Figure:
    """Images side by side: those of a result, or {title: image}.

    `show` numbers the frames to draw, by default an early one and the last. In each frame the images share the colour
    scale of the least noisy one. `frames` adds the times to the titles.
    """
    if _is_result(images):
        run = Run(images)
        volumes, planes, frames = run.images, run.planes, run.frames
    else:
        volumes = _named_volumes(images, frames)
        first = next(iter(volumes.values()))
        planes = best_planes(first, body_of(first), _CUBES)
    n = next(iter(volumes.values())).shape[-1]
    shown = np.atleast_1d(sorted({n // 10, n - 1}) if show is None else show)
    if shown.dtype.kind not in "iu" or shown.ndim != 1 or (shown < -n).any() or (shown >= n).any():
        raise InputError(f"show must number frames from 0 to {n - 1}, found {show}")
    return drawing.compare(volumes, planes, shown % n, frames)


def curves(images: Any, *, regions: Mapping[str, Any] | None = None, frames: Frames | None = None) -> Figure:
    """The mean curve of each region in each image. `images` is a result, or {title: image} with `frames`.

    `regions` is {name: mask}. By default they are the body, and up to five parts of it whose voxels have like
    curves in the first image.
    """
    unit = "activity"
    if _is_result(images):
        run = Run(images)
        volumes, frames, unit = run.images, run.frames, run.unit
    else:
        volumes = _named_volumes(images, frames)
    frames, first = _required(frames), next(iter(volumes.values()))
    if regions is None:
        masks = similar_regions(first, body_of(first), frames.duration)
    else:
        masks = {name: _on_grid(f"region {name!r}", region, first.shape[:3]) != 0 for name, region in regions.items()}
        if not masks or not all(region.any() for region in masks.values()):
            raise InputError("regions must be {name: mask}, and no mask may be empty")
    return drawing.curves(mean_curves(volumes, masks), frames, unit)


def counts(per_frame: Any, *, frames: Frames | None = None) -> Figure:
    """The counts of each frame and their rate, from a result, or from one number per frame with `frames`."""
    if _is_result(per_frame):
        per_frame, frames = per_frame.record["counts"], per_frame.frames
    values, frames = numbers("counts", per_frame, dtype=np.float64, non_negative=True), _required(frames)
    if values.shape != (len(frames),):
        raise InputError(f"counts must be one number for each of {len(frames)} frames, found shape {values.shape}")
    return drawing.counts(values, frames)


def mask(image: Any, *, inside: Any = None) -> Figure:
    """The mask's outline on the whole field of view, with the body that it leaves out in red.

    `image` is a result, or frames with the mask `inside`.
    """
    if _is_result(image):
        run = Run(image)
        mean, body, voxel_size, inside = run.mean, run.body, run.voxel_size, run.mask if inside is None else inside
    else:
        volumes = _volumes("image", image)
        mean, body, voxel_size = volumes.mean(-1), body_of(volumes), _CUBES
    if inside is None:
        raise InputError("there is no mask to draw: give a result that has a kernel, or inside=kernel.mask")
    return drawing.mask(mean, body, _on_grid("inside", inside, mean.shape) != 0, voxel_size)


def attention(kernel: Any, *, voxels: Sequence[Any] | None = None, image: Any = None) -> Figure:
    """The kernel's rows for `voxels`, drawn over the mean of `image`. `kernel` is a result, or a `Kernel`.

    Each voxel is a tuple of indices. For a result they default to one in each of the regions of `curves`.
    """
    mean, voxel_size = None, _CUBES
    if _is_result(kernel) and kernel.kernel is not None:
        run = Run(kernel)
        kernel, mean, voxel_size = kernel.kernel, run.mean, run.voxel_size
        voxels = run.typical_voxels if voxels is None else voxels
    if not isinstance(kernel, Kernel) or voxels is None or len(voxels) == 0:
        raise InputError("attention takes a result that has a kernel, or a Kernel and voxels=[(x, y, z), ...]")
    shape = as_volumes(kernel.mask[..., None]).shape[:3]
    if image is not None:
        mean = _on_grid("image", _volumes("image", image).mean(-1), shape)
    return drawing.attention(kernel, voxels, np.zeros(shape) if mean is None else mean, voxel_size)


def _is_result(thing: Any) -> bool:
    return hasattr(thing, "osem")


def _required(frames: Frames | None) -> Frames:
    if not isinstance(frames, Frames):
        raise InputError(f"plain arrays need their timing, as frames=Frames(...); found {frames!r:.60}")
    return frames


def _volumes(name: str, image: Any) -> np.ndarray:
    if not 2 <= len(shape := tuple(np.shape(image))) <= 4 or 0 in shape:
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
