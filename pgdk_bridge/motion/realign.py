"""Reconstructed frames, moved back into the image's pose."""

import numpy as np
from scipy import ndimage

from ..core.grid import Grid
from ..core.rigid import has_moved

_NEIGHBOURHOOD = 1.0  # sigma in voxels, within which an undershoot is made up for


def realigned(frames: np.ndarray, grid: Grid, poses: np.ndarray) -> np.ndarray:
    """Undo each frame's pose.

    Parameters
    ----------
    frames
        Finite values, of shape (*image_shape, n_frames). They are not changed.
    grid
        Their voxels.
    poses
        From the image's pose to each frame's, of shape (n_frames, 4, 4).

    Returns
    -------
    ndarray
        Like `frames`. A frame that did not move is as it was. What was beyond the grid has the nearest voxel's value.

    Notes
    -----
    Linear interpolation would blur the moved frames and smooth their noise, so that curves jump where the head moved,
    and a kernel would take those frames for better than they are. Cubic splines do little of either.
    """
    if not has_moved(poses).any():
        return frames
    result = frames.copy()
    for frame in np.flatnonzero(has_moved(poses)):
        image = frames[..., frame].squeeze()
        moved = ndimage.affine_transform(image, _to_frame(grid, poses[frame]), order=3, mode="nearest")
        if image.min() >= 0:
            moved = _without_undershoot(moved)
        result[..., frame] = moved.reshape(frames.shape[:-1])
    return result


def out_of_view(field: np.ndarray, grid: Grid, poses: np.ndarray) -> np.ndarray:
    """The voxels, of shape (*field.shape, n_frames), that lie outside the scanner's `field` of view in a frame."""
    is_lost = np.repeat(~field[..., None], len(poses), -1)
    for frame in np.flatnonzero(has_moved(poses)):
        seen = ndimage.affine_transform(field.squeeze(), _to_frame(grid, poses[frame]), order=0, mode="grid-constant")
        is_lost[..., frame] = ~seen.reshape(field.shape)
    return is_lost


def _to_frame(grid: Grid, pose: np.ndarray) -> np.ndarray:
    """The pose as it acts on the indices of the axes that are longer than 1."""
    used = [*np.flatnonzero(np.array(grid.volume_shape) > 1), 3]
    matrix = np.linalg.solve(grid.affine, pose @ grid.affine)[np.ix_(used, used)]
    matrix[-1] = np.eye(len(used))[-1]
    return matrix


def _without_undershoot(image: np.ndarray) -> np.ndarray:
    """Splines dip below 0 beside a speck. Cutting that off would add activity, so the neighbours give it up."""
    positive = np.maximum(image, 0)
    around = ndimage.gaussian_filter(positive, _NEIGHBOURHOOD, truncate=2)
    # Each dip is shared out among its neighbours in proportion to their values.
    owed = np.divide(positive - image, around, out=np.zeros_like(image), where=around > 1e-12 * positive.max())
    return positive * np.maximum(1 - ndimage.gaussian_filter(owed, _NEIGHBOURHOOD, truncate=2), 0)
