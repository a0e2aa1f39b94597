"""The spread of one scan's replicates, divided by the spread over independent scans. 1 is right.

python benchmarks/replicates.py [--runs 24] [--plane FOLDER [--counts 2e7] [--voxel-size 2]]

Without --plane, the scan is 3D list mode of a small phantom that is made here. FOLDER holds an FDG phantom of your own:
scan.npz, a scan archive with so many counts that its noise does not matter, and truth.npz, with `activity` of shape
(x, y, frames) and the masks `head`, `lesion` and `vessel`.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.simulate.kinetics import Tissue, organ_curves

PSF_MM = 4
T_STAR_S = 900
TISSUES = {
    "large region": Tissue(0.1, 0.3, blood=0.03),
    "striatum": Tissue(0.11, 0.33, 0.3, 0.12, blood=0.03),
    "lesion": Tissue(0.09, 0.15, 0.06, blood=0.05),
}


@dataclass
class Case:
    """`scan(seed)` is an independent scan. `regions` are masks, with "lesion" and "large region" among them."""

    scan: Callable
    frames: pb.Frames
    blood: np.ndarray
    body: np.ndarray
    regions: dict


def list_mode_case(counts=1e5):
    grid = pb.Grid((16, 16, 8), 4.0)
    frames = pb.Frames.parse("3x60,2x360,4x675")
    x, y, z = np.moveaxis(np.moveaxis(np.indices(grid.shape), 0, -1) * 4.0 + grid.origin, -1, 0)
    body = (x / 28) ** 2 + (y / 24) ** 2 + (z / 18) ** 2 < 1
    regions = {
        "striatum": (x + 10) ** 2 + (y - 4) ** 2 + z**2 < 9**2,
        "lesion": (x - 12) ** 2 + (y + 4) ** 2 + z**2 < 7**2,
    }
    regions["large region"] = body & ~regions["striatum"] & ~regions["lesion"]
    curves = organ_curves(frames, TISSUES | {"blood": Tissue(0, 1, blood=1)})
    activity = sum(mask[..., None] * curves[name] for name, mask in regions.items())

    start, end = lines_of_a_cylinder()
    projector = pb.LineProjector(start, end, grid)
    trues = np.maximum(projector(pb.GaussianBlur(grid.shape, PSF_MM, 4.0)(activity)), 0) * frames.duration
    efficiency = counts / 1.2 / trues.sum()
    randoms = 0.2 * efficiency * trues.mean(0)
    sensitivity = projector.adjoint(np.full(len(start), efficiency, np.float32))

    def scan(seed):
        prompts = np.random.default_rng(seed).poisson(efficiency * trues + randoms)
        line, frame = np.divmod(np.repeat(np.arange(prompts.size), prompts.ravel()), len(frames))
        events = pb.LineProjector(start[line], end[line], grid)
        factors = np.full(len(line), efficiency)
        return pb.ListModeScan(
            events, frames.mid[frame], frames, sensitivity=sensitivity, factors=factors, background=randoms[frame]
        )

    return Case(scan, frames, curves["blood"], body, regions)


def lines_of_a_cylinder(radius=60):
    """Views, radial positions and all pairs of 10 rings, as the ends of lines in mm."""
    rings = (np.arange(10) - 4.5) * 4
    axes = np.arange(32) * np.pi / 32, (np.arange(22) - 10.5) * 3, rings, rings
    angle, offset, first_z, second_z = (values.ravel() for values in np.meshgrid(*axes, indexing="ij"))
    middle = offset * np.exp(1j * angle)
    half_chord = np.sqrt(radius**2 - offset**2) * 1j * np.exp(1j * angle)
    ends = (middle - half_chord, first_z), (middle + half_chord, second_z)
    return [np.stack([xy.real, xy.imag, z], -1) for xy, z in ends]


def plane_case(folder, counts, voxel_size):
    arrays = dict(np.load(folder / "scan.npz"))
    truth = np.load(folder / "truth.npz")
    scale = counts / (arrays["counts"].sum() - arrays["background"].sum())
    expected = scale * arrays["counts"]
    arrays |= {"factors": scale * arrays["factors"], "background": scale * arrays["background"]}
    measured = scan_from_arrays(arrays, voxel_size=(voxel_size, voxel_size, arrays["voxel_size"][2]))
    side = measured.image_shape[0]

    def on_grid(mask):
        return mask.reshape(side, len(mask) // side, side, -1).mean((1, 3))[..., None] > 0.5

    def scan(seed):
        measured.counts = np.random.default_rng(seed).poisson(expected)
        return measured

    body = on_grid(truth["head"])
    regions = {"lesion": on_grid(truth["lesion"]), "large region": body & (np.indices(body.shape)[1] > side / 2)}
    return Case(scan, measured.frames, truth["activity"][truth["vessel"]].mean(0), body, regions)


def variances(images, case):
    """For each quantity, its variance over `images`: in each frame, or of a fitted parameter."""
    images = np.asarray(images, float)
    curves = {name: images[:, mask].mean(1) for name, mask in case.regions.items()}
    found = {
        "voxels": images[:, case.body].var(0, ddof=1).mean(0),
        "voxels of the lesion": images[:, case.regions["lesion"]].var(0, ddof=1).mean(0),
    }
    for name in ("lesion", "large region"):
        found[f"mean of the {name}"] = curves[name].var(0, ddof=1)
    for name in ("lesion", "large region"):
        ki = pb.fit_patlak(curves[name], case.frames, case.blood, case.frames, t_star=T_STAR_S).ki
        found[f"Ki of the {name}"] = np.var(ki, ddof=1)
    if "striatum" in curves:
        pairs = zip(curves["striatum"], curves["large region"], strict=True)
        bp = [pb.fit_srtm2(target, reference, case.frames, k2prime=0.3).bp for target, reference in pairs]
        found["BP of the striatum"] = np.var(bp, ddof=1)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=24, help="replicates, and as many independent scans")
    parser.add_argument("--plane", type=Path)
    parser.add_argument("--counts", type=float, default=2e7)
    parser.add_argument("--voxel-size", type=float, default=2)
    given = parser.parse_args()
    case = list_mode_case() if given.plane is None else plane_case(given.plane, given.counts, given.voxel_size)

    start = time.process_time()
    replicates = pb.reconstruct(case.scan(0), psf=PSF_MM, replicates=given.runs, hold_out=0).replicates
    scans = [pb.reconstruct(case.scan(seed), psf=PSF_MM).image for seed in range(1, given.runs + 1)]
    of_replicates = variances(replicates, case)
    for name, true_variance in variances(scans, case).items():
        ratios = np.sqrt(np.atleast_1d(of_replicates[name] / true_variance))
        by_frame = f" (frames: {ratios.min():.2f} to {ratios.max():.2f})" if len(ratios) > 1 else ""
        print(f"{name:28}{np.exp(np.log(ratios).mean()):.2f}{by_frame}")
    print(f"Chance alone moves a single ratio by about {1 / np.sqrt(given.runs - 1):.0%}. Frames: geometric mean.")
    print(f"Lesion: {case.regions['lesion'].sum()} voxels. Processor time: {time.process_time() - start:.0f} s.")


if __name__ == "__main__":
    main()
