"""A GPU against the CPU, in time and in image: `python benchmarks/gpu.py [cuda:N]`. It exits with 1 if they differ."""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon.phantoms import cylinder
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import VOXEL_MM, parallel_lines, simulate_scan

MOST_DIFFERENCE = 0.01


def scans(folder, size=128, events=4e6):
    """Each kind of scan, by name."""
    phantom = mouse_phantom(size)
    yield "2D sinograms", simulate_scan(phantom.activity, phantom.frames, counts=25e6)

    tof = pb.TimeOfFlight(n_bins=13, bin_width=10, sigma=10)
    P = pb.LineProjector(*parallel_lines(size), pb.Grid((size, size), VOXEL_MM), tof=tof)
    expected = P(phantom.activity[..., -8:])
    counts = np.random.default_rng(0).poisson(expected * (1e7 / expected.sum()))
    yield "2D TOF sinograms", pb.SinogramScan(P, counts, pb.Frames.parse("8x1"))

    frames = pb.Frames.parse("4x10")
    acquisition = MonteCarloScan(cylinder(frames), SCANNERS["small"], Physics(), events, 1)
    StudyWriter(acquisition, folder, "s").write((".lst", ".nrm"))
    yield "3D list mode", pb.load(folder / "s.lst", frames=frames, norm=folder / "s.nrm")
    yield "3D rebinned sinograms", pb.load(folder / "s.lst", frames=frames, norm=folder / "s.nrm", rebin="ssrb")


def compare(name, scan, device):
    """Time OSEM and KEM. Both devices get one kernel, so that only EM is compared."""
    quick = {"psf": 1.5, "subsets": 8, "iterations": 1}
    kernel = pb.reconstruct(scan, method="kernel", device=device, **quick).kernel
    seconds = {}
    results = {}
    for place in ("cpu", device):
        pb.reconstruct(scan, kernel=kernel, device=place, **quick)  # compiles, and collects weights
        start = time.perf_counter()
        results[place] = pb.reconstruct(scan, kernel=kernel, device=place, **quick | {"iterations": 8})
        seconds[place] = time.perf_counter() - start
    on_cpu = results["cpu"].image
    difference = np.linalg.norm(results[device].image - on_cpu) / np.linalg.norm(on_cpu)
    print(
        f"{name}: {seconds['cpu']:.1f} s on the CPU, {seconds[device]:.1f} s on the GPU "
        f"({seconds['cpu'] / seconds[device]:.1f} times as fast); the images differ by {difference:.1e}"
    )
    record = results[device].record["device"]
    print(f"  EM on {record['em']}; projections {record['projections']}")
    return difference <= MOST_DIFFERENCE


def main(device="cuda", **sizes):
    warnings.filterwarnings("ignore", "the result disagrees with the data")  # these runs stop long before they converge
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PGDK_CACHE"] = folder
        agreements = [compare(name, scan, device) for name, scan in scans(Path(folder), **sizes)]
    return 0 if all(agreements) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
