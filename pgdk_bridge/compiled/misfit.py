"""The misfit of a run of frames, which is tested for some two hundred runs of every row."""

import numpy as np
from numba import njit

_TINY = np.float32(1e-20)


@njit(cache=True, error_model="numpy")
def misfit_of_run(
    excess: np.ndarray, activity: np.ndarray, scale: np.ndarray, variance: np.ndarray, first: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's z and share in the frames from `first` to before `stop`, against its other frames.

    The four arrays are running totals in float64, of shape (n_frames + 1, n_rows). Shares are taken of `scale`.
    """
    whole = len(excess) - 1
    z = np.empty(excess.shape[1], np.float32)
    share = np.empty(excess.shape[1], np.float32)
    for row in range(np.uint64(len(z))):
        run_excess = np.float32(excess[stop, row] - excess[first, row])
        run_activity = np.float32(activity[stop, row] - activity[first, row])
        run_scale = np.float32(scale[stop, row] - scale[first, row])
        run_variance = np.float32(variance[stop, row] - variance[first, row])

        # The voxel's relative bias is estimated from its other frames, and removed.
        whole_activity = np.float32(activity[whole, row])
        other_activity = max(whole_activity - run_activity, np.float32(0.02) * whole_activity)
        bias = max((np.float32(excess[whole, row]) - run_excess) / other_activity, np.float32(-0.8))
        shift = bias * run_activity
        other_variance = max(np.float32(variance[whole, row]) - run_variance, np.float32(0))
        other_variance *= max(np.float32(1) + bias, np.float32(1))
        ratio = run_activity / other_activity
        run_excess -= shift
        run_variance += shift

        # z = excess / sqrt(variance + excess / 3) is nearly normal for skewed, Poisson-like noise.
        run_variance = max(run_variance + run_excess / np.float32(3), np.float32(0.3) * run_variance)
        z[row] = run_excess / np.sqrt(max(run_variance + other_variance * (ratio * ratio), _TINY))
        share[row] = run_excess / max(run_scale + shift, _TINY)
    return z, share
