"""Projection on the Inveon's geometry, against plain loops over the provider.

    python benchmarks/inveon_projection.py

Times are seconds of CPU, summed over threads, which other work on the machine hardly changes.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.io.inveon.geometry import usual_grid
from pgdk_bridge.io.inveon.packets import PacketStream
from pgdk_bridge.operators.block_projector import BlockProjector
from pgdk_bridge.operators.block_scanner import Layout
from pgdk_bridge.simulate.inveon_phantoms import mouse
from pgdk_bridge.simulate.inveon_scan import SCANNERS, Acquisition, Physics
from pgdk_bridge.simulate.inveon_study import StudyWriter

SCANNER = SCANNERS["inveon"]
SUBSETS = 16


def cpu_seconds(projectors):
    """Forward and back through each, the best of two."""
    image, seconds = np.ones(projectors[0].in_shape, np.float32), []
    for _ in range(2):
        start = time.process_time()
        for projector in projectors:
            projector.adjoint(projector(image))
        seconds.append(time.process_time() - start)
    return min(seconds)


def list_mode(folder):
    phantom = mouse(pb.Frames([600], [60]))
    StudyWriter(Acquisition(phantom, SCANNER, Physics(), 1e6, seed=0), folder, "mouse").write([".lst"])
    scan = pb.load(folder / "mouse.lst", frames=phantom.frames)
    (events,) = scan.events(0)
    ours = [events.take(np.arange(i, len(events.counts), SUBSETS)).projector for i in range(SUBSETS)]
    crystals = np.concatenate(
        [np.stack([c.first, c.second])[:, c.prompt] for c in PacketStream(folder / "mouse.lst")], 1
    )
    ring, position = np.divmod(crystals, SCANNER.per_ring)
    start, end = np.dstack([SCANNER.positions[position], SCANNER.ring_z[ring]])
    plain = [pb.LineProjector(start[i::SUBSETS], end[i::SUBSETS], usual_grid(SCANNER, 128)) for i in range(SUBSETS)]
    slow, fast = cpu_seconds(plain), cpu_seconds(ours)
    print(f"list mode, {len(start)} prompts in {SUBSETS} subsets, by {scan.provider}")
    print(f"  as recorded, on the whole grid: {slow:.2f} s")
    print(f"  sorted, merged and cropped to {scan.image_shape}: {fast:.2f} s, {slow / fast:.1f} times faster")
    return scan.grid


def sinogram(grid):
    layout = Layout(scanner=SCANNER, n_radial=128, span=3, ring_difference=79)
    ours = BlockProjector(layout, grid).subset(0, SUBSETS)[0]
    planes, lines = np.tile(np.arange(layout.n_planes), len(ours.lines)), ours.lines.repeat(layout.n_planes)
    slow, fast = cpu_seconds([pb.LineProjector(*layout.end_points(planes, lines), grid)]), cpu_seconds([ours])
    print(f"one subset of a span-3 sinogram, {len(lines)} bins, on {grid.shape}")
    print(f"  line by line, in the best order: {slow:.2f} s")
    print(f"  with the weights shared between planes: {fast:.2f} s, {slow / fast:.1f} times faster")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(--norm|--dead-time)")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PGDK_CACHE"] = scratch
        sinogram(list_mode(Path(scratch)))
