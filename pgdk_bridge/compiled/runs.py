"""The run of frames in which each voxel's residual is most significant."""

import numpy as np
from numba import njit

from .tasks import run_tasks

_ROWS_PER_TASK = 4096


def worst_runs(
    excess: np.ndarray,
    variance: np.ndarray,
    activity: np.ndarray,
    runs: np.ndarray,
    least_z: float,
    least_share: float,
) -> np.ndarray:
    """For each row, the run with the highest score, min(|z| / least_z, |share| / least_share), or above 1 highest |z|.

    Over a run, z = sum(excess) / sqrt(sum(variance)) and share = sum(excess) / sum(activity). The three arrays have the
    shape (n_rows, n_frames), and each row of `runs` is a start and a stop. The result has the shape (4, n_rows): score,
    z, share, and the number of the run.
    """
    worst = np.zeros((4, len(excess)), np.float32)
    n_tasks = -(-len(excess) // _ROWS_PER_TASK)
    run_tasks(_scan_rows, n_tasks, excess, variance, activity, runs, float(least_z), float(least_share), worst)
    return worst


@njit(cache=True, nogil=True, error_model="numpy")
def _scan_rows(
    task: int,
    excess: np.ndarray,
    variance: np.ndarray,
    activity: np.ndarray,
    runs: np.ndarray,
    least_z: float,
    least_share: float,
    worst: np.ndarray,
) -> None:
    n_frames = excess.shape[1]
    sums = np.zeros((3, n_frames + 1))
    for row in range(task * _ROWS_PER_TASK, min((task + 1) * _ROWS_PER_TASK, len(excess))):
        for frame in range(n_frames):
            sums[0, frame + 1] = sums[0, frame] + excess[row, frame]
            sums[1, frame + 1] = sums[1, frame] + variance[row, frame]
            sums[2, frame + 1] = sums[2, frame] + activity[row, frame]
        best = 0.0
        for run in range(len(runs)):
            start, stop = runs[run, 0], runs[run, 1]
            total = sums[0, stop] - sums[0, start]
            spread = sums[1, stop] - sums[1, start] + 1e-14 * sums[1, stop]
            if total * total > (best * least_z) ** 2 * spread:
                z = total / np.sqrt(spread)
                share = total / (sums[2, stop] - sums[2, start] + 1e-14 * sums[2, stop])
                score = min(abs(z) / least_z, abs(share) / least_share)
                rank = abs(z) / least_z if score > 1 else score
                if rank > best:
                    best = rank
                    worst[0, row], worst[1, row], worst[2, row], worst[3, row] = score, z, share, run
