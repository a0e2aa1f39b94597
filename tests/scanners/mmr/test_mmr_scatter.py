"""The estimate of scatter for traced photons that are written as mMR list mode."""

import nibabel as nib
import numpy as np
import pytest
from mmr_files import PROMPT, RING_PITCH, SMALL, timed, write_list_mode

import pgdk_bridge as pb
from pgdk_bridge.corrections.scatter import estimate
from pgdk_bridge.scanners.cylindrical import counts as block_scans
from pgdk_bridge.scanners.cylindrical.disk_sinograms import DiskSinogramScan
from pgdk_bridge.scanners.cylindrical.geometry import BlockScanner
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics

pytestmark = pytest.mark.filterwarnings("ignore:no --norm", "ignore:there is no dead-time model")
# Flat blocks of nine, of which the first crystal will be dropped as the gap. Position 0 is at the top.
SCANNER = BlockScanner(
    blocks_around=12,
    crystals_around=9,
    blocks_along=2,
    crystals_along=8,
    pitch_around=4.5,
    pitch_along=RING_PITCH,
    radius=SMALL.radius,
    depth=6.0,
    rotation=4 * 360 / SMALL.positions,
)


def addresses(pairs):
    rings, positions = np.divmod(pairs, SMALL.positions)
    address = SMALL.addresses(rings[:, 0], positions[:, 0], rings[:, 1], positions[:, 1])
    return address[(address >= 0) & (positions % 9 > 0).all(1)]


def test_sinograms_on_disk_get_the_scatter_of_a_cylinder_that_is_longer_than_the_scanner(tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path))
    monkeypatch.setattr(estimate, "N_POINTS", 256)
    monkeypatch.setattr(estimate, "_SAMPLED_LORS", 100_000)
    monkeypatch.setattr(block_scans, "_MOST_WHOLE_BINS", 0)
    monkeypatch.setattr(block_scans, "_suits_whole_sinograms", lambda *_: True)
    water = Solid("water", (0, 0, 0), (32, 32, 50), is_cylinder=True)
    phantom = SolidPhantom((water,), pb.Frames.parse("1"), {"water": np.ones(1)})
    events = MonteCarloScan(phantom, SCANNER, Physics(energy_window=(430, 610)), 1e5, seed=3).events(0)
    words = np.concatenate([addresses(events.prompts) | PROMPT, addresses(events.delays)])
    path = write_list_mode(tmp_path / "a.l", timed(words, np.arange(len(words)) % 1000, 1000))
    mu_grid = pb.Grid((40, 40, 56), 2.0)
    nib.save(nib.Nifti1Image(phantom.mu_map(mu_grid), mu_grid.affine), tmp_path / "mu.nii")
    options = {"attenuation": tmp_path / "mu.nii", "voxel_size": (8, 8, 4.0625), "crop": False}

    scan = pb.load(path, **options)
    assert isinstance(scan, DiskSinogramScan)
    assert "430 to 610 keV at 14.5% resolution" in scan.sidecar["Corrections"]["Scatter"]
    estimated = scan.background.sum() - pb.load(path, scatter="none", **options).background.sum()
    assert estimated == pytest.approx(len(addresses(events.scattered)), rel=0.1)
    with pytest.raises(pb.InputError, match="use --scatter estimate"):
        pb.load(path, scatter=path, **options)
