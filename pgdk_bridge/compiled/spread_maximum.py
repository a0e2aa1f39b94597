"""A maximum filter for an image that is mostly 0."""

import numpy as np
from numba import njit


@njit(cache=True)
def spread_maximum(rows: np.ndarray, values: np.ndarray, reach: np.ndarray, out: np.ndarray) -> None:
    """Raise the volume `out` to each positive value, within `reach` voxels of its row along each axis."""
    n_x, n_y, n_z = out.shape
    for row in np.flatnonzero(values > 0):
        value = values[row]
        x, rest = divmod(rows[row], n_y * n_z)
        y, z = divmod(rest, n_z)
        for i in range(max(x - reach[0], 0), min(x + reach[0] + 1, n_x)):
            for j in range(max(y - reach[1], 0), min(y + reach[1] + 1, n_y)):
                line = out[i, j, max(z - reach[2], 0) : z + reach[2] + 1]
                for k in range(len(line)):
                    line[k] = max(line[k], value)
