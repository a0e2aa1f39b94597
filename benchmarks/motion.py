"""Motion in 2D: what correcting it restores, and whether scans without it raise the alarm.

python benchmarks/motion.py head MAKER.py [--planes 82 70] [--seeds 0 1 2]
python benchmarks/motion.py alarms [--scans 60]

MAKER.py makes and scores scans of one plane of a head. Its `make(case, folder, plane, seed)` writes scan.npz and, with
the true `poses` as x, y and the turn, truth.npz, for the cases "still" and "moved". `score(folder, image)` is a dict.
"""

import argparse
import runpy
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import kinetics_maps
import numpy as np
from false_alarms import clean_scan

import pgdk_bridge as pb
from pgdk_bridge.core.rigid import rigid_parameters
from pgdk_bridge.simulate.scan import BLUR_MM, simulate_scan

HEAD_PSF = 4
JOBS = (("still", "auto"), ("moved", "none"), ("moved", "auto"))
KINDS = ("mouse", "chest", "flow", "3D mouse", "binding")
FIRST_SEED = 300  # the limits were chosen on others


def warns_of_motion(result):
    return any("motion" in warning for warning in result.record["warnings"])


def pose_errors(result, folder):
    true = np.load(folder / "truth.npz")["poses"]
    errors = np.array([rigid_parameters(pose) for pose in result.movement.poses])[:, [0, 1, 5]] - true
    return {"worst_mm": np.hypot(errors[:, 0], errors[:, 1]).max(), "worst_degrees": np.abs(errors[:, 2]).max()}


def show(title, scores):
    print(f"{title:36}", *(f"{name} {value:.2f}" for name, value in scores.items()), sep="  ", flush=True)


def head(given):
    """Every run finds the poses. Those of `still` must be exactly the identity, and then correcting it is no change."""
    maker = runpy.run_path(given.maker)
    rows = defaultdict(list)
    for plane in given.planes:
        for seed in given.seeds:
            for case, motion in JOBS:
                with tempfile.TemporaryDirectory() as name:
                    folder = Path(name)
                    maker["make"](case, folder, plane, seed)
                    result = pb.reconstruct(pb.load(folder / "scan.npz"), psf=HEAD_PSF, motion=motion)
                    scores = maker["score"](folder, np.nan_to_num(result.image)) | pose_errors(result, folder)
                scores["warns"] = warns_of_motion(result)
                title = f"{case}, motion {motion}"
                rows[title].append(scores)
                show(f"plane {plane}, seed {seed}, {title}", scores)
    for title, runs in rows.items():
        show(f"mean, {title}", {name: np.mean([run[name] for run in runs]) for name in runs[0]})


def scan_at_rest(kind, counts, seed):
    if kind == "flow":
        curves, frames = kinetics_maps.flow_curves(kinetics_maps.LATE_FLOW), kinetics_maps.FLOW_FRAMES
    elif kind == "binding":
        curves, frames = kinetics_maps.binding_curves(), kinetics_maps.BINDING_FRAMES
    else:
        return clean_scan(kind, counts, seed)
    return simulate_scan(kinetics_maps.painted(curves), frames, counts=counts, seed=seed)


def alarms(given):
    """The search sees only the OSEM frames, so no kernel is built."""
    n_warned = 0
    n_with_poses = 0
    for number in range(given.scans):
        kind = KINDS[number % len(KINDS)]
        counts = 10.0 ** (6 + number % 4)
        psf = BLUR_MM if number % 3 else 0
        result = pb.reconstruct(scan_at_rest(kind, counts, FIRST_SEED + number), method="osem", psf=psf, motion="none")
        distance = result.movement.distances.max()
        n_warned += warns_of_motion(result)
        n_with_poses += distance > 0
        print(f"{kind}, {counts:.0e} counts, psf {psf}: {distance:.2f} mm", flush=True)
    print(f"Of {given.scans} scans at rest, {n_warned} drew the warning, and {n_with_poses} got any pose at all")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = parser.add_subparsers(required=True)
    of_head = parts.add_parser("head")
    of_head.set_defaults(run=head)
    of_head.add_argument("maker")
    of_head.add_argument("--planes", type=int, nargs="+", default=[82, 70])
    of_head.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    of_alarms = parts.add_parser("alarms")
    of_alarms.set_defaults(run=alarms)
    of_alarms.add_argument("--scans", type=int, default=60)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pb.InputWarning)
    given.run(given)


if __name__ == "__main__":
    main()
