"""An FDG scan of a human head, and a made-up scanner for it. The scanner's axis, z, points to the crown."""

from ...core.frames import Frames
from ...core.grid import Grid
from ...scanners.cylindrical.geometry import BlockScanner
from ..kinetics import Tissue, organ_curves
from ..monte_carlo.phantom import MU_WATER, Solid, SolidPhantom
from ..monte_carlo.physics import Physics

FRAMES = "4x30,4x120,10x300"
# Its crystals are few and large, so that a sum over all their pairs takes seconds.
SCANNER = BlockScanner(
    blocks_around=24,
    crystals_around=8,
    blocks_along=3,
    crystals_along=8,
    pitch_around=6.5,
    pitch_along=6.5,
    radius=198.0,
    depth=10.0,
    rotation=0.0,
)
PHYSICS = Physics(blur=2.0, randoms=0.2, energy_window=(425, 650), energy_resolution=0.12, timing_resolution=400)
GRID = Grid((56, 56, 60), 4.0)  # holds the whole head, which is longer than the scanner
MU_SKULL = 0.0145  # per mm, at 511 keV

# Round figures of the size that FDG studies report. The tracer is trapped for good.
TISSUES = {
    "scalp": Tissue(0.03, 0.2, 0.025, blood=0.02),
    "skull": Tissue(0.01, 0.2, 0.02, blood=0.01),
    "cortex": Tissue(0.10, 0.13, 0.062, blood=0.05),
    "white matter": Tissue(0.05, 0.11, 0.03, blood=0.025),
    "ventricles": Tissue(0.0, 1.0, blood=0.0),
    "striatum": Tissue(0.11, 0.13, 0.07, blood=0.05),
    "thalamus": Tissue(0.12, 0.16, 0.06, blood=0.05),
    "tumour": Tissue(0.11, 0.12, 0.12, blood=0.07),
}


def head(frames: Frames) -> SolidPhantom:
    """A head of 156 x 196 x 190 mm with a skull, and with a tumour at positive x, so that a mirrored image shows."""
    skull = Solid("skull", (0, 0, 0), (72, 92, 68))
    brain = Solid("cortex", (0, 0, 0), (66, 86, 62))
    regions = [
        Solid("scalp", (0, 0, -20), (78, 98, 95)),
        skull,
        brain,
        Solid("white matter", (0, 0, 0), (54, 74, 50)),
        Solid("ventricles", (0, -4, 18), (14, 32, 13)),
        Solid("thalamus", (0, 14, -8), (17, 12, 10)),
        Solid("striatum", (-24, -16, -6), (9, 17, 11)),
        Solid("striatum", (24, -16, -6), (9, 17, 11)),
        Solid("tumour", (29, 36, 6), (11, 11, 11)),
    ]
    inner_layers = ((skull, MU_SKULL), (brain, MU_WATER))
    return SolidPhantom(tuple(regions), frames, organ_curves(frames, TISSUES), inner_layers=inner_layers)


def influx_rate(tissue: Tissue) -> float:
    """The slope of the tissue's Patlak plot: Ki in mL/min per cm^3 of tissue, its blood included."""
    return (1 - tissue.blood) * tissue.k1 * tissue.k3 / (tissue.k2 + tissue.k3)
