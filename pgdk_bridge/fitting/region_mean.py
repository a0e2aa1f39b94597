"""The mean curve of a region, of which some frames did not see a part."""

import numpy as np

from ..core.frames import Frames

# A voxel is left out unless the frames that saw it hold this share of the area under the region's curve.
_LEAST_SHARE_SEEN = 0.05


def region_mean(curves: np.ndarray, frames: Frames, is_used: np.ndarray) -> np.ndarray:
    """The mean of `curves` (n_voxels, n_frames) over the same tissue in every frame that `is_used` (n_frames,).

    Leaving out the part that left the field of view would make it another region, with another partial volume. So a
    voxel that a frame did not see follows the mean of the complete voxels there, at the ratio that it has to them in
    the nearest frames that did see it. The result is NaN if no voxel is complete.
    """
    is_seen = np.isfinite(curves)
    is_complete = is_seen[:, is_used].all(axis=1)
    if not is_complete.any():
        return np.full(len(frames), np.nan)
    core = curves[is_complete].mean(axis=0, dtype=np.float64)
    level = np.where(np.isfinite(core), core, 0).clip(0)
    area = level * frames.duration
    partial = np.flatnonzero(~is_complete)
    partial = partial[is_seen[partial] @ area > _LEAST_SHARE_SEEN * area.sum()]
    if not partial.size:
        return core

    is_seen = is_seen[partial] & np.isfinite(core)
    values = np.where(is_seen, curves[partial], 0)
    duration = frames.duration[:, None]
    nearness = duration / (np.abs(frames.mid[:, None] - frames.mid) + duration) ** 2
    filled = np.where(is_seen, values, core * (values @ nearness) / (is_seen * level @ nearness))
    return (core * is_complete.sum() + filled.sum(axis=0)) / (is_complete.sum() + len(filled))
