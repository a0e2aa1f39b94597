"""Decay and the user's dead-time table: the corrections that are one factor per frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.decay import decay_constant
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...io.tables.dead_time import read_dead_time
from .raw_data import RawData


class TimeCorrections:
    """The decay and the dead time of a scan, by its header and the options.

    `notes` says how "Decay" and "DeadTime" are corrected, or "none". `acquisition` is the file's, with the half-life
    that is used and the decay state that the image will have.
    """

    def __init__(self, raw: RawData) -> None:
        options = raw.options
        self._path = raw.path
        with about(raw.path):
            half_life = raw.acquisition.chosen_half_life(options.half_life)
        # Without the nuclide, a half-life that contradicts it draws no second warning.
        self._of_counts = replace(raw.acquisition, half_life=half_life, nuclide=None)
        self._decay_to = options.decay_to or 0.0
        is_in_data = raw.acquisition.is_decay_corrected
        if not half_life and options.decay_to is not None:
            raise InputError(f"{raw.path}: decay_to needs {raw.half_life_key}, which is missing or 0; give --half-life")
        self.notes = {"Decay": "none", "DeadTime": "none"}
        self.acquisition = replace(raw.acquisition, half_life=half_life, is_decay_corrected=False)
        if half_life or is_in_data:
            how = "already in the data" if is_in_data else f"half-life {half_life:g} s"
            self.notes["Decay"] = f"{how}; to {self._decay_to:g} s after scan start"
            self.acquisition = replace(self.acquisition, is_decay_corrected=True, decay_time=self._decay_to)
        else:
            warn(f"{raw.path}: {raw.half_life_key} is missing or 0, so decay is not corrected; give --half-life")
        self._dead_time = read_dead_time(options.dead_time) if isinstance(options.dead_time, Path) else None
        if self._dead_time is not None:
            self.notes["DeadTime"] = "from the user's table"
        elif options.dead_time is None and "DeadTime" not in raw.corrections:
            warn("there is no dead-time model for list mode, so dead time is not corrected; give --dead-time TABLE")

    def frame_factors(self, frames: Frames) -> np.ndarray:
        """Each frame's mean of live share(t) x exp(-rate (t - decay_to)), of shape (n_frames,)."""
        half_life = self._of_counts.half_life
        factors = np.ones(len(frames))
        if self._dead_time is not None:
            factors = self._dead_time.live_share(frames, decay_constant(half_life) if half_life else 0.0)
        if not half_life:
            return factors
        with about(self._path):
            return factors / replace(self._of_counts, frames=frames).decay_factors(self._decay_to)
