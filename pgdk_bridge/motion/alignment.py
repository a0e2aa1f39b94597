"""Frames in one pose, with what became of the voxels that left the field of view."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.grid import Grid
from ..core.rigid import has_moved
from .movement import Movement, share_out_of_view, with_remaining
from .realign import out_of_view, realigned


@dataclass(frozen=True)
class Alignment:
    """What a kernel is learnt from.

    Attributes
    ----------
    frames
        In the image's pose, of shape (*image_shape, n_frames). Voxels that were out of view repeat their nearest
        neighbours, so that the kernel does not take their absence for a time course.
    movement
        The poses; None if they were not looked for.
    is_lost
        Which voxels of `frames` were out of view; None if none was.
    """

    frames: np.ndarray
    movement: Movement | None
    is_lost: np.ndarray | None = None

    def as_seen(self, images: np.ndarray) -> np.ndarray:
        """`images`, which are like `frames`, with 0 wherever nothing was measured."""
        return images if self.is_lost is None else np.where(self.is_lost, np.float32(0), images)

    def with_gaps(self, images: np.ndarray) -> np.ndarray:
        """`images` with NaN for the gaps in a voxel's curve. What no frame saw stays as it is without motion."""
        if self.is_lost is None:
            return images
        return np.where(self.is_lost & ~self.is_lost.all(-1, keepdims=True), np.float32(np.nan), images)

    def always_seen(self, mask: np.ndarray) -> np.ndarray:
        """The voxels of `mask` that have a whole curve."""
        return mask if self.is_lost is None else mask & ~self.is_lost.any(-1)


def align(frames: np.ndarray, grid: Grid, movement: Movement, field: np.ndarray) -> Alignment:
    """Undo the `movement` in `frames` (*image_shape, n_frames), of which only the voxels of `field` were measured."""
    aligned = realigned(frames, grid, movement.poses)
    movement = with_remaining(movement, aligned, grid)
    if not has_moved(movement.poses).any():
        return Alignment(aligned, movement)
    is_lost = out_of_view(field, grid, movement.poses)
    movement = replace(movement, out_of_view=share_out_of_view(is_lost & field[..., None], aligned))
    return Alignment(aligned, movement, is_lost if is_lost.any() else None)
