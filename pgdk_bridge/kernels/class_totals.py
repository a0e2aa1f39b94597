"""Giving voxels of like brightness their common curve back, after a step that may have drawn it towards the others'."""

import numpy as np

_SMALLEST_CLASS = 30  # voxels
_LARGEST_SHARE = 1 / 8  # of all voxels


def with_totals_kept(
    before: np.ndarray, after: np.ndarray, adjustable: np.ndarray, brightness: np.ndarray
) -> np.ndarray:
    """`after`, scaled smoothly over `brightness` so that each class of voxels has its total of `before` in each frame.

    Parameters
    ----------
    before, after
        Activity, of shape (rows, frames).
    adjustable
        The part of `after` that may be scaled, 0 or more.
    brightness
        Anything that orders the rows from dim to bright, of shape (rows,).
    """
    missing = before - after
    # A class that is mostly fixed, such as the blood at its peak, would load all that it lacks onto its few other
    # voxels. No voxel needs more back than the step took from any.
    change = np.minimum(_change_for(_classes_of(brightness), missing, adjustable), np.abs(missing).max(0))
    # No gain may make activity negative, so some classes fall short. The frame's total is then put right as a whole.
    whole = np.ones((len(before), 1), np.float32)
    return after + change + _change_for(whole, missing - change, adjustable + change)


def _classes_of(brightness: np.ndarray) -> np.ndarray:
    """Each row's share in overlapping classes, as (rows, classes). The brightest are smallest, since lesions are."""
    n_rows = len(brightness)
    rank = np.argsort(np.argsort(-brightness))
    centres = [0.0]
    while centres[-1] < n_rows - 1:
        width = min(centres[-1], _LARGEST_SHARE * n_rows)
        centres.append(centres[-1] + max(width, _SMALLEST_CLASS))
    return np.stack([np.interp(rank, centres, peak).astype(np.float32) for peak in np.eye(len(centres))], -1)


def _change_for(classes: np.ndarray, missing: np.ndarray, adjustable: np.ndarray) -> np.ndarray:
    """The change, by one gain for each class and frame, that gives each class what it is `missing`."""
    gains = np.empty((classes.shape[1], missing.shape[1]), np.float32)
    for frame in range(missing.shape[1]):
        response = (classes.T * adjustable[:, frame]) @ classes
        gains[:, frame] = np.linalg.lstsq(response, classes.T @ missing[:, frame], rcond=1e-6)[0]
    return adjustable * np.maximum(classes @ gains, -1)
