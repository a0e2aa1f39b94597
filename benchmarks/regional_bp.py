"""How far noise moves the striatum's BP from that of the same console's image without noise.

    python benchmarks/regional_bp.py [--draws 4]

Prints the table of docs/kinetics.md. Each cell is the mean over the draws, in percent, of whichever is further off:
SRTM2 or MRTM2, with the atlas or with masks alone.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np

import pgdk_bridge as pb

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from console_brain import LABELS, NO_NOISE, TRACERS, console_image, striatal_bp

COUNTS = (3e7, 1e7, 3e6, 1e6)
FITS = list(product(("srtm2", "mrtm2"), (True, False)))


def all_fits(image, folder: str, **options) -> np.ndarray:
    return np.array([striatal_bp(image, model, folder, has_atlas=atlas, **options) for model, atlas in FITS])


def worst(percent: np.ndarray) -> str:
    return f"{percent.flat[np.abs(percent).argmax()]:+.0f}"


def main(draws: int, folder: str) -> None:
    print(
        "| Tracer | Counts | Voxel noise | Region's TAC | Worst draw | Map's mean | Map's median | Mean, `--no-debias` "
        "| Denoised, TAC |"
    )
    print("| --- " * 9 + "|")
    for tracer in TRACERS:
        clean = console_image(tracer, NO_NOISE)
        expected = all_fits(clean, folder)
        cortex = clean.data[LABELS == 1, -1]
        for counts in COUNTS:
            images = [console_image(tracer, counts, seed) for seed in range(draws)]
            noise = np.std([image.data[LABELS == 1, -1] - cortex for image in images]) / cortex.mean()
            denoised = [replace(image, data=pb.denoise(image).image) for image in images]
            default, plain, after = (
                100 * (np.array([all_fits(image, folder, **options) for image in series]) / expected - 1)
                for series, options in ((images, {}), (images, {"debias": False}), (denoised, {}))
            )
            curve, mean, median = default.mean(0).T
            cells = map(worst, (curve, default[..., 0], mean, median, plain.mean(0)[:, 1], after.mean(0)[:, 0]))
            print(f"| {tracer} | {counts / 1e6:g}M | {noise:.0%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=4)
    with tempfile.TemporaryDirectory() as temporary, patch("matplotlib.figure.Figure.savefig"):
        main(parser.parse_args().draws, temporary)
