"""The default against the plain filter on a brain whose kinetics vary from place to place.

    python benchmarks/uneven_tissue.py MAKER.py FOLDER [--seeds 0 1] [--dose 1] [--kinds console slab plane] [--ablate]

MAKER.py has `TRACERS`, `make(tracer, folder, seed, draw, dose, slices)`, which writes console.nii.gz, slab.npz and
plane.npz, and `score(folder, image, from_raw)`. Scans are kept in FOLDER. Errors are in dB over the plain filter's, and
the rest in percent of the input's, which for raw data is OSEM.
"""

import argparse
import runpy
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.kernels import filtering, itepgd, references, rounds, wiener, workspace
from pgdk_bridge.report.findings import findings
from pgdk_bridge.report.run import Run
from pgdk_bridge.study.plain_filter import plain_filter

# What each ablation patches, and its options.
ABLATIONS = {
    "noisy first reference": (patch.object(workspace, "first_reference", lambda region, noisy: noisy), {}),
    "no power in the search": (patch.object(rounds, "compressed", lambda reference: reference), {}),
    "no limit on the own weight": (patch.object(itepgd, "limit_own_weight", lambda *_: None), {}),
    "no giving back": (patch.object(filtering, "give_back", lambda *_: 0), {}),
    "no giving back to the reference": (patch.object(references, "give_back", lambda *_: 0), {}),
    "no class totals": (patch.object(filtering, "keep_totals", lambda *_: None), {}),
    "Gaussian bands": (patch.object(wiener, "_STEEPNESS", 1), {}),
    "no filter": (nullcontext(), {"temporal": False}),
    "1 round": (nullcontext(), {"rounds": 1}),
    "25 neighbours": (nullcontext(), {"neighbours": 25}),
    "100 neighbours": (nullcontext(), {"neighbours": 100}),
}


def rival(noisy):
    mean = ndimage.gaussian_filter(noisy.mean(-1), [1.27 * (n > 1) for n in noisy.shape[:3]])
    body = mean > 0.05 * np.percentile(mean, 99.5)
    image = noisy.copy()
    image[body] = plain_filter(noisy, body)
    return image


def scores(score, folder, kind, options):
    """The figures of the result, of the plain filter and of the input, and whether the report is red."""
    if kind == "console":
        result = pb.denoise(pb.load(folder / "console.nii.gz"), **options)
    else:
        result = pb.reconstruct(pb.load(folder / f"{kind}.npz"), psf=4, **options)
    images = result.image, rival(result.noisy), result.noisy
    is_red = any(finding.ok is False for finding in findings(Run(result)))
    return [list(score(folder, image, kind != "console").values()) for image in images], is_red


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("maker")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--dose", type=float, default=1)
    parser.add_argument("--slices", type=int, default=16)
    parser.add_argument("--kinds", nargs="+", default=["console", "slab", "plane"])
    parser.add_argument("--ablate", action="store_true", help="take out each step in turn")
    given = parser.parse_args()
    maker = runpy.run_path(given.maker)
    warnings.simplefilter("ignore", pb.InputWarning)
    folders = []
    for tracer in maker["TRACERS"]:
        for seed in given.seeds:
            folders.append(given.folder / f"{tracer}-{seed}-{given.dose:g}-{given.slices}")
            if not (folders[-1] / "truth.npz").exists():
                maker["make"](tracer, folders[-1], seed, 0, given.dose, given.slices)
    print("early, middle, late, all; texture, lesions, vessels; the plain filter's three; red reports")
    for kind in given.kinds:
        for name, (change, options) in ({"default": (nullcontext(), {})} | (ABLATIONS if given.ablate else {})).items():
            with change:
                figures, reds = zip(*(scores(maker["score"], folder, kind, options) for folder in folders), strict=True)
            ours, plain, noisy = np.mean(figures, 0)
            errors = np.round([*(ours - plain)[:3], (ours - plain)[:3].mean()], 1)
            kept = (np.round(100 * each[3:] / noisy[3:]) for each in (ours, plain))
            print(f"{kind}, dose {given.dose:g}, {name}:", errors, *kept, f"{sum(reds)} of {len(reds)}", flush=True)


if __name__ == "__main__":
    main()
