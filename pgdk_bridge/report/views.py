"""Which planes of an image to show, and on what scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.arrays import to_numpy
from ..core.checks import squeezed
from ..kernels.mask import box_around, robust_mask

Box = tuple[slice, ...]
_BODY_EDGE = 0.25  # the body ends where the activity falls below this fraction of its median


def as_volumes(image: Any) -> np.ndarray:
    """An image of shape (*image_shape, frames) as (x, y, z, frames), with 0 for what is not finite."""
    array = np.asarray(to_numpy(image), np.float32)
    image_shape = array.shape[:-1]
    if len(image_shape) > 3:
        image_shape = squeezed(image_shape)
    if len(image_shape) > 3:
        image_shape = (*image_shape[:2], -1)  # further axes are stacked along z
    volume_shape = (*image_shape, 1, 1, 1)[:3]
    array = array.reshape(*volume_shape, array.shape[-1])
    if np.isfinite([array.min(), array.max()]).all():
        return array
    return np.nan_to_num(array, posinf=0, neginf=0)


def body_of(volumes: np.ndarray) -> np.ndarray:
    """The voxels of the body: the robust mask without its rim of air, or all voxels if none has activity."""
    with_rim = robust_mask(volumes)
    if not with_rim.any():
        return np.ones_like(with_rim)
    mean = ndimage.gaussian_filter(volumes.mean(-1), 1.0)
    body = with_rim
    for _ in range(2):  # the rim lowers the first median
        threshold = _BODY_EDGE * max(np.median(mean[body]), 0)
        body = with_rim & (mean >= threshold)
        if not body.any():
            return with_rim
    return body


def scale_top(values: np.ndarray) -> float:
    """The top of a colour scale that a few hot voxels do not darken."""
    positive = values[values > 0]
    return 1.1 * float(np.quantile(positive, 0.995)) if positive.size else 1.0


def viewing_axes(shape: tuple[int, ...]) -> list[int]:
    """The axes to look along: all three of a volume, and one of a single plane."""
    flat = [axis for axis in (2, 1, 0) if shape[axis] == 1]
    return [flat[0]] if flat else [2, 1, 0]


def is_upside_down(affine: np.ndarray | None, axis: int) -> bool:
    """Whether, seen along `axis` with its first row at the bottom, an image has the back or the feet at the top."""
    if affine is None:
        return False
    upward = affine[:3, 1 if axis == 2 else 2]
    mostly_along = int(np.abs(upward).argmax())
    return bool(mostly_along > 0 and upward[mostly_along] < 0)


@dataclass(frozen=True)
class Plane:
    """The part within `box` of the plane at index `at` of `axis`."""

    axis: int
    at: int
    box: Box
    voxel_size: tuple[float, ...]

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """The plane as (vertical, horizontal, ...), to be drawn with its first row at the bottom."""
        index = tuple(self.at if axis == self.axis else side for axis, side in enumerate(self.box))
        return volume[index].swapaxes(0, 1)

    def position(self, voxel: tuple[int, ...]) -> tuple[int, int]:
        """Where the line of sight through a voxel meets the cut, as (horizontal, vertical)."""
        x, y = (voxel[axis] - side.start for axis, side in enumerate(self.box) if axis != self.axis)
        return x, y

    @property
    def name(self) -> str:
        return f"{'xyz'[self.axis]} = {self.at}"

    @property
    def aspect(self) -> float:
        """A voxel's height over its width."""
        width, height = np.delete(self.voxel_size, self.axis)
        return float(height / width)

    @property
    def size_mm(self) -> tuple[float, float]:
        """The width and the height of the plane."""
        box_mm = np.multiply([side.stop - side.start for side in self.box], self.voxel_size)
        width, height = np.delete(box_mm, self.axis)
        return float(width), float(height)


def best_planes(volumes: np.ndarray, inside: np.ndarray, voxel_size: tuple[float, ...]) -> list[Plane]:
    """In each direction the plane with most of the bright tissue, cropped to `inside`."""
    box = box_around(inside, 3)
    mean = volumes[box].mean(-1) * inside[box]
    return brightest_planes(mean, scale_top(mean), box, inside.shape, voxel_size)


def brightest_planes(
    in_box: np.ndarray, top: float, box: Box, shape: tuple[int, ...], voxel_size: tuple[float, ...]
) -> list[Plane]:
    """In each direction the plane with the largest sum of squares of `in_box`, once that is clipped to 0 and `top`."""
    squares = np.clip(in_box / top, 0, 1) ** 2
    sums = {axis: squares.sum(tuple({0, 1, 2} - {axis})) for axis in viewing_axes(shape)}
    return [Plane(axis, box[axis].start + int(of_plane.argmax()), box, voxel_size) for axis, of_plane in sums.items()]
