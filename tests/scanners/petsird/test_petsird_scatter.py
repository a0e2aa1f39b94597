"""The estimate of scatter with time of flight, against photons that were traced through a head."""

import nibabel as nib
import numpy as np
import pytest
from petsird_files import has_tof, write_small_scan

import pgdk_bridge as pb
from pgdk_bridge.corrections.scatter import estimate
from pgdk_bridge.scanners.cylindrical.geometry import BlockScanner
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.petsird.brain import PHYSICS
from pgdk_bridge.simulate.petsird.list_mode import write_list_mode

SCANNER = BlockScanner(
    blocks_around=20,
    crystals_around=5,
    blocks_along=1,
    crystals_along=10,
    pitch_around=12.5,
    pitch_along=16.0,
    radius=198.0,
    depth=10.0,
    rotation=0.0,
)


@pytest.mark.skipif(not has_tof(), reason="the portable fallback has no time of flight")
def test_a_head_off_the_axis_comes_out_as_from_its_unscattered_events(tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "N_POINTS", 256)
    monkeypatch.setattr(estimate, "_N_ROUGH_POINTS", 64)
    monkeypatch.setattr(estimate, "_SAMPLED_LORS", 60_000)
    regions = (Solid("warm", (35, 0, 0), (80, 80, 80)), Solid("cold", (55, 0, 0), (40, 40, 40)))
    phantom = SolidPhantom(regions, pb.Frames.parse("1"), {"warm": np.ones(1), "cold": np.zeros(1)})
    whole, unscattered = tmp_path / "a.petsird", tmp_path / "unscattered.petsird"
    write_list_mode(MonteCarloScan(phantom, SCANNER, PHYSICS, 6e4, seed=2), whole, unscattered)
    mu_grid = pb.Grid((50, 36, 36), 5.0)
    nib.save(nib.Nifti1Image(phantom.mu_map(mu_grid), mu_grid.affine), tmp_path / "mu.nii")

    def warm_and_cold(path, **options):
        scan = pb.load(path, attenuation=tmp_path / "mu.nii", voxel_size=(16, 16, 16), crop=False, **options)
        image = pb.reconstruct(scan, method="osem", subsets=6, iterations=2).image[..., 0]
        shares = phantom.shares(scan.grid)
        return np.array([image[shares[tissue] == 1].mean() for tissue in ("warm", "cold")])

    reference = warm_and_cold(unscattered, scatter="none")
    assert (warm_and_cold(whole, scatter="none") - reference > 0.08 * reference[0]).all()
    np.testing.assert_allclose(warm_and_cold(whole), reference, atol=0.04 * reference[0])


@pytest.mark.parametrize(("scatter", "message"), [("estimate", "needs a mu map"), ("a.scn", "use --scatter estimate")])
def test_scatter_without_a_mu_map_or_from_a_file_is_refused(tmp_path, scatter, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(write_small_scan(tmp_path / "a.petsird"), scatter=scatter)
