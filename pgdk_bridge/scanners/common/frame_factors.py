"""Decay and dead time: the corrections that are one factor per frame."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.frames import Frames
from ...corrections.decay import decay_constant, with_decay
from ...corrections.nuclides import choose_half_life
from ...io.options import RawDataOptions
from ...io.tables.dead_time import read_dead_time


class TimeCorrections:
    """The decay and the dead time of a scan, by its header and the options.

    Parameters
    ----------
    path
        The file that messages name.
    options
        The user's options.
    stated_half_life, nuclide
        The file's half-life in seconds, and its nuclide in any spelling. Either may be None.
    dead_time_note
        How the reader itself corrects dead time, or "none" if it has warned that it cannot. Without a note and
        without the user's table, a warning says that dead time is left out.
    decay_in_data
        Whether the counts are already corrected for decay to the start of the scan.
    half_life_key
        What messages call the file's half-life.

    Attributes
    ----------
    notes : dict
        For "Decay" and "DeadTime", how the correction is made, or "none".
    sidecar : dict
        The PET-BIDS keys on decay.
    """

    def __init__(
        self,
        path: Path,
        options: RawDataOptions,
        *,
        stated_half_life: float | None,
        nuclide: str | None,
        dead_time_note: str | None = None,
        decay_in_data: bool = False,
        half_life_key: str = "the half-life",
    ) -> None:
        self._path = path
        with about(path):
            self._half_life = choose_half_life(given=options.half_life, stated=stated_half_life, nuclide=nuclide)
        self._decay_to = options.decay_to or 0.0
        self._decay_in_data = decay_in_data
        if not self._half_life:
            self._report_missing_half_life(half_life_key, is_needed=options.decay_to is not None)
        self._dead_time_curve = None if options.dead_time is None else read_dead_time(options.dead_time)
        self.notes = {"Decay": self._decay_note(), "DeadTime": self._dead_time_note(dead_time_note)}
        self.sidecar: dict[str, Any] = {
            "ImageDecayCorrected": self.corrects_decay,
            "ImageDecayCorrectionTime": self._decay_to,
        }
        if self._half_life:
            self.sidecar["RadionuclideHalfLife"] = self._half_life

    @property
    def corrects_decay(self) -> bool:
        """Whether the image will be corrected for decay, by the scanner or by these factors."""
        return bool(self._half_life) or self._decay_in_data

    def frame_factors(self, frames: Frames, live_share: np.ndarray | None = None) -> np.ndarray:
        """The share that each frame keeps of the counts that the activity at `decay_to` would give.

        Parameters
        ----------
        frames
            The frames, in seconds after the start of the scan.
        live_share
            The share of the counts that the reader's own model of dead time leaves, of shape (n_frames,). The user's
            table takes its place.

        Returns
        -------
        ndarray of shape (n_frames,)
        """
        if self._dead_time_curve is not None:
            rate = decay_constant(self._half_life) if self._half_life else 0.0
            live_share = self._dead_time_curve.live_share(frames, rate)
        elif live_share is None:
            live_share = np.ones(len(frames))
        if not self._half_life:
            return live_share
        with about(self._path):
            return with_decay(
                live_share, frames, self._half_life, decay_to=self._decay_to, is_corrected=self._decay_in_data
            )

    def _report_missing_half_life(self, key: str, *, is_needed: bool) -> None:
        if is_needed:
            raise InputError(f"{self._path}: decay_to needs {key}, which is missing or 0; give --half-life")
        if not self._decay_in_data:
            warn(f"{self._path}: {key} is missing or 0, so decay is not corrected; give --half-life")

    def _decay_note(self) -> str:
        if not self.corrects_decay:
            return "none"
        how = "already in the data" if self._decay_in_data else f"half-life {self._half_life:g} s"
        return f"{how}; to {self._decay_to:g} s after scan start"

    def _dead_time_note(self, readers_note: str | None) -> str:
        if self._dead_time_curve is not None:
            return "from the user's table"
        if readers_note is None:
            warn("there is no dead-time model for list mode, so dead time is not corrected; give --dead-time TABLE")
        return readers_note or "none"
