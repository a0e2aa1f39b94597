"""Giving classes of like voxels their totals back, which have next to no noise for a filter to remove."""

import numpy as np

from .noise import FrameNoise

_CLASS_RATIO = 3  # between the activities of adjacent classes


def keep_totals(noise: FrameNoise, source: np.ndarray, estimate: np.ndarray) -> None:
    """Scale `estimate`, in place, so that each class has its total of `source`. Both are (n_rows, n_frames).

    Voxels are classed by their activity in the frame, which returns to a bolus what smoothing has spread, and then by
    their activity over the whole scan, which keeps the mean curve of each tissue.
    """
    tissues = _classes(estimate @ (noise.components[:, 0] / noise.deviation))
    for frame in range(estimate.shape[1]):
        values = estimate[:, frame].copy()
        for classes in (_classes(values), tissues):
            activity = np.abs(values)
            missing = classes.T @ (source[:, frame] - values)
            gains = np.linalg.lstsq((classes.T * activity) @ classes, missing, rcond=1e-6)[0]
            values += activity * np.clip(classes @ gains, -1, 1)
        estimate[:, frame] = values


def _classes(activity: np.ndarray) -> np.ndarray:
    """Each row's share in overlapping classes, (n_rows, n_classes), which are evenly spaced in log |activity|."""
    relative = np.abs(activity) / (np.abs(activity).mean() + 1e-20)
    place = np.log1p(_CLASS_RATIO * relative) / np.log(_CLASS_RATIO)
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(int(place.max()) + 2)), 0), np.float32)
