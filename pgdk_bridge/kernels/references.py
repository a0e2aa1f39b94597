"""Where the default rounds depart from the paper's, above all in their references.

The paper's rounds start from the noisy frames y, and go on with K y. Where noise is correlated between voxels, the
neighbours that are most alike in those are the ones that share a voxel's noise, and the kernel learns to keep it.
Frames are arrays of (voxels, frames) here.
"""

import numpy as np
import scipy.sparse

from ..compiled.sparse_product import multiply
from .filtering import FEWEST_FRAMES
from .noise import FrameNoise, can_be_measured
from .region import Region
from .residuals import give_back
from .wiener import AFTER_EM, WienerFilter

_POWER = 0.7


def first_reference(region: Region, noisy: np.ndarray) -> np.ndarray:
    """The `noisy` frames after the filter in space and time, with what that has lost given back."""
    reference, rows = noisy.copy(), noisy[region.rows]
    n_frames = noisy.shape[1]
    if can_be_measured(len(rows), n_frames):
        extended = region.extended(rows)
        noise = FrameNoise(region, extended)
        wiener = WienerFilter(extended, noise, None if n_frames >= FEWEST_FRAMES else n_frames)
        del extended
        filtered = wiener(wiener.pilot(), AFTER_EM)
        del wiener
        give_back(noise, rows, filtered)
        reference[region.rows] = filtered
    return reference


def later_reference(matrix: scipy.sparse.csr_array, rows: np.ndarray, first: np.ndarray, *, out: np.ndarray) -> None:
    """Write K (2 z - K z), for the `first` reference z, into the `rows` of `out`. Its other voxels must be those of z.

    This is Tukey's twicing. A plain product blurs edges and lowers peaks, and the next round would learn to reproduce
    that. `matrix` holds the `rows` of K.
    """
    out[rows] = 2 * first[rows] - multiply(matrix, first)
    out[rows] = multiply(matrix, out)


def compressed(reference: np.ndarray) -> np.ndarray:
    """The features of the search. In activity a bolus would decide alone, and in its root count too little."""
    return np.asarray(np.copysign(np.abs(reference) ** np.float32(_POWER), reference))


def limit_own_weight(rows: np.ndarray, neighbours: np.ndarray, weights: np.ndarray) -> None:
    """Cap, in place, each voxel's weight on itself at that of its heaviest neighbour, or its noise would stay."""
    row, column = np.nonzero(neighbours == rows[:, None])
    own = weights[row, column]
    weights[row, column] = 0
    heaviest = weights.max(1)[row]
    weights[row, column] = np.where(heaviest > 0, np.minimum(own, heaviest), own)
    weights /= weights.sum(1, keepdims=True)
