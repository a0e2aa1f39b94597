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
    """A sample of live LORs, with their TOF bins summed.

    Attributes
    ----------
    start, end
        The two ends, of shape (n, 3).
    weight
        How many counts, or how many of the scanner's LORs, each stands for. Of shape (n,), as are the others.
    efficiency
        The normalisation without attenuation. It is positive.
    randoms
        `randoms(frame)` gives the expected randoms of each LOR, in counts in the whole frame.
    is_rebinned
        Whether their counts are recorded on direct lines, midway between the z of their ends.
    """

    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray
    efficiency: np.ndarray
    randoms: Callable[[int], np.ndarray]
    is_rebinned: bool = False

    def recorded_ends(self) -> np.ndarray:
        """The ends of the lines on which their counts are recorded, of shape (2, n, 3)."""
        ends = np.stack([self.start, self.end])
        if self.is_rebinned:
            ends[..., 2] = ends[..., 2].mean(0)
        return ends


class Coincidences(Protocol):
    """The raw data of a scan.

    Attributes
    ----------
    crystals
        The centres of the crystals, of shape (n, 3).
    frames
        The frames' times.
    tof_sigma
        The standard deviation of the timing error as a length along the LOR, or None without time of flight.
    knows_randoms
        Whether randoms are modelled or were subtracted. If not, the tails say nothing of the scatter.
    """

    crystals: np.ndarray
    frames: Frames
    tof_sigma: float | None
    knows_randoms: bool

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
