"""Bringing the arrays that a caller gives a scan into one form, without expanding what repeats."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from ..core.arrays import Place, to_numpy
from ..core.checks import Shape, numbers, same_grid
from ..core.errors import InputError
from ..operators.arguments import without_repeats
from ..operators.base import Operator


def distinct_bins(array: np.ndarray) -> np.ndarray:
    """`without_repeats` for the axes of bins alone. The last axis, of frames, keeps its length."""
    distinct = without_repeats(array)
    return np.broadcast_to(distinct, (*distinct.shape[:-1], array.shape[-1]))


def on_distinct_bins(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply a function that treats all bins alike, so that bins which repeat each other still take no memory."""
    result = function(distinct_bins(array))
    shape = (*array.shape[:-1], result.shape[-1])
    return result if result.shape == shape else np.broadcast_to(result, shape)


def place_of_frames(values: Any) -> Place:
    """Where an array is, or the first of a list of them."""
    return Place.of(values[0] if is_list_of_arrays(values) else values)


def is_list_of_arrays(values: Any) -> bool:
    """Whether `values` is a list or tuple of arrays, and not a nested list of numbers."""
    return isinstance(values, list | tuple) and len(values) > 0 and all(np.ndim(getattr(v, "shape", 0)) for v in values)


def _on_host(values: Any) -> Any:
    """NumPy cannot stack a list of arrays that are on a GPU."""
    return [to_numpy(array) for array in values] if is_list_of_arrays(values) else values


def checked_counts(counts: Any, projector: Operator, n_frames: int) -> np.ndarray:
    """The counts as float32 of shape (*bins, n_frames)."""
    bins = projector.out_shape
    return _per_bin_and_frame("counts", _frames_last("counts", counts, [bins], n_frames), bins, n_frames)


def checked_background(background: Any, projector: Operator, n_frames: int) -> np.ndarray:
    """The background as float32 of shape (*bins, n_frames). One without TOF bins is spread evenly over them."""
    bins = projector.out_shape
    shape = (*bins, n_frames)
    if isinstance(background, np.ndarray) and background.shape == shape and 0 in background.strides[:-1]:
        return on_distinct_bins(lambda values: numbers("background", values, non_negative=True), background)
    frame_shapes = [bins, bins[:-1]] if projector.has_tof_axis else [bins]
    array = _frames_last("background", background, frame_shapes, n_frames)
    n_tof_bins = bins[-1] if projector.has_tof_axis else 1
    if n_tof_bins == 1 or not same_grid(array.shape, (*bins[:-1], n_frames)):
        return _per_bin_and_frame("background", array, bins, n_frames)
    if array.shape == bins:
        raise InputError(
            f"background has shape {bins}, whose last axis could be the {n_frames} frames or the TOF bins. "
            f"Give shape {(*bins[:-1], 1, n_frames)} for one without TOF, and {shape} for one with it"
        )
    return np.broadcast_to(array.reshape(*bins[:-1], 1, n_frames) / np.float32(n_tof_bins), shape)


def checked_factors(factors: Any, projector: Operator, n_frames: int) -> np.ndarray:
    """The factors, of shape `bins`, or (*bins, n_frames) if each frame has its own.

    Repeated axes, such as attenuation along TOF bins, take no memory.
    """
    bins = projector.out_shape
    if factors is None:
        factors = 1
    if isinstance(factors, np.ndarray) and factors.shape == bins:
        factors = without_repeats(factors)
    elif isinstance(factors, np.ndarray) and factors.shape == (*bins, n_frames):
        factors = distinct_bins(factors)
    array = numbers("factors", _on_host(factors), non_negative=True)
    if not array.any():
        raise InputError("factors are 0 in every bin, so nothing is measured")
    shape = _shape_on_bins(array.shape, projector)
    has_axis_of_frames = array.ndim == len(bins) + 1 and array.shape[-1] == n_frames > 1
    if shape is not None and not has_axis_of_frames:
        return array.reshape(bins) if shape == bins else np.broadcast_to(array.reshape(shape), bins)
    if is_list_of_arrays(factors):
        array = np.moveaxis(array, 0, -1)
    of_one_frame = _shape_on_bins(array.shape[:-1], projector) if array.ndim > 1 else None
    if of_one_frame is None or array.shape[-1] != n_frames:
        raise InputError(
            f"factors must have the shape of the projector's bins, {bins}, found {np.shape(array)}. For factors "
            f"per frame, add a last axis of {n_frames}, or give a list with an array for each frame"
        )
    return np.broadcast_to(array.reshape(*of_one_frame, n_frames), (*bins, n_frames))


