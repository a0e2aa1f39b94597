from pathlib import Path

import numpy as np
import pytest

from pgdk_bridge import Grid, InputError
from pgdk_bridge.corrections.mu_map import MuMap
from pgdk_bridge.io.options import RawDataOptions
from pgdk_bridge.scanners.common.raw_data import Scanner
from pgdk_bridge.scanners.common.scatter import scatter_inputs

FIELD = Grid((20, 20, 50), (4, 4, 2))


def inputs_for(length, tissue_length, window=(350, 650), resolution=0.15, **options):
    grid = Grid((8, 8, length), 1.0)
    z = grid.origin[2] + np.arange(length)
    mu_map = MuMap(np.full(grid.shape, 0.01, np.float32) * (np.abs(z) < tissue_length / 2), grid.affine)
    options = RawDataOptions(scatter="estimate", **options)
    facts = {"energy_window": window, "energy_resolution": resolution, "resolution": None}
    scanner = Scanner(name="", normalisation="", field_of_view=FIELD, to_world=np.eye(4), **facts)
    return scatter_inputs(Path("scan"), options, mu_map, scanner)


@pytest.mark.parametrize(
    ("length", "tissue_length", "expected"),
    [(100, 100, 140), (96, 96, 140), (200, 110, 110), (100, 80, 80), (60, 60, 60)],
)
def test_only_a_mu_map_that_is_cut_off_at_the_scanners_ends_is_continued(length, tissue_length, expected):
    inputs = inputs_for(length, tissue_length)
    along_axis = inputs.mu[10, 10]
    assert along_axis.sum() / along_axis.max() * inputs.mu_grid.voxel_size[2] == pytest.approx(expected, abs=1)


def test_what_the_file_does_not_state_is_asked_for():
    with pytest.raises(InputError, match="give --energy-window"):
        inputs_for(100, 80, window=(0, None))
    with pytest.raises(InputError, match="give --energy-resolution"):
        inputs_for(100, 80, resolution=None)
    window = inputs_for(100, 80, (None, None), None, energy_window=(400, 600), energy_resolution=0.1).window
    assert (window.low, window.high, window.resolution) == (400, 600, 0.1)
