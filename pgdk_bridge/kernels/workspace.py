"""What the rounds of itePGDK share: the settings, the noisy frames, and the memory that they work in."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.fingerprint import fingerprint
from ..core.version import VERSION
from .guide import Guide
from .guide_weights import guide_feature
from .history import History
from .neighbours import NeighbourSearch
from .references import first_reference
from .region import KernelRows, Region


@dataclass(frozen=True)
class ItePGDSettings:
    """The checked options of `itepgd_kernel`."""

    neighbours: int
    group_size: int
    rounds: int
    window: int
    max_window: int
    reference: str
    refine: bool
    seed: int

    def record(self) -> dict[str, Any]:
        """The settings as the kernel stores them."""
        return {"method": "itepgdk", **asdict(self)}


class Workspace:
    """The arrays of one build. Every round reuses them, since fresh memory costs as much as the arithmetic on it.

    Attributes
    ----------
    noisy : ndarray, shape (region.size, n_frames)
        The frames that are not empty, scaled to at most 1: the paper's noisy features.
    first_reference : ndarray, shape (region.size, n_frames)
        What the first round takes for the denoised frames. In the paper it is `noisy`.
    reference : ndarray, shape (region.size, n_frames)
        The latest denoised frames, from the first round on.
    rows : KernelRows
        Holds in turn a round's own neighbours and weights, and the kernel that is merged from all rounds.
    history : History
        The finished rounds.
    """

    reference: np.ndarray

    def __init__(
        self,
        frames: np.ndarray,
        filled_frames: np.ndarray,
        region: Region,
        settings: ItePGDSettings,
        guide: Guide | None = None,
    ) -> None:
        self.region = region
        self.settings = settings
        self.frames_shape = frames.shape
        self._filled_frames = filled_frames
        self._unit = np.float32(region.largest(frames) or 1)
        self.noisy = self.features(frames)
        self.first_reference = first_reference(region, self.noisy) if settings.refine else self.noisy
        self._guide = guide_feature(region, guide)
        self.search = NeighbourSearch(region, len(filled_frames), self._guide)

        row_shape = (len(region.rows), region.row_width(settings.neighbours, settings.max_window))
        self.rows = KernelRows(np.empty(row_shape, np.int32), np.empty(row_shape, np.float32))
        self.history = History(region, row_shape[1], settings.max_window)

    @property
    def round_number(self) -> int:
        """The round in progress, counted from 1."""
        return self.history.n_rounds + 1

    def identity(self) -> str:
        """A hash of all that the rounds depend on, so that no build takes those of another."""
        region = self.region
        facts = {"version": VERSION, "settings": self.settings.record(), "box": region.shape}
        reaches = region.reach(np.arange(self.settings.max_window + 1))
        arrays = [array for array in (region.rows, reaches, self.noisy, self._guide) if array is not None]
        return fingerprint(facts, arrays)[:32]

    def features(self, images: np.ndarray) -> np.ndarray:
        """Images of the frames' shape, cropped and scaled as `noisy` is."""
        cropped = self.region.crop(images)
        cropped /= self._unit
        if len(self._filled_frames) == cropped.shape[1]:
            return cropped
        return cropped.take(self._filled_frames, axis=1)
