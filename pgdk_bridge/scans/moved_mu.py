"""How attenuation changes when a mu map moves with the subject."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..core.grid import Grid

# Poses that agree so well in every corner of the image share one attenuation, since each costs a sensitivity image.
_SAME_POSE_MM = 0.5


@dataclass(frozen=True)
class MuChanges:
    """What each frame's pose adds to the mu map. Whatever lies outside the image, such as a bed, stays in place."""

    moved: list[np.ndarray]  # for each distinct pose, the moved map less the map at rest, in 1/mm on the scan's grid
    of_frame: np.ndarray  # each frame's pose, of shape (n_frames,): 0 at rest, and from 1 on those of `moved`

    def for_frames(self, frames: np.ndarray) -> "MuChanges":
        return MuChanges(self.moved, self.of_frame[frames])


def mu_changes(mu_map: Any, grid: Grid, poses: np.ndarray) -> MuChanges:
    """The changes of a `MuMap` under `poses`, of shape (n_frames, 4, 4), which move it in the mm of `grid.affine`."""
    corners = grid.affine @ np.array(list(product(*((0, n - 1) for n in grid.volume_shape), [1]))).T
    distinct = [np.eye(4)]
    of_frame = []
    for pose in poses:
        gaps = [np.linalg.norm((pose - other) @ corners, axis=0).max() for other in distinct]
        if min(gaps) > _SAME_POSE_MM:
            distinct.append(pose)
            gaps.append(0)
        of_frame.append(np.argmin(gaps))
    at_rest = mu_map.on_grid(grid)
    moved = [mu_map.moved(pose).on_grid(grid) - at_rest for pose in distinct[1:]]
    return MuChanges(moved, np.array(of_frame))
