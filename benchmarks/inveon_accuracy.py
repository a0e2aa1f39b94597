"""Point sources, a cylinder and a mouse, traced photon by photon and reconstructed from their Inveon files.

    python benchmarks/inveon_accuracy.py [points] [cylinder] [mouse] [--counts 25e6] [--scanner inveon]

With the Inveon's geometry the files take up to 4 GB in the temporary folder.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon import scores
from pgdk_bridge.simulate.inveon.phantoms import cylinder, mouse
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.workflow.calibrate import calibrate
from pgdk_bridge.workflow.jobs import reconstruct_file

MOUSE_FRAMES = "12x10,3x20,3x30,3x60,3x150,9x300"
POINTS = [(0.3, -0.4, 0.2), (11.2, 4.1, -30.5), (-6.3, 17.7, 12.4), (-19.1, -9.6, 38.0)]


def simulate(folder, name, phantom, physics, counts, scanner, endings):
    """The activity, and the options that reconstruct the study with every correction."""
    acquisition = MonteCarloScan(phantom, SCANNERS[scanner], physics, counts, seed=0)
    StudyWriter(acquisition, folder, name).write([".lst", ".nrm", ".atn", "_sct.scn", *endings])
    files = {"norm": ".nrm", "attenuation": ".atn", "scatter": "_sct.scn", "dead_time": "_dead_time.csv"}
    return acquisition.activity, {option: folder / f"{name}{ending}" for option, ending in files.items()}


def osem(path, iterations, **options):
    return pb.reconstruct(pb.load(path, **options), method="osem", subsets=8, iterations=iterations)


def run_points(folder, arguments):
    regions = tuple(Solid("point", centre, (0.15, 0.15, 0.15)) for centre in POINTS)
    phantom = SolidPhantom(regions, pb.Frames.parse("10"), {"point": np.ones(1)}, mu=0)
    _, options = simulate(folder, "points", phantom, Physics(), 2e5, arguments.scanner, [".scn"])
    for ending in (".lst", ".scn"):
        result = osem(folder / f"points{ending}", 3, **options)
        worst = max(scores.position_error(result.image, result.grid, point) for point in POINTS)
        print(f"points from {ending}: at most {worst:.3f} voxels off")


def run_cylinder(folder, arguments):
    spec = "4x30"
    physics = Physics(half_life=120, randoms=0.2)
    phantom = cylinder(pb.Frames.parse(spec))
    # Full-size sinograms are written as one frame, so the curve in time comes from 2D ones as well.
    activity, options = simulate(folder, "cylinder", phantom, physics, 6e6, arguments.scanner, [".scn", "_2d.scn"])
    from_header = options | {"dead_time": None}
    means = {}
    for name, own in ((".lst", options | {"frames": spec}), (".scn", from_header), ("_2d.scn", from_header)):
        result = osem(folder / f"cylinder{name}", 2, **own)
        parts = scores.cylinder_parts(result.image, result.grid, phantom.regions[0])
        means[name] = parts.mean(1)
        in_time = f"{scores.largest_departure(parts.mean(0)):.1%} in time" if len(result.frames) > 1 else "one frame"
        print(f"cylinder from {name}: within {scores.largest_departure(means[name]):.1%} in space, {in_time}")
    for name in (".scn", "_2d.scn"):
        whole = means[name].mean() / means[".lst"].mean() - 1
        worst = np.abs(means[name] / means[".lst"] - 1).max()
        print(f"{name} against .lst: {whole:+.1%} in the mean, at most {worst:.1%} in any part")
    calibration = folder / "calibration.json"
    calibrate(folder / "cylinder.scn", calibration, activity=activity, overwrite=True, **from_header)
    rod = Solid("water", (6, -4, 10), (10, 10, 20), is_cylinder=True)
    second = SolidPhantom((rod,), pb.Frames.parse("60"), {"water": np.ones(1)})
    activity, options = simulate(folder, "cylinder", second, Physics(), 1e6, arguments.scanner, ["_ct.img"])
    options |= {"attenuation": folder / "cylinder_ct.img", "calibration": calibration}
    result = osem(folder / "cylinder.lst", 3, **options)
    print(
        f"second phantom, with a CT: {scores.cylinder_parts(result.image, result.grid, rod).mean() / activity - 1:+.1%}"
    )


def run_mouse(folder, arguments):
    phantom = mouse(pb.Frames.parse(MOUSE_FRAMES))
    _, options = simulate(folder, "mouse", phantom, Physics(), arguments.counts, arguments.scanner, [])
    options |= {"frames": MOUSE_FRAMES}
    for mode in arguments.modes:
        start = time.perf_counter()
        cpu_start = time.process_time()
        rebin = "ssrb" if mode == "ssrb" else None
        result, _ = reconstruct_file(folder / "mouse.lst", folder / mode, overwrite=True, rebin=rebin, **options)
        minutes = (time.perf_counter() - start) / 60
        cpu = (time.process_time() - cpu_start) / 60
        print(f"mouse, {mode}, {arguments.counts:.3g} counts, {result.grid}: {minutes:.1f} min ({cpu:.1f} of CPU)")
        print("  stages (s):", result.record["seconds"])
        truth = phantom.image(result.grid)
        masks = scores.organ_masks(phantom, result.grid)
        truth *= (result.osem @ phantom.frames.duration).sum() / (truth @ phantom.frames.duration).sum()
        plain, ours = (scores.short_frame_error(x, truth, phantom.frames, masks) for x in (result.osem, result.image))
        print(f"  10 s frames: OSEM {plain:.1f} dB, itePGDK {ours:.1f} dB, a gain of {plain - ours:.1f} dB")
        for name, other in (("OSEM", result.osem), ("the truth", truth)):
            for organ, shares in zip(masks, np.abs(scores.curve_differences(result.image, other, masks)), strict=True):
                worst = f"{shares.max():.1%} at worst (frame {shares.argmax() + 1}), {(shares > 0.1).sum()} over 10%"
                print(f"  {organ} against {name}: {shares.mean():.1%} in the mean frame, {worst}")


if __name__ == "__main__":
    runs = {"points": run_points, "cylinder": run_cylinder, "mouse": run_mouse}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(runs), help=", ".join(runs))
    parser.add_argument("--counts", type=float, default=25e6, help="prompts of the mouse")
    parser.add_argument("--modes", nargs="+", choices=["3d", "ssrb"], default=["3d", "ssrb"])
    parser.add_argument("--scanner", choices=list(SCANNERS), default="inveon")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*scatter was made for other frames")
    for part in given.parts:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["PGDK_CACHE"] = scratch  # so that times include the sensitivity image
            runs[part](Path(scratch), given)
