"""An image on another grid."""

from itertools import product

import numpy as np
from scipy import ndimage

from ..core.checks import Shape

_MOST_VOTES_PER_AXIS = 4


def resampled(image: np.ndarray, grid_to_image: np.ndarray, shape: Shape, mode: str = "grid-constant") -> np.ndarray:
    """Interpolate an image of shape (x, y, z), which is 0 outside, linearly onto a grid of `shape`.

    `grid_to_image` (4, 4) leads from the new voxel indices to the image's. Voxels that are finer than the grid's are
    averaged first, so that a thin bed is neither missed nor thickened. The `mode` "nearest" continues the image.
    """
    voxels_per_new_voxel = np.linalg.norm(grid_to_image[:3, :3], axis=1)
    # A box of width w has the variance w^2 / 12, and the image's own voxels already supply 1 / 12.
    sigma = np.sqrt(np.maximum(voxels_per_new_voxel**2 - 1, 0) / 12)
    averaged = ndimage.gaussian_filter(image, sigma, mode="nearest")
    return ndimage.affine_transform(averaged, grid_to_image, output_shape=shape, order=1, mode=mode)


def resampled_labels(labels: np.ndarray, grid_to_labels: np.ndarray, shape: Shape) -> np.ndarray:
    """Put labels on another grid, as `resampled` does an image, but without ever mixing two of them into a third.

    A new voxel takes the label that fills most of it, and in a tie the one nearest to its centre. Where the labels' own
    voxels are no finer than the grid's, that is the nearest neighbour.
    """
    steps = grid_to_labels[:3, :3]
    voting_points = _voting_points(steps) @ steps.T
    with_border = np.pad(labels, 1)
    last_index = np.array(with_border.shape) - 1
    result = np.empty(shape, labels.dtype)
    in_plane = np.indices(shape[1:]).reshape(2, -1).T @ steps[:, 1:].T + grid_to_labels[:3, 3]
    for plane in range(shape[0]):
        points = (in_plane + plane * steps[:, 0])[:, None] + voting_points
        nearest = np.clip(np.floor(points + 0.5) + 1, 0, last_index).astype(np.intp)
        votes = with_border[nearest[..., 0], nearest[..., 1], nearest[..., 2]]
        result[plane] = _majority(votes).reshape(shape[1:])
    return result


def _voting_points(steps: np.ndarray) -> np.ndarray:
    """Points spread evenly over a new voxel, about one per old voxel, of shape (n, 3). The innermost come first."""
    old_voxels_per_axis = np.linalg.norm(steps, axis=0)
    counts = np.clip(np.ceil(old_voxels_per_axis - 0.01), 1, _MOST_VOTES_PER_AXIS)
    points = np.array(list(product(*((np.arange(count) + 0.5) / count - 0.5 for count in counts))))
    return points[np.argsort(np.linalg.norm(points, axis=1), kind="stable")]


def _majority(votes: np.ndarray) -> np.ndarray:
    """The commonest value of each row, and of equally common ones the first."""
    winners = votes[:, 0].copy()
    is_split = (votes != votes[:, :1]).any(axis=1)
    split = votes[is_split]
    support = np.stack([(split == vote[:, None]).sum(axis=1) for vote in split.T], axis=1)
    winners[is_split] = split[np.arange(len(split)), support.argmax(axis=1)]
    return winners
