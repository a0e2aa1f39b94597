"""Does a small region keep its change, in 3D? And does a faint second mouse keep its blood peak?

python benchmarks/small_changes.py mouse two-mice two-mice-2d
python benchmarks/small_changes.py brain-4 brain-2 --anatomy FILE.npz

The anatomy holds `grey` and `white`, tissue probabilities from 0 to 255 in voxels of 1 mm, such as the MNI template's.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from inveon_accuracy import MOUSE_FRAMES, simulate
from scipy import ndimage

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon import phantoms
from pgdk_bridge.simulate.kinetics import Tissue, organ_curves
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import VOXEL_MM, parallel_lines, simulate_scan

FRAMES = pb.Frames.parse(MOUSE_FRAMES)
# The frames of each change, and its factor: doubled for ten minutes, and 40% less in the last half hour.
CHANGES = {"burst": (slice(27, 29), 2.0), "washout": (slice(27, 33), 0.6)}
STEADY_FROM = 21
FAINT = 1 / 20


class DirectPlanes(pb.Operator):
    """A scanner that sees each slice of a volume through the same 2D projector."""

    view_axis = 0

    def __init__(self, plane, grid):
        self.plane = plane
        self.grid = grid
        self.in_shape = grid.shape
        self.out_shape = (*plane.out_shape, grid.shape[2])

    def _forward(self, x):
        return self.plane(x.reshape(*self.plane.in_shape, -1))

    def _adjoint(self, y):
        return self.plane.adjoint(y.reshape(*self.plane.out_shape, -1))

    def _take(self, views):
        return DirectPlanes(self.plane.take_views(views), self.grid)


def direct_projector(grid):
    size, mm = grid.shape[0], grid.voxel_size[0]
    start, end = (points * mm / VOXEL_MM for points in parallel_lines(size))
    return DirectPlanes(pb.LineProjector(start, end, pb.Grid((size, size), mm)).for_many_frames(), grid)


def changed(curve, name):
    frames, factor = CHANGES[name]
    result = curve.copy()
    result[..., frames] *= factor
    return result


def shown_change(image, region, unchanged, name):
    """The percent of the true change that the region's mean shows, against its own steady frames."""
    frames, factor = CHANGES[name]
    steady = np.arange(len(FRAMES)) >= STEADY_FROM
    steady[frames] = False
    curve = image[region].mean(0)
    expected = unchanged[frames].sum() * curve[steady].sum() / unchanged[steady].sum()
    return 100 * (curve[frames].sum() / expected - 1) / (factor - 1)


def report_changes(title, result, regions, unchanged):
    for name, region in regions.items():
        ours, osem = (shown_change(image, region, unchanged[name], name) for image in (result.image, result.osem))
        print(f"{title}, {name} in {region.sum()} voxels: {ours:.0f}% shown, OSEM {osem:.0f}%, kept {ours / osem:.0%}")


def reconstruct(scan, arguments, **options):
    result = pb.reconstruct(scan, **options, **arguments.options)
    worst = result.agreement.places[0]
    print(
        f"  worst score of the self-check {worst.score:.2f} at {worst.voxel} in {worst.frames};",
        result.record["seconds"],
    )
    if arguments.keep:
        result.save(arguments.keep / arguments.part, overwrite=True)
    return result


def inveon_scan(phantom, folder, arguments):
    _, files = simulate(folder, "s", phantom, Physics(), arguments.counts, arguments.scanner, [])
    return pb.load(folder / "s.lst", frames=FRAMES, **files)


def run_mouse(folder, arguments):
    mouse = phantoms.mouse(FRAMES)
    radius = 3.3 if arguments.scanner == "small" else 1.7
    hosts = {"burst": ("body", (0, 2, 28)), "washout": ("liver", (3, 2, 1))}
    regions = tuple(phantoms.Solid(name, centre, (radius,) * 3) for name, (_, centre) in hosts.items())
    unchanged = {name: mouse.curves[host] for name, (host, _) in hosts.items()}
    curves = {name: changed(curve, name) for name, curve in unchanged.items()}
    phantom = replace(mouse, regions=mouse.regions + regions, curves=dict(mouse.curves) | curves)
    result = reconstruct(inveon_scan(phantom, folder, arguments), arguments, psf=1.5)
    shares = phantom.shares(result.grid)
    report_changes("Inveon mouse", result, {name: shares[name] > 0.6 for name in hosts}, unchanged)


def report_peak(title, result, blood, true_curve):
    peak = true_curve.argmax()
    ours, osem = (image[..., peak][blood.reshape(image.shape[:-1])].mean() for image in (result.image, result.osem))
    print(f"{title}: the faint mouse's blood peak is {ours / osem:.0%} of OSEM's")


