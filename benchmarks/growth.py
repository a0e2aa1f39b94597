"""Time and memory at ten times the usual load, each size in a process of its own.

    python benchmarks/growth.py [voxels] [frames] [events]

Without a name it runs all three; `voxels` alone is the kernel builder. A number after one name runs only that size.
It needs 6 GB of memory, and 9 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from timing import noisy_body, peak_gb, seconds

import pgdk_bridge as pb
from pgdk_bridge.scanners.inveon import write
from pgdk_bridge.scanners.inveon.packets import TICKS_PER_SECOND, PacketStream
from pgdk_bridge.simulate.inveon.phantoms import mouse
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.physics import Physics
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import simulate_scan

BUDGET, COARSE = "4GB", (1.55, 1.55, 1.592)


def voxels(thousands):
    """The itePGDK build, 39 frames."""
    half_axes = np.multiply((22, 20, 72), (thousands / 133) ** (1 / 3))
    _, frames = noisy_body(tuple(int(2 * half + 16) for half in half_axes), half_axes=half_axes)
    pb.itepgd_kernel(frames[20:36, 20:36, 70:86], rounds=3)  # compiles
    return seconds(lambda: pb.itepgd_kernel(frames), 1)


def frames(n):
    """The whole 2D job, 750,000 counts in each frame."""
    activity = mouse_phantom().activity[..., np.linspace(2, 32, n).astype(int)]
    scan = simulate_scan(activity / activity.sum((0, 1)), pb.Frames.parse(f"{n}x10"), counts=75e4 * n)
    return seconds(lambda: pb.reconstruct(scan, psf=1.5, memory=BUDGET), 2)


def events(millions):
    """From Inveon list mode to one iteration of 3D OSEM on voxels of 1.6 mm, in 33 frames and under a budget."""
    with tempfile.TemporaryDirectory() as name:
        os.environ["PGDK_CACHE"], path = name, Path(name) / "mouse.lst"
        write_events(path, millions)
        pb.load(path, frames="1x1", voxel_size=COARSE)  # compiles, and keeps the sensitivity
        options = {"method": "osem", "subsets": 16, "iterations": 1, "memory": BUDGET}
        return seconds(lambda: pb.reconstruct(pb.load(path, frames="33x10", voxel_size=COARSE), **options), 1)


def write_events(path, millions):
    """Two million traced events, used again and again, each time turned about the axis and shifted along it."""
    scanner, rng = SCANNERS["inveon"], np.random.default_rng(0)
    traced = MonteCarloScan(mouse(pb.Frames([600], [60])), scanner, Physics(), 2e6, seed=0)
    StudyWriter(traced, path.parent, path.stem).write([".lst"])
    crystals = np.concatenate([np.stack([c.first, c.second])[:, c.prompt] for c in PacketStream(path)], 1)
    ticks = np.linspace(0, 330 * TICKS_PER_SECOND, 1001).astype(int)
    with path.open("wb") as file:
        for tick in ticks[:-1]:
            ring, position = np.divmod(
                crystals[:, rng.integers(crystals.shape[1], size=millions * 1000)], scanner.per_ring
            )
            ring = np.clip(ring + rng.integers(-2, 3, ring.shape[1]), 0, len(scanner.ring_z) - 1)
            moved = (
                ring * scanner.per_ring
                + (position + rng.integers(scanner.per_ring, size=ring.shape[1])) % scanner.per_ring
            )
            file.write(write.packet_bytes(write.time_packets(np.array([tick]))))
            file.write(write.packet_bytes(write.coincidence_packets(*moved, np.ones(moved.shape[1], bool))))
        file.write(write.packet_bytes(write.time_packets(ticks[-1:])))


SIZES = {voxels: ("thousand voxels", 133, 1330), frames: ("frames", 9, 33, 90), events: ("million events", 25, 250)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.InputWarning)
    for part, (unit, *sizes) in SIZES.items():
        if sys.argv[1:2] == [part.__name__] and sys.argv[-1].isdecimal():
            taken = part(size := int(sys.argv[-1]))
            print(f"  {size} {unit}: {taken:.1f} s, {taken / size:.3g} s each; peak memory {peak_gb():.1f} GB")
        elif part.__name__ in (sys.argv[1:] or [part.__name__]):
            print(part.__doc__, flush=True)
            for size in sizes:
                subprocess.run([sys.executable, __file__, part.__name__, str(size)], check=True)
