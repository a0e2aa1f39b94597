"""From simulation to parametric maps, as in Figures 9b and 10 of the itePGDK paper.

    python benchmarks/kinetics_maps.py [--seeds 2] [--picture docs/images/kinetics.png]

Prints the tables of docs/kinetics.md and draws its picture.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion
from scipy.signal import fftconvolve

import pgdk_bridge as pb
from pgdk_bridge.simulate.scan import BLUR_MM, simulate_archive
from pgdk_bridge.workflow.fit_data import decay_factors

SIZE, COUNTS = 64, 1.5e6
METHODS = {"osem": "OSEM", "pgdk": "PGDK", "itepgdk": "itePGDK"}
BINDING_FRAMES, FLOW_FRAMES = pb.Frames.parse("12x10,3x20,3x30,3x60,3x150,15x300"), pb.Frames.parse("90x2")
CARBON_11_S, FLUORINE_18_S, K2PRIME = 1223.4, 6586.2, 0.3
# R1 and BP
BINDING = {"cortex": (0.9, 0.3), "striatum": (1.1, 3.0), "thalamus": (1.1, 0.6), "cerebellum": (1.0, 0.0)}
# Flow, K1, k2, transit time and delay
FLOW = {
    "cortex": (0.9, 0.6, 0.15, 4.0, 1.5),
    "striatum": (1.1, 0.75, 0.15, 4.0, 1.5),
    "thalamus": (1.6, 1.05, 0.2, 3.0, 1.0),
    "cerebellum": (1.4, 0.9, 0.3, 3.5, 1.0),
}


def regions() -> dict[str, np.ndarray]:
    """A brain and a heart in one plane, about a rat's size. Later regions cover earlier ones."""
    x, y = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2

    def ellipse(centre_x: float, centre_y: float, half_x: float, half_y: float) -> np.ndarray:
        return ((np.abs(x) - centre_x) / half_x) ** 2 + ((y - centre_y) / half_y) ** 2 < 1

    shapes = {
        "body": ellipse(0, 0, 20, 30),
        "cortex": ellipse(0, 12, 14, 14),
        "striatum": ellipse(6.5, 17, 3.5, 4.5),
        "thalamus": ellipse(0, 7, 6, 3.5),
        "cerebellum": ellipse(0, -3, 10, 5),
        "myocardium": ellipse(0, -19, 7.5, 7.5),
        "ventricle": ellipse(0, -19, 5, 5),
    }
    labels = np.max([number * shape for number, shape in enumerate(shapes.values(), 1)], axis=0)
    return {name: labels == number for number, name in enumerate(shapes, 1)}


REGIONS = regions()
BRAIN = np.any([REGIONS[name] for name in FLOW], axis=0)
REFERENCE, VENTRICLE = (binary_erosion(REGIONS[name], iterations=2) for name in ("cerebellum", "ventricle"))


def blood(seconds: np.ndarray) -> np.ndarray:
    t = np.maximum(seconds - 5, 0)
    tail = (0.13 * np.exp(-t / 120) + 0.02 * np.exp(-t / 3000)) * (1 - np.exp(-t / 8))
    return (t / 6) ** 3 * np.exp(3 - t / 2) + tail