def run_two_mice(_folder, arguments):
    """Side by side, from the neck to the kidneys, with 25 million counts in direct planes."""
    mouse = phantoms.mouse(FRAMES)

    def moved(prefix, x):
        return [
            replace(part, tissue=prefix + part.tissue, centre=(part.centre[0] + x, *part.centre[1:]))
            for part in mouse.regions
        ]

    faint = {f"faint {name}": FAINT * curve for name, curve in mouse.curves.items()}
    phantom = replace(mouse, regions=(*moved("", -13.5), *moved("faint ", 13.5)), curves=dict(mouse.curves) | faint)
    grid = pb.Grid((46, 46, 32), 1.2)
    projector = direct_projector(grid)
    trues = projector(pb.GaussianBlur(grid.shape, 1.5, 1.2)(phantom.image(grid))) * FRAMES.duration
    efficiency = 25e6 / trues.sum()
    counts = np.random.default_rng(arguments.seed).poisson(np.maximum(efficiency * trues, 0))
    result = reconstruct(pb.SinogramScan(projector, counts, FRAMES, factors=efficiency), arguments, psf=1.5)
    report_peak("Two mice", result, phantom.shares(result.grid)["faint blood pool"] > 0.7, mouse.curves["blood pool"])


def run_two_mice_2d(_folder, arguments):
    mouse = mouse_phantom()
    activity = np.roll(mouse.activity, -22, 0) + FAINT * np.roll(mouse.activity, 22, 0)
    blood = np.roll(mouse.tissues["blood pool"], 22, 0)
    result = reconstruct(simulate_scan(activity, FRAMES, counts=25e6, seed=arguments.seed), arguments, psf=1.5)
    report_peak("Two mice in 2D", result, blood, activity[blood].mean(0))


def ball(where, n_voxels, rng):
    """So many voxels around a point that lies deep in `where`."""
    depth = ndimage.uniform_filter(where.astype(float), 3, mode="constant")
    centre = rng.choice(np.argwhere(depth >= 0.9 * depth.max()))
    distance = np.linalg.norm(np.indices(where.shape).T - centre, axis=-1).T
    return distance <= np.sort(distance, axis=None)[n_voxels - 1]


def run_brain(_folder, arguments):
    mm = int(arguments.part[-1])
    first, stop = {2: (72, 104), 4: (32, 152)}[mm]  # a slab, to bound the time
    anatomy = np.load(arguments.anatomy)
    size = 224 // mm
    slabs = (
        np.pad(anatomy[name][:, 4:228, first:stop] / 255, ((14, 13), (0, 0), (0, 0))) for name in ("grey", "white")
    )
    grey, white = (slab.reshape(size, mm, size, mm, -1, mm).mean((1, 3, 5)) for slab in slabs)
    tissues = {
        "grey": Tissue(0.11, 0.25, 0.11, blood=0.04),
        "white": Tissue(0.05, 0.15, 0.045, blood=0.02),
        "lesion": Tissue(0.09, 0.06, 0.1, blood=0.06),
    }
    curves = organ_curves(FRAMES, tissues)
    activity = (grey[..., None] * curves["grey"] + white[..., None] * curves["white"]).astype(np.float32)
    rng = np.random.default_rng(arguments.seed)
    is_left = np.indices(grey.shape)[0] < size // 2 - 4
    is_right = np.indices(grey.shape)[0] > size // 2 + 4
    lesion = ball(white > 0.7, round(np.pi / 6 * (14 / mm) ** 3), rng)
    is_free = (grey > 0.6) & ~ndimage.binary_dilation(lesion, iterations=8)
    regions = {"burst": ball(is_free & is_left, 30, rng), "washout": ball(is_free & is_right, 30, rng)}
    activity[lesion] = curves["lesion"]
    unchanged = {name: activity[region].mean(0) for name, region in regions.items()}
    for name, region in regions.items():
        activity[region] = changed(activity[region], name)

    projector = direct_projector(pb.Grid(grey.shape, mm))
    trues = projector(pb.GaussianBlur(grey.shape, 4, mm)(activity)) * FRAMES.duration.astype(np.float32)
    efficiency = 1e7 * (stop - first) / trues.sum(dtype=float)  # ten million trues for each mm of the axis
    background = np.broadcast_to(0.2 * efficiency * trues.mean((0, 1, 2)), trues.shape)
    counts = rng.poisson(np.maximum(efficiency * trues, 0) + background)
    scan = pb.SinogramScan(projector, counts, FRAMES, factors=efficiency, background=background)
    result = reconstruct(scan, arguments, psf=4)
    report_changes(f"Brain at {mm} mm", result, regions, unchanged)
    ours, osem, true = (x[lesion][:, STEADY_FROM:].mean(0) for x in (result.image, result.osem, activity))
    print(f"  the 14 mm lesion reads {ours.sum() / true.sum():.0%} of the truth, OSEM {osem.sum() / true.sum():.0%}")


if __name__ == "__main__":
    runs = {"mouse": run_mouse, "two-mice": run_two_mice, "two-mice-2d": run_two_mice_2d}
    runs |= {"brain-2": run_brain, "brain-4": run_brain}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=list(runs))
    parser.add_argument("--anatomy", type=Path)
    parser.add_argument("--counts", type=float, default=1e7, help="prompts of the Inveon mouse")
    parser.add_argument("--scanner", choices=["small", "inveon"], default="small")
    parser.add_argument("--seed", type=int, default=0, help="of the brain and of the two mice")
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    without_steps = {"refine": False, "temporal": False, "follow_voxel_size": False}
    parser.add_argument("--plain", dest="options", action="store_const", const=without_steps, default={})
    given = parser.parse_args()
    warnings.simplefilter("always", pb.InputWarning)
    for part in given.parts:
        given.part = part
        with tempfile.TemporaryDirectory() as scratch:
            runs[part](Path(scratch), given)
