"""The attenuation that a mu map causes in the mMR's sinogram."""

import numpy as np

from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ..cylindrical.corrections import Attenuation
from ..cylindrical.geometry import Layout
from .options import USUAL_SPAN

# Pixels twice as wide as the vendor's are as sharp as the scanner, and take a quarter of the weights.
_MU_VOXELS = (2, 2, 1)


def attenuation_of(mu_map: MuMap, field_of_view: Grid, layout: Layout) -> Attenuation:
    """The attenuation factors for the bins of `layout`, projected at the vendor's span."""
    grid = mu_map.covering_grid(field_of_view, np.multiply(field_of_view.voxel_size, _MU_VOXELS), inside=True)
    return Attenuation.of_map(mu_map.on_grid(grid), grid, layout.with_span(USUAL_SPAN))
