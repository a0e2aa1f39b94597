"""Reading a provider's own weights out into a sparse matrix.

Back-projecting a line with value 1 leaves its row of the matrix in the image. Lines that stay clear of each other go
in one call, and each one's weights are then picked up from a tube of voxels around it.
"""

import numpy as np
import scipy.sparse
from numba import njit

from ..core.checks import Shape
from ..core.progress import start_task
from .providers.interface import Lines, Provider

# A weight takes 8 bytes in each of the matrix, its subsets and their transposes: about 3 GB at this limit.
MAX_STORED_WEIGHTS = 120_000_000
# Interpolation reaches less than 2 voxels from the line, whichever axis the provider steps along.
_TUBE_WIDTH = 4


def most_weights(n_lines: int, volume_shape: Shape) -> int:
    """An estimate from above of the number of weights."""
    planar = min(volume_shape) == 1
    return n_lines * max(volume_shape) * (2 if planar else 4)


def collect_weights(provider: Provider, lines: Lines) -> scipy.sparse.csr_array:
    """The matrix, lines by voxels, that `provider.forward` applies."""
    shape, n_lines = np.array(lines.image_shape), len(lines.start)
    start, end = ((point.astype(float) - lines.origin) / lines.voxel_size for point in (lines.start, lines.end))
    pending = _by_direction(end - start)
    look_ahead = max(2 * int(shape.prod() // shape.max()), 64)
    owner = np.full(shape.prod(), -1, np.int32)
    batches: list[np.ndarray] = []
    counts, columns, weights = [], [], []
    advance = start_task("Collecting the projector's weights", n_lines)
    while len(pending):
        n_clear, tubes, tube_ends = _pick_clear_lines(start, end, pending[:look_ahead], shape, owner, len(batches))
        batch, pending = pending[:n_clear], pending[n_clear:]
        image = provider.back(lines.take(batch), np.ones(n_clear, np.float32)).reshape(-1)
        count, column, weight = _pick_up(image, tubes, tube_ends)
        if image.any():
            raise RuntimeError(f"{provider.description} spreads a line further than Joseph's method does")
        batches.append(batch)
        counts.append(count)
        columns.append(column)
        weights.append(weight)
        advance(n_clear)
    indptr = np.concatenate([[0], *counts]).cumsum()
    indptr = indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr
    matrix = scipy.sparse.csr_array((np.concatenate(weights), np.concatenate(columns), indptr), (n_lines, owner.size))
    return matrix[np.argsort(np.concatenate(batches))]


def _by_direction(direction: np.ndarray) -> np.ndarray:
    """Line numbers in an order that puts near-parallel lines, which seldom cross, next to each other."""
    unit = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-30)
    unit *= np.sign(np.take_along_axis(unit, np.abs(unit).argmax(1)[:, None], 1))
    return np.lexsort(np.round(unit * 500).T)


@njit(cache=True)
def _free_tube(
    start: np.ndarray, end: np.ndarray, shape: np.ndarray, owner: np.ndarray, batch: int, tube: np.ndarray
) -> int:
    """Write the voxels around a line to `tube` and return their number, or -1 if `batch` owns one already."""
    a = np.argmax(np.abs(end - start))
    if end[a] == start[a]:
        return 0
    b, c, n = (a + 1) % 3, (a + 2) % 3, 0
    stride = (shape[1] * shape[2], shape[2], 1)
    slope_b, slope_c = (end[b] - start[b]) / (end[a] - start[a]), (end[c] - start[c]) / (end[a] - start[a])
    for plane in range(shape[a]):
        low_b = int(np.floor(start[b] + (plane - start[a]) * slope_b)) - 1
        low_c = int(np.floor(start[c] + (plane - start[a]) * slope_c)) - 1
        for i in range(max(low_b, 0), min(low_b + _TUBE_WIDTH, shape[b])):
            for j in range(max(low_c, 0), min(low_c + _TUBE_WIDTH, shape[c])):
                voxel = plane * stride[a] + i * stride[b] + j * stride[c]
                if owner[voxel] == batch:
                    return -1
                tube[n] = voxel
                n += 1
    return n


@njit(cache=True)
def _pick_clear_lines(
    start: np.ndarray, end: np.ndarray, pending: np.ndarray, shape: np.ndarray, owner: np.ndarray, batch: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """Move lines whose tubes do not meet to the front of `pending`. Returns their number and their tubes."""
    tubes = np.empty(owner.size + 1, np.int32)
    tube_ends, waiting = np.zeros(len(pending) + 1, np.int64), np.empty_like(pending)
    n_clear = n_waiting = 0
    for line in pending:
        first = tube_ends[n_clear]
        n = _free_tube(start[line], end[line], shape, owner, batch, tubes[first:])
        if n < 0:
            waiting[n_waiting] = line
            n_waiting += 1
            continue
        for voxel in tubes[first : first + n]:
            owner[voxel] = batch
        pending[n_clear] = line
        n_clear += 1
        tube_ends[n_clear] = first + n
    for i in range(n_waiting):
        pending[n_clear + i] = waiting[i]
    return n_clear, tubes, tube_ends[: n_clear + 1]


@njit(cache=True)
def _pick_up(image: np.ndarray, tubes: np.ndarray, tube_ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take each tube's weights out of `image`: how many there are, their voxels and their values."""
    counts = np.zeros(len(tube_ends) - 1, np.int64)
    columns, weights, n = np.empty(tube_ends[-1], np.int32), np.empty(tube_ends[-1], np.float32), 0
    for line in range(len(counts)):
        for voxel in tubes[tube_ends[line] : tube_ends[line + 1]]:
            if image[voxel] != 0:
                columns[n], weights[n], image[voxel] = voxel, image[voxel], 0
                counts[line] += 1
                n += 1
    return counts, columns[:n].copy(), weights[:n].copy()
