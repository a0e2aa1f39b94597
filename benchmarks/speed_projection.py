"""Reconstruction and projection, against plain loops over the provider."""

import os
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from timing import seconds, show

import pgdk_bridge as pb
from pgdk_bridge.core.threads import limited_threads
from pgdk_bridge.operators.providers.c_library import CLibrary
from pgdk_bridge.recon.em import spread_order
from pgdk_bridge.recon.execution.engine import Engine
from pgdk_bridge.recon.forward_model import ForwardModel
from pgdk_bridge.scanners.cylindrical.geometry import Layout
from pgdk_bridge.scanners.cylindrical.projector import BlockProjector
from pgdk_bridge.scanners.inveon.geometry import usual_grid
from pgdk_bridge.scanners.inveon.packets import PacketStream
from pgdk_bridge.simulate.inveon.phantoms import mouse
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import VOXEL_MM, simulate_archive

SCANNER = SCANNERS["inveon"]
SUBSETS = 16


def planes():
    """OSEM of the paper's 2D scan, 10 subsets x 30 iterations. Our time includes collecting the weights."""
    phantom, grid = mouse_phantom(), pb.Grid((128, 128, 1), VOXEL_MM)
    arrays, frames, images = simulate_archive(phantom.activity, phantom.frames, counts=300e6), phantom.frames, {}
    start, end, counts = arrays["lor_start"], arrays["lor_end"], arrays["counts"].astype(np.float32)

    def ours():
        scan = pb.SinogramScan(pb.LineProjector(start, end, grid), counts, frames)
        images["ours"] = pb.reconstruct(scan, method="osem", subsets=10, iterations=30).image

    def frame_by_frame():
        parts = [(pb.LineProjector(start[i::10], end[i::10], grid), counts[i::10]) for i in spread_order(10)]
        sensitivities = [P.adjoint(np.ones(P.out_shape, np.float32)) + 1e-9 for P, _ in parts]
        images["plain"] = np.ones((*grid.shape, len(frames)), np.float32)
        for d in range(len(frames)):
            x = np.ones(grid.shape, np.float32)
            for (P, y), sensitivity in list(zip(parts, sensitivities, strict=True)) * 30:
                x = np.maximum(x * P.adjoint(y[..., d] / (P(x) + 1e-9)) / sensitivity, 1e-12)
            images["plain"][..., d] = x / frames.duration[d]

    show("2D OSEM of 33 frames", seconds(ours), frame_by_frame=seconds(frame_by_frame, 1))
    apart = np.linalg.norm(images["ours"] - images["plain"]) / np.linalg.norm(images["plain"])
    print(f"  the images differ by {apart:.1e}")


def there_and_back(projectors):
    image = np.ones(projectors[0].in_shape, np.float32)
    return seconds(lambda: [projector.adjoint(projector(image)) for projector in projectors], 2)


def volumes():
    """Six frames of a mouse on the Inveon, each with 750,000 events: the mean frame of 25 million in 33."""
    with tempfile.TemporaryDirectory() as name, patch.dict(os.environ, PGDK_CACHE=name):
        phantom = mouse(pb.Frames(600 + 60 * np.arange(6), [60] * 6))
        StudyWriter(MonteCarloScan(phantom, SCANNER, Physics(), 4.5e6, seed=0), Path(name), "mouse").write([".lst"])
        scan = pb.load(Path(name) / "mouse.lst", frames=phantom.frames)
        list_mode(scan, Path(name) / "mouse.lst")
        sinogram(scan.grid)


def list_mode(scan, path):
    """One iteration of KEM, with all that it takes, against only the projections of a plain loop."""
    K = pb.reconstruct(scan, subsets=SUBSETS, iterations=1, rounds=1).kernel
    crystals = np.concatenate([np.stack([c.first, c.second])[:, c.prompt] for c in PacketStream(path)], 1)
    ring, position = np.divmod(crystals[:, : crystals.shape[1] // len(scan.frames)], SCANNER.per_ring)
    start, end = np.dstack([SCANNER.positions[position], SCANNER.ring_z[ring]])
    plain = [pb.LineProjector(start[i::SUBSETS], end[i::SUBSETS], usual_grid(SCANNER, 128)) for i in range(SUBSETS)]
    engine, model = Engine(SUBSETS), ForwardModel(scan, kernel=K)
    ours = seconds(lambda: engine.images("", model, 6 * SUBSETS), 1) / 6
    show(
        f"3D list-mode KEM on {scan.image_shape}, one iteration",
        ours,
        unsorted=there_and_back(plain) * len(scan.frames),
    )
    if scan.provider == CLibrary.name:
        print(f"  {share_in_library(lambda: engine.images('', model, 6 * SUBSETS)):.0%} of it inside libparallelproj")


def share_in_library(work):
    """On one thread, so that times add up."""
    inside, project = [], CLibrary._project

    def timed(*arguments):
        start = time.perf_counter()
        project(*arguments)
        inside.append(time.perf_counter() - start)

    with patch.object(CLibrary, "_project", timed), limited_threads(1):
        whole = seconds(work, 1)
    return sum(inside) / whole


def sinogram(grid):
    layout = Layout(scanner=SCANNER, n_radial=128, span=3, ring_difference=79)
    ours = BlockProjector(layout, grid).subset(0, SUBSETS)[0]
    planes, lines = np.tile(np.arange(layout.n_planes), len(ours.lines)), ours.lines.repeat(layout.n_planes)
    plain = there_and_back([pb.LineProjector(*layout.end_points(planes, lines), grid)])
    show(
        f"A subset of a span-3 sinogram, {len(lines)} bins, there and back", there_and_back([ours]), line_by_line=plain
    )
