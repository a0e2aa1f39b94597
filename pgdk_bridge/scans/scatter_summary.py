"""What a run records and reports of an estimate of scatter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.frames import Frames


@dataclass(frozen=True, kw_only=True)
class ScatterSummary:
    """The totals and profiles of an estimate. Counts are summed over all of the scanner's LORs."""

    frames: Frames  # for which it was made
    counts: np.ndarray  # each frame's prompts minus randoms
    scatter: np.ndarray  # the scatter among them
    offsets: np.ndarray  # the radial distances of LORs from the body's centre, in mm
    measured_profile: np.ndarray  # prompts minus randoms at these offsets, over the whole scan
    scatter_profile: np.ndarray
    tail_factor: float | None  # the tail fit's scatter over the model's; None if the model gave the scale
    description: str  # how it was made, in a phrase
    seconds: float  # how long that took

    def fractions(self, frames: Frames) -> np.ndarray:
        """Scatter / (trues + scatter) in `frames`, which are the estimate's own, or join them. 0 without counts."""
        holds = (frames.start[:, None] < self.frames.mid) & (self.frames.mid < frames.end[:, None])
        counts = holds @ np.maximum(self.counts, 0)
        return holds @ self.scatter / np.where(counts > 0, counts, np.inf)

    def signature(self) -> np.ndarray:
        """Numbers that tell this estimate from any other, to 1e-4. Sums on several threads do not repeat exactly."""
        return np.concatenate([np.abs(self.counts), self.scatter, np.abs(self.scatter_profile)])

    def record(self, frames: Frames) -> dict[str, Any]:
        """The entries in the record of a run with these frames."""
        return {
            "scatter_fraction": self.fractions(frames).round(4).tolist(),
            "scatter": {
                "method": self.description,
                "tail_factor": None if self.tail_factor is None else round(self.tail_factor, 3),
                "seconds": round(self.seconds, 2),
                "profile": {
                    "offset_mm": self.offsets.round(1).tolist(),
                    "measured": self.measured_profile.round(1).tolist(),
                    "scatter": self.scatter_profile.round(1).tolist(),
                },
            },
        }

    def sidecar(self, frames: Frames) -> dict[str, Any]:
        """The PET-BIDS key, which is in percent."""
        return {"ScatterFraction": (100 * self.fractions(frames)).round(2).tolist()}
