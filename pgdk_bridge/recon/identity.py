"""What tells one run from any other, for its checkpoint."""

from itertools import chain

import numpy as np

from ..core.fingerprint import fingerprint
from ..core.version import VERSION
from ..kernels.kernel import Kernel
from ..scans.scan import Scan
from .recipe import Recipe


def run_identity(scan: Scan, recipe: Recipe) -> str:
    """A hash of the release, the settings, the timing and the data."""
    facts = {"version": VERSION, "voxel_size": scan.grid and scan.grid.voxel_size}
    arrays = [scan.frames.start, scan.frames.duration, scan.exposure]
    for name, value in recipe.as_dict().items():
        if isinstance(value, Kernel):
            arrays.append(value(np.random.default_rng(0).random(scan.image_shape, np.float32)))
        elif isinstance(value, np.ndarray):
            arrays.append(value)
        else:
            facts[name] = value
    return fingerprint(facts, chain(arrays, scan.contents()))
