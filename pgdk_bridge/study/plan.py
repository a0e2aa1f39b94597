"""What the study simulates, reconstructs and looks at."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..simulate.phantoms import Phantom, mouse_phantom

# The counts in a whole scan, at the paper's two levels of noise.
HIGH_NOISE = 25_000_000
LOW_NOISE = 300_000_000
COUNTS = (LOW_NOISE, HIGH_NOISE)
PAPER_METHODS = ("OSEM", "Kernel", "DeepKernel", "PGDK", "itePGDK")
DEFAULT = "Default"
CHANGE_METHODS = ("OSEM", DEFAULT)  # those that also reconstruct the scans with small changes
ATTENDED_TISSUES = ("grey matter", "myocardium")  # whose rows of each kernel are looked at
SUBSETS = 10


@dataclass(frozen=True)
class Variant:
    """itePGDK with one parameter set to `value`, which takes these options in place of the paper's."""

    parameter: str
    value: str
    options: dict[str, Any]

    @property
    def name(self) -> str:
        """The name of its stored images. A variant without options is the paper's itePGDK, and shares its images."""
        if not self.options:
            return "itePGDK"
        return f"itePGDK-{self.parameter}-{self.value}".replace(" ", "-")


@dataclass(frozen=True)
class Plan:
    """The size of the study. The defaults are the paper's."""

    realisations: int = 10  # of the noise, at each count level
    sweep_realisations: int = 5  # those at low noise that also serve the sweeps of itePGDK's parameters
    seed: int = 0
    size: int = 128  # voxels along each side of the phantom
    iterations: int = 30  # passes of EM through its 10 subsets
    neighbours: int = 100  # of each voxel, in every kernel
    rounds: int = 10  # of itePGDK: the paper's L
    reference_updates: int = 150  # of KEM, between two rounds
    training_steps: int = 300  # of DeepKernel

    @cached_property
    def phantom(self) -> Phantom:
        return mouse_phantom(self.size)

    @cached_property
    def body(self) -> np.ndarray:
        """A mask of the whole mouse."""
        return np.asarray(self.phantom.activity.any(-1))

    @property
    def stops(self) -> list[int]:
        """The updates after which images are kept."""
        return [self.iterations * SUBSETS * sixth // 6 for sixth in range(1, 7)]

    @property
    def scored(self) -> np.ndarray:
        """The numbers of the frames whose error is measured: those of 10 s, then those of 300 s."""
        return np.concatenate(list(self.phantom.scored.values()))

    @property
    def followed(self) -> np.ndarray:
        """The two frames that are followed over the updates: the 10 s frame of the blood's peak, and the last."""
        blood = self.phantom.activity[self.phantom.tissues["blood pool"]].mean(0)
        return np.array([blood.argmax(), len(blood) - 1])

    @property
    def background(self) -> np.ndarray:
        """The body, away from the organs and the skin."""
        return ndimage.binary_erosion(self.phantom.tissues["body"], iterations=max(self.size // 40, 1))

    def query(self, tissue: str) -> tuple[int, ...]:
        """The voxel deepest inside `tissue`, whose attention map is drawn."""
        depth = ndimage.distance_transform_edt(self.phantom.tissues[tissue])
        return tuple(int(i) for i in np.unravel_index(depth.argmax(), depth.shape))

    @property
    def variants(self) -> list[Variant]:
        """The sweeps of the paper's Figure 5, each in rising order."""
        updates = self.reference_updates
        rounds = self.rounds
        return [
            Variant("F", "3", {"group_size": 3}),
            Variant("F", "4", {}),
            Variant("F", "8", {"group_size": 8}),
            Variant("KEM updates", "0", {"reference": "multiply"}),
            Variant("KEM updates", str(updates // 3), {"reference_updates": updates // 3}),
            Variant("KEM updates", str(updates), {}),
            Variant("L", str(rounds // 5), {"rounds": rounds // 5}),
            Variant("L", str(rounds // 2), {"rounds": rounds // 2}),
            Variant("L", str(rounds), {}),
            Variant("L", f"{rounds}+{rounds}", {"reference": "mixed", "rounds": 2 * rounds}),
        ]


FULL = Plan()
QUICK = Plan(realisations=3, sweep_realisations=2, size=64)
