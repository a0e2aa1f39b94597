"""The error bars of `pgdk fit`, against the spread over independent scans.

    python benchmarks/fit_spread.py [--scans 30] [--only bp|ki]

The phantom is that of kinetics_maps.py. With N scans, each ratio is uncertain by 1 / sqrt(N - 1).
"""

import argparse
import tempfile
from pathlib import Path

import kinetics_maps as rat
import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.core.errors import muted_warnings
from pgdk_bridge.fitting.options import FitSource
from pgdk_bridge.fitting.outcome import FitOutcome
from pgdk_bridge.fitting.run import run_fit
from pgdk_bridge.io.image import write_volume
from pgdk_bridge.kinetics.registry import kinetic_models
from pgdk_bridge.simulate.scan import BLUR_MM, simulate_scan

COUNTS = 1.5e6
# K1, k2 and k3 of FDG
FDG = {
    "cortex": (0.15, 0.3, 0.06),
    "striatum": (0.18, 0.3, 0.1),
    "thalamus": (0.2, 0.3, 0.08),
    "cerebellum": (0.18, 0.4, 0.04),
}


def fdg_curves() -> dict[str, np.ndarray]:
    def curve(k1: float, k2: float, k3: float) -> np.ndarray:
        return rat.frame_means(rat.BINDING_FRAMES, lambda t: k1 * (k3 + k2 * np.exp(-(k2 + k3) * t / 60)) / (k2 + k3))

    return rat.outside_brain(rat.BINDING_FRAMES) | {name: curve(*rates) for name, rates in FDG.items()}


def fit_one_scan(parameter: str, activity: np.ndarray, seed: int, replicates: int) -> FitOutcome:
    scan = simulate_scan(activity, rat.BINDING_FRAMES, counts=COUNTS, seed=seed)
    result = pb.reconstruct(scan, psf=BLUR_MM, replicates=replicates or None, hold_out=0)
    labels = sum(label * rat.REGIONS[name] for label, name in enumerate(FDG, 1))
    is_binding = parameter == "bp"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        result.save(folder / "result")
        write_volume(folder / "atlas.nii", labels[..., None].astype(np.int16), result.grid.affine)
        input_mask = rat.REFERENCE if is_binding else rat.VENTRICLE
        write_volume(folder / "input.nii", input_mask[..., None], result.grid.affine)
        return run_fit(
            kinetic_models()["srtm2" if is_binding else "patlak"],
            FitSource(path=folder / "result", atlas=folder / "atlas.nii", decay_corrected=True),
            folder / "fit",
            input_name=str(folder / "input.nii"),
            options={} if is_binding else {"t_star": 1200},
        )


def compare(parameter: str, n_scans: int) -> None:
    """The first scan has as many replicates as there are scans."""
    activity = rat.painted(rat.binding_curves() if parameter == "bp" else fdg_curves())
    fits = [fit_one_scan(parameter, activity, seed, n_scans if seed == 0 else 0) for seed in range(n_scans)]
    first = fits[0]
    region_spread = np.std([each.fit.region_maps[parameter] for each in fits], axis=0, ddof=1)
    voxel_spread = np.std([each.fit.voxel_maps[parameter] for each in fits], axis=0, ddof=1)
    estimates = {
        f"{parameter}_sd": (first.uncertainty.region_sd[parameter], first.uncertainty.voxel_sd[parameter]),
        f"{parameter}_se": (first.fit.region_maps[f"{parameter}_se"], first.fit.voxel_maps[f"{parameter}_se"]),
    }
    for title, (of_regions, of_voxels) in estimates.items():
        ratios = [*(of_regions / region_spread), np.nanmedian(of_voxels / voxel_spread)]
        print(f"| `{title}` | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scans", type=int, default=30)
    parser.add_argument("--only", choices=["bp", "ki"])
    arguments = parser.parse_args()
    print(f"| Share of the true spread | {' | '.join(name.title() for name in FDG)} | Median voxel |")
    print("| --- " * (len(FDG) + 2) + "|")
    with muted_warnings():
        for parameter in [arguments.only] if arguments.only else ["bp", "ki"]:
            compare(parameter, arguments.scans)


if __name__ == "__main__":
    main()