def _shape_on_bins(shape: Shape, projector: Operator) -> Shape | None:
    """The shape in which one frame's factors broadcast to the bins, or None if they do not fit them."""
    bins = projector.out_shape
    if same_grid(shape, bins) or shape == (prod(bins),):
        return bins
    if projector.has_tof_axis and same_grid(shape, bins[:-1]) and len(shape) < len(bins):
        return (*bins[:-1], 1)
    if not shape:
        return (1,) * len(bins)
    has_each_axis = len(shape) == len(bins) and all(n in (1, full) for n, full in zip(shape, bins, strict=True))
    return shape if has_each_axis else None


def checked_sensitivity(sensitivity: Any, image_shape: Shape, n_frames: int) -> np.ndarray:
    """The sensitivity of list mode with a last axis of frames, or of length 1 if all frames share it."""
    images = numbers("sensitivity", _on_host(sensitivity), non_negative=True)
    if is_list_of_arrays(sensitivity) and not same_grid(images.shape, image_shape):
        images = _frames_last("sensitivity", sensitivity, [image_shape], n_frames)
    if same_grid(images.shape, image_shape):
        images = images.reshape(*image_shape, 1)
    elif same_grid(images.shape, (*image_shape, n_frames)):
        images = images.reshape(*image_shape, n_frames)
    else:
        raise InputError(
            f"sensitivity must have the image's shape {image_shape}, found {images.shape}. For one per frame, "
            f"add a last axis of {n_frames}, or give a list with an image for each frame"
        )
    is_blind = ~images.reshape(-1, images.shape[-1]).any(0)
    if is_blind.any():
        where = f" of frame {is_blind.argmax()}" if images.shape[-1] > 1 else ""
        raise InputError(f"sensitivity is 0 in every voxel{where}, so nothing is measured")
    return images


def _frames_last(name: str, values: Any, frame_shapes: list[Shape], n_frames: int) -> np.ndarray:
    """`values` as one array. A list of arrays that each have one of `frame_shapes` is a list of frames."""
    if not is_list_of_arrays(values):
        return numbers(name, values, non_negative=True)
    first = tuple(values[0].shape)
    is_frame = any(same_grid(first, shape) or first == (prod(shape),) for shape in frame_shapes)
    is_slice_of_whole = (len(values), *first) == (*frame_shapes[0], n_frames)
    if is_frame and is_slice_of_whole and len(values) == n_frames > 1:
        raise InputError(f"the list of {name} could run over frames or over bins; give one array, with frames last")
    if is_slice_of_whole or not is_frame:
        return numbers(name, values, non_negative=True)
    if len(values) != n_frames:
        raise InputError(f"{name} must list one array for each of the {n_frames} frame(s), found {len(values)}")
    stack = np.empty((*first, n_frames), np.float32)
    for frame, array in enumerate(values):
        if tuple(array.shape) != first:
            raise InputError(f"{name} of frame {frame} has shape {tuple(array.shape)}, but that of frame 0 {first}")
        stack[..., frame] = numbers(f"{name} of frame {frame}", array, non_negative=True)
    return stack


def _per_bin_and_frame(name: str, array: np.ndarray, bins: Shape, n_frames: int) -> np.ndarray:
    if array.shape == (*bins, n_frames):
        return array
    if same_grid(array.shape, (*bins, n_frames)) or array.shape == (prod(bins), n_frames):
        return array.reshape(*bins, n_frames)
    has_frames_first = same_grid(array.shape, (n_frames, *bins))
    cure = "; move the frames to the last axis, or give a list of them" if has_frames_first else ""
    raise InputError(
        f"{name} must have shape {(*bins, n_frames)}, the projector's bins and then {n_frames} frame(s), "
        f"found {array.shape}{cure}"
    )
