"""A scatter estimate that was made for some frames, in the frames of a scan."""

import numpy as np

from ...core.errors import InputError
from ...core.frames import ROUNDING, Frames


def matching_frames(frames: Frames, scatter_frames: Frames) -> np.ndarray:
    """Which frames begin and end together, as booleans of shape (n_frames, n_scatter_frames)."""
    slack = ROUNDING * frames.duration[:, None]
    same_start = np.abs(frames.start[:, None] - scatter_frames.start) <= slack
    same_end = np.abs(frames.end[:, None] - scatter_frames.end) <= slack
    return same_start & same_end


def weights_by_counts(frames: Frames, scatter_frames: Frames, times: np.ndarray, trues: np.ndarray) -> np.ndarray:
    """Share out a scatter estimate among other frames, so that the scatter keeps its fraction of the trues.

    Returns W of shape (n_frames, n_scatter_frames): frame d's scatter is sum_k W[d, k] scatter[k]. A frame that
    overlaps none of the estimate's takes after the nearest. `trues` is the scan's running total at the rising `times`,
    in seconds.
    """

    def trues_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        at_end = np.interp(np.maximum(end, start), times, trues)
        return np.maximum(at_end - np.interp(start, times, trues), 0)

    # A frame of the estimate may outlast the scan; its trues are then scaled up to its whole duration.
    recorded = np.minimum(scatter_frames.end, times[-1]) - np.maximum(scatter_frames.start, times[0])
    recorded_trues = trues_between(scatter_frames.start, scatter_frames.end)
    estimate_trues = recorded_trues * scatter_frames.duration / np.where(recorded > 0, recorded, np.inf)
    if not estimate_trues.any():
        raise InputError("none of its frames falls in a time in which the scan has counts")
    overlap_start = np.maximum(frames.start[:, None], scatter_frames.start)
    overlap_end = np.minimum(frames.end[:, None], scatter_frames.end)
    shared_trues = trues_between(overlap_start, overlap_end)
    for frame in np.flatnonzero(~shared_trues.any(1)):
        distance = np.where(estimate_trues > 0, np.abs(scatter_frames.mid - frames.mid[frame]), np.inf)
        shared_trues[frame, distance.argmin()] = 1
    shared_trues *= (trues_between(frames.start, frames.end) / shared_trues.sum(1))[:, None]
    return shared_trues / np.where(estimate_trues > 0, estimate_trues, np.inf)
