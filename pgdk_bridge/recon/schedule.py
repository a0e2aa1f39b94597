"""How many subsets and updates each frame gets."""

from math import prod

import numpy as np

from ..core.checks import squeezed
from ..scans.scan import Scan

FULL_UPDATES = 300  # the paper's 30 iterations of 10 subsets
USUAL_SUBSETS_IN_3D = 16
# With fewer, small hot regions such as the blood pool have not yet reached their level.
_FEWEST_UPDATES = 80
_COUNTS_PER_VOXEL_FOR_FULL = 100
_FEWEST_COUNTS_PER_SUBSET = 500
# A voxel without counts in one subset falls to 0, and two or three iterations cannot restore it.
# Without this margin, low-activity voxels at the body's edge lose a fifth of their activity.
_MARGIN_OF_MANY_SUBSETS = 2


def kernel_updates(counts: np.ndarray, n_voxels: int) -> np.ndarray:
    """Updates = 300 sqrt(counts per voxel / 100), from 80 to 300: in proportion to the SNR. More would fit noise."""
    share = np.sqrt(counts / max(n_voxels, 1) / _COUNTS_PER_VOXEL_FOR_FULL)
    return np.clip(np.round(FULL_UPDATES * share), _FEWEST_UPDATES, FULL_UPDATES).astype(int)


def subsets_for(scan: Scan, subsets: int, *, accelerate: bool = False) -> np.ndarray:
    """The subsets of each frame: halved until each holds enough counts for several to cross every active voxel."""
    shape = squeezed(scan.image_shape) or (1,)
    voxels_across = prod(shape) ** (1 - 1 / len(shape))
    enough = max(_FEWEST_COUNTS_PER_SUBSET, voxels_across)
    chosen = np.full(len(scan.frames), subsets)
    while True:
        needed = enough * chosen
        if accelerate:
            needed = np.where(chosen > USUAL_SUBSETS_IN_3D, _MARGIN_OF_MANY_SUBSETS * needed, needed)
        too_sparse = (scan.frame_counts < needed) & (chosen > 1)
        if not too_sparse.any():
            return chosen
        chosen[too_sparse] //= 2
