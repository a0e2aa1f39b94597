"""How many updates each frame gets when the iterations are left to us."""

import numpy as np

FULL_UPDATES = 300  # the paper's 30 iterations of 10 subsets
# With fewer, small hot regions such as the blood pool have not yet reached their level.
_FEWEST_UPDATES = 80
_COUNTS_PER_VOXEL_FOR_FULL = 100


def kernel_updates(counts: np.ndarray, n_voxels: int) -> np.ndarray:
    """Updates in proportion to a foreground voxel's signal-to-noise ratio. Later ones would only fit the noise."""
    share = np.sqrt(counts / max(n_voxels, 1) / _COUNTS_PER_VOXEL_FOR_FULL)
    return np.clip(np.round(FULL_UPDATES * share), _FEWEST_UPDATES, FULL_UPDATES).astype(int)
