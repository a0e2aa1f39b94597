"""The uneven abdomen as a scanner measures it, and as a console reconstructs it."""

from functools import cache

import numpy as np
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.simulate.abdomen import abdomen_phantom
from pgdk_bridge.simulate.scan import simulate_scan


@cache
def abdomen(counts=2e6, seed=0):
    """The phantom, its scan, and a console's image with and without noise: brief OSEM, and then a filter."""
    phantom = abdomen_phantom(seed=seed)

    def console(scan):
        osem = pb.reconstruct(scan, method="osem", subsets=10, iterations=4).image
        return ndimage.gaussian_filter(osem, (0.7, 0.7, 0, 0))

    scan, endless = (simulate_scan(phantom.activity, phantom.frames, counts=n, seed=seed) for n in (counts, 1e11))
    return phantom, scan, console(scan), console(endless)


def error_db(curves, truth):
    """Squared error over squared truth of (voxels, frames), averaged over all frames but the nearly empty first."""
    return 10 * np.log10(np.mean(((curves - truth) ** 2).sum(0)[1:] / (truth**2).sum(0)[1:]))
