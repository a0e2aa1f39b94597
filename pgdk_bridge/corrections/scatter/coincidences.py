"""What a scanner's reader offers, so that its scatter can be estimated.

Positions are in mm, in the axes of the image's `Grid`. The scanner's axis is z, through x = y = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.frames import Frames
from ...core.grid import Grid
from .compton import EnergyWindow


@dataclass(frozen=True)
class LorSample:
    """A sample of live LORs, with their TOF bins summed."""

    start: np.ndarray  # (n, 3)
    end: np.ndarray
    weight: np.ndarray  # (n,): how many counts, or how many of the scanner's LORs, each stands for
    efficiency: np.ndarray  # (n,): the normalisation without attenuation, which is positive
    randoms: Callable[[int], np.ndarray]  # for a frame, each LOR's expected randoms in counts
    is_rebinned: bool = False  # whether counts are recorded on direct lines, midway between the z of their ends

    def recorded_ends(self) -> np.ndarray:
        """The ends of the lines on which their counts are recorded, of shape (2, n, 3)."""
        ends = np.stack([self.start, self.end])
        if self.is_rebinned:
            ends[..., 2] = ends[..., 2].mean(0)
        return ends


class Coincidences(Protocol):
    """The raw data of a scan."""

    crystals: np.ndarray  # their centres, of shape (n, 3)
    frames: Frames
    tof_sigma: float | None  # the standard deviation of the timing error in mm along the LOR; None without TOF
    knows_randoms: bool  # whether they are modelled or subtracted; if not, the tails say nothing of the scatter

    def recorded(self, frame: int, most: int, rng: np.random.Generator) -> LorSample:
        """A frame's prompts, also those on lines that miss the image. Of more than `most`, a random share."""

    def possible(self, n: int, rng: np.random.Generator) -> LorSample:
        """About `n` LORs, drawn evenly from all that the scanner can record."""


@dataclass(frozen=True)
class ScatterInputs:
    """What the estimate needs besides the counts: `mu` in 1/mm on `mu_grid`, and the energy window."""

    mu: np.ndarray
    mu_grid: Grid
    window: EnergyWindow

    @property
    def note(self) -> str:
        """How the correction is made, for the sidecar."""
        return f"single scatter simulation for {self.window}"


def random_share(n: int, most: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """At most `most` numbers below `n`, one from each of so many equal stretches, and how many each stands for."""
    if n <= most:
        return np.arange(n), 1.0
    stretch = n / most
    chosen = ((np.arange(most) + rng.random(most)) * stretch).astype(np.int64)
    return np.minimum(chosen, n - 1), stretch
