"""The estimate of scatter against traced photons: a rat-sized cylinder in the Inveon, and a head with time of flight.

    python benchmarks/scatter.py [rat] [head] [--counts 2e6] [--seed 1] [--method osem] [--scanner inveon]

Each scan is reconstructed without its scattered events, with them, and with them and `scatter="estimate"`. Errors are
differences from the first image, as a share of its warm level. Times are of the CPU. With the Inveon's geometry the
files take 1 GB in the temporary folder. The head needs the package petsird, and libparallelproj.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon.phantoms import rat
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.simulate.petsird import brain, truth

HEAD_FRAMES = "60,240,600,1200"


class Study(NamedTuple):
    """The first of `tissues` is the warm level."""

    phantom: SolidPhantom
    scatter_fraction: float
    scan: Path
    unscattered: Path
    options: dict
    tissues: tuple[str, ...]


def rat_study(folder, arguments):
    phantom = rat(pb.Frames.parse("600"))
    acquisition = MonteCarloScan(phantom, SCANNERS[arguments.scanner], Physics(), arguments.counts, arguments.seed)
    StudyWriter(acquisition, folder, "rat").write([".lst", "_unscattered.lst", ".nrm", "_mu.img"])
    files = {"norm": ".nrm", "attenuation": "_mu.img", "dead_time": "_dead_time.csv"}
    options = {option: folder / f"rat{ending}" for option, ending in files.items()}
    paths = folder / "rat.lst", folder / "rat_unscattered.lst"
    return Study(phantom, acquisition.scatter_fraction, *paths, options, ("water", "cold rod"))


def head_study(folder, arguments):
    from pgdk_bridge.simulate.petsird.list_mode import write_list_mode

    phantom = brain.head(pb.Frames.parse(HEAD_FRAMES))
    acquisition = MonteCarloScan(phantom, brain.SCANNER, brain.PHYSICS, arguments.counts, arguments.seed)
    paths = folder / "head.petsird", folder / "head_unscattered.petsird"
    write_list_mode(acquisition, *paths)
    truth.write_truth(acquisition, folder, "head")
    options = {"frames": HEAD_FRAMES, "attenuation": folder / "head_mu.nii.gz"}
    return Study(phantom, acquisition.scatter_fraction, *paths, options, ("cortex", "white matter", "ventricles"))


def job(study, path, method, **options):
    """The result, each tissue's mean in each frame, and the seconds of loading and of reconstructing."""
    start = time.process_time()
    scan = pb.load(path, **study.options, **options)
    loaded = time.process_time()
    result = pb.reconstruct(scan, method=method)
    seconds = loaded - start, time.process_time() - loaded
    shares = study.phantom.shares(result.grid, samples=2)
    # A voxel away from every edge, unless the tissue is too thin for that.
    masks = [shares[tissue] == 1 for tissue in study.tissues]
    masks = [inner if (inner := ndimage.binary_erosion(mask)).sum() > mask.sum() / 10 else mask for mask in masks]
    return result, np.array([result.image[mask].mean(0) for mask in masks]), seconds


def show_errors(name, study, means, reference):
    duration = study.phantom.frames.duration
    print(f"  {name}:")
    for tissue, errors in zip(study.tissues, means - reference, strict=True):
        by_frame = ", ".join(f"{error:+.1%}" for error in errors / reference[0])
        whole = errors @ duration / (reference[0] @ duration)
        print(f"    {tissue}: {whole:+.1%}" + (f" (by frame: {by_frame})" if len(duration) > 1 else ""), flush=True)


def compare(name, study, method):
    _, reference, _ = job(study, study.unscattered, method, scatter="none")  # this one also compiles the loops
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PGDK_CACHE"] = cache  # so that each job computes its sensitivity image
        _, uncorrected, plain = job(study, study.scan, method, scatter="none")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PGDK_CACHE"] = cache
        result, corrected, with_estimate = job(study, study.scan, method, scatter="estimate")
    record = result.record["scatter"]
    estimated = np.average(result.record["scatter_fraction"], weights=result.record["counts"])
    print(f"{name}, {method}, {result.grid}: {record['method']} (tail factor {record['tail_factor']})")
    print(f"  scatter fraction: {estimated:.1%}; of the traced photons {study.scatter_fraction:.1%}")
    show_errors("uncorrected", study, uncorrected, reference)
    show_errors("with the estimate", study, corrected, reference)
    added = with_estimate[0] - plain[0]
    print(f"  the estimate adds {added:.1f} s to a job of {sum(plain):.1f} s: {added / sum(plain):.0%}", flush=True)


if __name__ == "__main__":
    studies = {"rat": rat_study, "head": head_study}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--counts", type=float, default=2e6, help="prompts")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", default="osem", help="OSEM is the shortest job, so the estimate weighs most in it")
    parser.add_argument("--scanner", choices=list(SCANNERS), default="inveon", help="for the rat")
    given = parser.parse_args()
    for part in given.parts:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["PGDK_CACHE"] = scratch
            compare(part, studies[part](Path(scratch), given), given.method)
