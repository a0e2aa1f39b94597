"""The simulator's scatter fractions with NEMA NU 4's mouse and rat phantoms in the Inveon, and its speed.

python benchmarks/scatter_fractions.py [--decays 1e7]
"""

import argparse
import time

import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.monte_carlo.phantom import MU_WATER, Solid, SolidPhantom
from pgdk_bridge.simulate.monte_carlo.photons import FIRST, ORDER, SECOND, Tracer
from pgdk_bridge.simulate.monte_carlo.physics import Physics

# Radius and length of the cylinder, and how far below its axis the line source lies, in mm.
PHANTOMS = {"mouse": (12.5, 70, 10), "rat": (25, 150, 17.5)}
MU_POLYETHYLENE = MU_WATER * 0.96 * (8 / 14.027) / (10 / 18.015)  # by its electrons per cm^3
PUBLISHED = {("mouse", 650): 5.7, ("rat", 650): 14.6, ("mouse", 750): 7.9, ("rat", 750): 20.6}
SCANNER = SCANNERS["inveon"]


def nema_phantom(radius, length, offset):
    body = Solid("plastic", (0, 0, 0), (radius, radius, length / 2), is_cylinder=True)
    line = Solid("source", (0, offset, 0), (1, 1, length / 2 - 5), is_cylinder=True)
    return SolidPhantom(
        (body, line), pb.Frames.parse("1"), {"plastic": np.zeros(1), "source": np.ones(1)}, MU_POLYETHYLENE
    )


def distance_from(pairs, point):
    """The distance of each LOR from a point, seen along the axis."""
    a, b = (SCANNER.positions[pairs[:, end] % SCANNER.per_ring] - point for end in (FIRST, SECOND))
    return np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / np.linalg.norm(a - b, axis=1)


def nema_fraction(pairs, radius, offset):
    """As a measurement finds it: all that lies over 7 mm from the source, and the level there continued inwards.

    Lines that pass over 8 mm outside the phantom are left out.
    """
    pairs = pairs[distance_from(pairs, (0, 0)) < radius + 8]
    distance = distance_from(pairs, (0, offset))
    per_mm_at_edge = (np.abs(distance - 7) < 0.5).sum()
    return ((distance > 7).sum() + 7 * per_mm_at_edge) / len(pairs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--decays", type=float, default=1e7)
    decays = int(parser.parse_args().decays)
    for (name, upper), published in PUBLISHED.items():
        radius, length, offset = PHANTOMS[name]
        tracer = Tracer(nema_phantom(radius, length, offset), SCANNER, Physics(energy_window=(350, upper)))
        rng = np.random.default_rng(0)
        tracer.pairs(1, 1, rng)  # compiles
        start = time.process_time()
        pairs = tracer.pairs(1, decays, rng)
        rate = decays / (time.process_time() - start)
        print(
            f"{name}, 350 to {upper} keV: {np.mean(pairs[:, ORDER] > 0):.1%} scattered, "
            f"{np.mean(pairs[:, ORDER] > 1):.1%} more than once, {nema_fraction(pairs, radius, offset):.1%} by NEMA's "
            f"analysis, {published}% published; {rate / 1e6:.1f} million decays per second of CPU"
        )
