"""The fallback where parallelproj is missing: Joseph's method without time of flight. Kept short, not fast."""

import numpy as np
from numba import njit, prange

from ...core.errors import InputError
from .interface import Lines


class Portable:
    name = "portable"
    description = "portable fallback (Joseph's method in Numba)"

    def forward(self, lines: Lines, image: np.ndarray) -> np.ndarray:
        values = np.zeros(len(lines.start), np.float32)
        _forward(*_in_voxels(lines), image, values)
        return values

    def back(self, lines: Lines, values: np.ndarray) -> np.ndarray:
        image = np.zeros(lines.image_shape, np.float32)
        _back(*_in_voxels(lines), image, values)
        return image


def _in_voxels(lines: Lines) -> tuple[np.ndarray, ...]:
    """Each line's ends in voxel coordinates, the axis along which it runs most, and its length."""
    if lines.tof:
        raise InputError("the portable fallback has no time of flight; run `pgdk setup` to get libparallelproj")
    direction = lines.end - lines.start
    preference = np.array([1, 2, 0])  # parallelproj's choice at exactly 45 degrees
    axis = preference[np.abs(direction[:, preference]).argmax(1)]
    start, end = ((point.astype(float) - lines.origin) / lines.voxel_size for point in (lines.start, lines.end))
    return start, end, axis, np.linalg.norm(direction, axis=1)


@njit(cache=True)
def _trace(
    start: np.ndarray, end: np.ndarray, a: int, length: float, image: np.ndarray, value: float, back: bool
) -> float:
    """Interpolate where the line crosses each plane of axis `a`: sum the image there, or spread `value` into it."""
    if length == 0:
        return 0.0
    b, c = (a + 1) % 3, (a + 2) % 3
    shape, flat = image.shape, image.reshape(-1)
    stride = (shape[1] * shape[2], shape[2], 1)
    step, integral = length / abs(end[a] - start[a]), 0.0
    first, stop = int(np.floor(min(start[a], end[a]))), int(np.ceil(max(start[a], end[a])))
    for plane in range(max(first, 0), min(stop, shape[a])):
        along = (plane - start[a]) / (end[a] - start[a])
        u, v = start[b] + along * (end[b] - start[b]), start[c] + along * (end[c] - start[c])
        low_u, low_v = int(np.floor(u)), int(np.floor(v))
        for i in range(max(low_u, 0), min(low_u + 2, shape[b])):
            for j in range(max(low_v, 0), min(low_v + 2, shape[c])):
                voxel = plane * stride[a] + i * stride[b] + j * stride[c]
                weight = step * (1 - abs(u - i)) * (1 - abs(v - j))
                if back:
                    flat[voxel] += weight * value
                else:
                    integral += weight * flat[voxel]
    return integral


@njit(cache=True, parallel=True)
def _forward(
    start: np.ndarray, end: np.ndarray, axis: np.ndarray, length: np.ndarray, image: np.ndarray, values: np.ndarray
) -> None:
    for line in prange(len(values)):
        values[line] = _trace(start[line], end[line], axis[line], length[line], image, 0.0, False)


@njit(cache=True)
def _back(
    start: np.ndarray, end: np.ndarray, axis: np.ndarray, length: np.ndarray, image: np.ndarray, values: np.ndarray
) -> None:
    for line in np.flatnonzero(values):
        _trace(start[line], end[line], axis[line], length[line], image, np.float64(values[line]), True)
