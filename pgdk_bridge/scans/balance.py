"""Whether ordered subsets see the image alike, as OSEM assumes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

# Interleaved views of a ring stay well below this, and pairs of a few blocks lie well above it.
MOST_IMBALANCE = 0.1
_SMOOTHING_VOXELS = 3


def imbalance(sensitivities: Sequence[np.ndarray]) -> float:
    """The largest total variation distance between a subset's sensitivity image and that of all data.

    Each image is scaled to a sum of 1, and the ripple between neighbouring LORs is smoothed away. The distance is 0 for
    perfect balance, and nearly 1 for subsets that see different voxels.
    """
    whole = sum(sensitivities, np.zeros_like(sensitivities[0]))
    if not whole.any():
        return 0.0
    worst = 0.0
    for sensitivity in sensitivities:
        if not sensitivity.any():
            return 1.0
        excess = sensitivity / sensitivity.sum(dtype=np.float64) - whole / whole.sum(dtype=np.float64)
        worst = max(worst, float(np.abs(ndimage.uniform_filter(excess, _SMOOTHING_VOXELS)).sum() / 2))
    return worst
