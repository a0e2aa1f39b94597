"""The whole job beside what a user would run instead, with time and error. Close other programs first.

    python benchmarks/whole_job.py [--counts 5e6] [--scanner small] [--iterations 3] [--subsets 10]

A 3D mouse is simulated as list mode, and read once with every correction. Every method then gets the same LORs,
background, sensitivity image, cropped grid and resolution model. `pb.reconstruct` runs at its defaults; the iterations
and subsets are those of the others, which are in plain_parallelproj.py and pytomography_kem.py. Times leave out
Numba's compiling.
"""

import argparse
import os
import platform
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import plain_parallelproj as plain
from inveon_accuracy import MOUSE_FRAMES, simulate
from mouse_scores import MouseTruth, print_table
from numba.core import event

import pgdk_bridge as pb
from pgdk_bridge.operators.providers import best_provider
from pgdk_bridge.simulate.inveon.phantoms import mouse
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.monte_carlo.physics import Physics

FILTER_IN_VOXELS = 1.5  # the FWHM of the post-filter; 1 leaves much noise, and 2 takes a quarter off the blood peak


def timed(work):
    """What `work` returns, and the seconds that it took apart from compiling."""
    compiling = []
    start = time.perf_counter()
    with event.install_timer("numba:compile", compiling.append):
        outcome = work()
    return outcome, time.perf_counter() - start - sum(compiling)


def resolution(scanner):
    """The FWHM in mm at the centre: the simulation's blur with that of the crystals, which is half of their width."""
    return round(float(np.hypot(Physics().blur, SCANNERS[scanner].pitch_around / 2)), 1)


def reconstructions(scan, psf, iterations, subsets):
    """Each method's name, images and seconds."""
    result, seconds = timed(lambda: pb.reconstruct(scan, psf=psf))
    yield "pgdk", result.image, seconds

    model = plain.Model(scan.grid, psf, scan.sensitivity)
    events = [plain.Events.of_frame(scan, frame) for frame in range(len(scan.frames))]
    osem, seconds = timed(lambda: np.stack([plain.osem(model, own, iterations, subsets) for own in events], -1))
    yield "OSEM", osem, seconds

    filtered, filtering = timed(lambda: plain.smoothed(osem, FILTER_IN_VOXELS * scan.grid.voxel_size[0], scan.grid))
    yield "OSEM, filtered", filtered, seconds + filtering

    from pytomography_kem import kem  # last, since importing PyTomography silences all warnings

    yield "PyTomography KEM", *timed(lambda: kem(model, scan.frames, events, iterations, subsets))


def describe(scan, psf, given):
    projector = "libparallelproj through pb.LineProjector, since the parallelproj package is not installed"
    if plain.HAS_PACKAGE:
        projector = "the parallelproj package's ListmodePETProjector"
    schedule = f"{given.iterations} iterations x {given.subsets} subsets"
    print(f"{platform.platform(terse=True)}, {numba.get_num_threads()} threads, {best_provider().description}")
    print(f"{scan.frame_counts.sum():,.0f} prompts in {len(scan.frames)} frames, {scan.grid}, psf {psf} mm")
    print("  pgdk: pb.reconstruct(scan, psf=psf)")
    print(f"  OSEM: frame by frame, {schedule}, on {projector}")
    print(f"  OSEM, filtered: the same with a Gaussian of {FILTER_IN_VOXELS * scan.grid.voxel_size[0]:.1f} mm FWHM")
    print(f"  PyTomography KEM: release {version('pytomography')}, {schedule}, on the same projector", flush=True)


def compare(folder, given):
    phantom = mouse(pb.Frames.parse(MOUSE_FRAMES))
    _, corrections = simulate(folder, "mouse", phantom, Physics(), given.counts, given.scanner, [])
    scan, reading = timed(lambda: pb.load(folder / "mouse.lst", frames=MOUSE_FRAMES, **corrections))
    psf = resolution(given.scanner)
    describe(scan, psf, given)
    images = {}
    table = {}
    for name, image, seconds in reconstructions(scan, psf, given.iterations, given.subsets):
        images[name] = image
        table[name] = {"Whole job (s)": reading + seconds, "  of it reading, which all share": reading}
    truth = MouseTruth(scan.frames, scan.grid, images["OSEM"])
    print_table({name: table[name] | truth.scores(image) for name, image in images.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--counts", type=float, default=5e6, help="prompts in the whole scan")
    parser.add_argument("--scanner", choices=list(SCANNERS), default="small")
    parser.add_argument("--iterations", type=int, default=3, help="of the other methods")
    parser.add_argument("--subsets", type=int, default=10, help="of the other methods")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*scatter was made for other frames")
    if best_provider().name == "portable":
        parser.exit(1, "The other methods project with libparallelproj, which is missing; run `pgdk setup`.\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PGDK_CACHE"] = scratch  # so that reading includes the sensitivity image
        compare(Path(scratch), arguments)
