"""Sinograms to look at, as a reader hands them to `pgdk convert`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class SinogramStack:
    """Sinograms that are read one frame at a time, since all of them may not fit in memory.

    Attributes
    ----------
    shape
        (n_frames, n_planes, n_views, n_radial_bins).
    frames
        The values of each frame in turn, as arrays that can be reshaped to `shape[1:]`.
    sidecar
        The facts to write beside them, fit for JSON.
    """

    shape: tuple[int, int, int, int]
    frames: Iterable[np.ndarray]
    sidecar: dict[str, Any]