def frame_means(frames: pb.Frames, response: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
    """Blood, or its plain convolution with a response, in small steps and apart from the code that fits."""
    step = 0.02
    t = np.arange(0, frames.end[-1], step) + step / 2
    curve = blood(t) if response is None else fftconvolve(blood(t - step / 2), response(t))[: len(t)] * step / 60
    return np.add.reduceat(np.maximum(curve, 0), np.rint(frames.start / step).astype(int)) * step / frames.duration


def one_tissue(frames: pb.Frames, k1: float, k2: float) -> np.ndarray:
    return frame_means(frames, lambda t: k1 * np.exp(-k2 * t / 60))


def outside_brain(frames: pb.Frames) -> dict[str, np.ndarray]:
    body, muscle = one_tissue(frames, 0.08, 0.1), one_tissue(frames, 1.0, 0.9)
    return {"body": body, "myocardium": muscle, "ventricle": frame_means(frames)}


def binding_curves() -> dict[str, np.ndarray]:
    rates = {name: (0.5 * r1, r1 * K2PRIME / (1 + bp)) for name, (r1, bp) in BINDING.items()}
    return outside_brain(BINDING_FRAMES) | {name: one_tissue(BINDING_FRAMES, *pair) for name, pair in rates.items()}


def flow_curves() -> dict[str, np.ndarray]:
    def curve(flow: float, k1: float, k2: float, transit: float, delay: float) -> np.ndarray:
        return frame_means(
            FLOW_FRAMES,
            lambda t: (t >= delay) * np.where(t < delay + transit, flow, k1 * np.exp(-k2 * (t - delay - transit) / 60)),
        )

    return outside_brain(FLOW_FRAMES) | {name: curve(*values) for name, values in FLOW.items()}


def painted(values: dict[str, object]) -> np.ndarray:
    return sum(np.multiply.outer(REGIONS[name], value) for name, value in values.items())


def reconstructions(activity: np.ndarray, frames: pb.Frames, half_life: float, seed: int) -> dict[str, np.ndarray]:
    remaining = 1 / decay_factors(frames, half_life)
    arrays = simulate_archive(activity * remaining, frames, counts=COUNTS, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "scan.npz", **arrays, frame_factors=remaining)
        scan = pb.load(Path(folder) / "scan.npz")
    return {label: pb.reconstruct(scan, method=name, psf=BLUR_MM).image[:, :, 0] for name, label in METHODS.items()}


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def fit_binding(image: np.ndarray) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    fit = pb.fit_srtm2(image[BRAIN], image[REFERENCE].mean(axis=0), BINDING_FRAMES)
    truth = painted({name: bp for name, (_, bp) in BINDING.items()})[BRAIN]
    scores = {
        "Fit SE, % of reference peak": 100 * np.mean(fit.fit_se) / binding_curves()["cerebellum"].max(),
        "BP, RMS error": rms(fit.bp - truth),
        "Striatum BP": np.mean(fit.bp[REGIONS["striatum"][BRAIN]]),
        "Cortex BP": np.mean(fit.bp[REGIONS["cortex"][BRAIN]]),
        "k2'": fit.k2prime,
        "Flagged, %": 100 * np.mean(fit.flags > 0),
    }
    return scores, fit.bp, fit.fit_se


def fit_flow(image: np.ndarray) -> tuple[dict[str, float], np.ndarray, np.ndarray]:
    ventricle, true_peak = image[VENTRICLE].mean(axis=0), frame_means(FLOW_FRAMES).max()
    fit = pb.fit_aath(image[BRAIN], FLOW_FRAMES, ventricle, FLOW_FRAMES)
    whole = pb.fit_aath(image[BRAIN].mean(axis=0), FLOW_FRAMES, ventricle, FLOW_FRAMES)
    held = {"delay_range": (whole.delay,) * 2, "transit_range": (whole.transit_time,) * 2}
    steadier = pb.fit_aath(image[BRAIN], FLOW_FRAMES, ventricle, FLOW_FRAMES, **held)
    flow, k1 = painted({name: values[:2] for name, values in FLOW.items()})[BRAIN].T
    scores = {
        "Input peak, % of true": 100 * ventricle.max() / true_peak,
        "Fit SE, % of input peak": 100 * np.mean(fit.fit_se) / true_peak,
        "Flow, RMS error": rms(fit.flow - flow),
        "Flow, median % of true": 100 * np.median(fit.flow / flow),
        "K1, RMS error": rms(fit.k1 - k1),
        "Flagged, %": 100 * np.mean(fit.flags > 0),
        "Flow with timing held, RMS error": rms(steadier.flow - flow),
    }
    return scores, fit.flow, fit.fit_se


def print_table(title: str, runs: list[dict[str, tuple]]) -> None:
    columns = list(runs[0]["OSEM"][0])
    print(f"\n| {title} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for method in runs[0]:
        means = [np.mean([run[method][0][column] for run in runs]) for column in columns]
        cells = [f"{mean:.{1 if '%' in column else 2}f}" for column, mean in zip(columns, means, strict=True)]
        print(f"| {method} | {' | '.join(cells)} |")


def draw(path: Path, binding: dict[str, tuple], flow: dict[str, tuple], images: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.7, 1])
    rows = [("BP", binding, 1, 3.5), ("Fit SE", binding, 2, None), ("Flow", flow, 1, 2.5), ("Fit SE", flow, 2, None)]
    grid, box = left.subplots(4, len(binding)), np.ix_(BRAIN.any(axis=1), BRAIN.any(axis=0))
    for row, (label, fits, part, top) in zip(grid, rows, strict=True):
        style = {"vmin": 0, "vmax": top or np.percentile(fits["OSEM"][part], 95), "cmap": "viridis" if top else "magma"}
        for axes, fit in zip(row, fits.values(), strict=True):
            plane = np.full(BRAIN.shape, np.nan)
            plane[BRAIN] = fit[part]
            shown = axes.imshow(plane[box].T, origin="lower", interpolation="nearest", **style)
            axes.set(xticks=[], yticks=[], frame_on=False)
        row[0].set_ylabel(label)
        left.colorbar(shown, ax=row, aspect=10)
    for axes, method in zip(grid[0], binding, strict=True):
        axes.set_title(method, fontsize=11)
    axes, early = right.subplots(), FLOW_FRAMES.mid < 30
    for (method, image), line in zip(images.items(), ("k--", "o-", "s-", "^-"), strict=True):
        axes.plot(FLOW_FRAMES.mid[early], image[VENTRICLE].mean(axis=0)[early], line, ms=4, label=method)
    axes.set(title="Input from the left ventricle", xlabel="Time (s)", ylabel="Activity")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--picture", type=Path, default=Path(__file__).parents[1] / "docs/images/kinetics.png")
    arguments = parser.parse_args()
    slow, fast, binding, flow = painted(binding_curves()), painted(flow_curves()), [], []
    for seed in range(arguments.seeds):
        images = {"True activity": slow} | reconstructions(slow, BINDING_FRAMES, CARBON_11_S, seed)
        binding.append({method: fit_binding(image) for method, image in images.items()})
        images = {"True activity": fast} | reconstructions(fast, FLOW_FRAMES, FLUORINE_18_S, seed)
        flow.append({method: fit_flow(image) for method, image in images.items()})
        if seed == 0:
            draw(arguments.picture, binding[0], flow[0], images)
    print_table("SRTM2", binding)
    print_table("AATH", flow)


if __name__ == "__main__":
    main()
