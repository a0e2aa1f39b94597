"""Small jobs of every kind, for the stand-in and for a real GPU."""

import numpy as np
from conformance import lines_in_a_plane, random
from small_scans import archive, two_tissues

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.simulate.inveon.phantoms import cylinder
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.physics import Physics

GRID = pb.Grid((12, 10), 2)
FRAMES = pb.Frames.parse("3x2")
TOF = pb.TimeOfFlight(n_bins=5, bin_width=8, sigma=5, offset=1)


def tof_sinograms():
    P = pb.LineProjector(*lines_in_a_plane(), GRID, tof=TOF)
    counts = np.random.default_rng(0).poisson(4 * P(two_tissues(GRID.shape, 3)) + 1)
    lors = P.out_shape[:-1]
    return pb.SinogramScan(P, counts, FRAMES, factors=0.5 + random(lors), background=np.full((*lors, 3), 5.0))


def tof_events():
    rng = np.random.default_rng(0)
    start, end = (points[:, 5:14].reshape(-1, 3) for points in lines_in_a_plane())
    sensitivity = pb.LineProjector(start, end, GRID).adjoint(np.ones(len(start)))
    line = rng.integers(len(start), size=4000)
    P = pb.LineProjector(start[line], end[line], GRID, tof=TOF, tof_bins=rng.integers(1, 4, size=4000))
    return pb.ListModeScan(P, 6 * random(4000), FRAMES, sensitivity=sensitivity, factors=1, background=random(4000))


SCANS = {"sinograms": lambda: scan_from_arrays(archive()), "tof sinograms": tof_sinograms, "tof events": tof_events}


def write_inveon_study(folder):
    """The flags of `pgdk reconstruct` for list mode, and for rebinned sinograms, of a small simulated scanner."""
    acquisition = MonteCarloScan(cylinder(pb.Frames.parse("2x10")), SCANNERS["small"], Physics(), 4e4, 1)
    StudyWriter(acquisition, folder, "s").write((".lst", ".nrm"))
    flags = [folder / "s.lst", "--norm", folder / "s.nrm", "--frames", "2x10"]
    return {"list mode": flags, "whole sinograms": [*flags, "--rebin", "ssrb"]}
