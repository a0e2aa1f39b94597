"""What the defaults of a run depend on, for raw data and for images alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import Shape, squeezed
from ..core.frames import Frames
from ..core.grid import Grid
from ..kernels.sampling import Sampling, sampling_of


@dataclass(frozen=True)
class Conditions:
    """The image that a run makes.

    Attributes
    ----------
    shape
        Its spatial axes.
    grid
        Its voxels; None if their size is not known.
    frames
        Its timing. Only an image that is denoised may have none.
    paper
        Whether the paper's preset is asked for.
    psf
        The FWHM of the resolution model in mm, or 0.
    """

    shape: Shape
    grid: Grid | None
    frames: Frames | None
    paper: bool = False
    psf: float = 0.0

    @property
    def affine(self) -> np.ndarray | None:
        return None if self.grid is None else self.grid.affine

    @property
    def voxel_keywords(self) -> dict[str, Any]:
        """What builders are told about the voxels; nothing without a grid."""
        return {} if self.grid is None else {"voxel_size": self.grid.voxel_size, "resolution": self.psf}

    @property
    def sampling(self) -> Sampling:
        return sampling_of(self.shape, **self.voxel_keywords)


def is_2d(shape: Shape) -> bool:
    return len(squeezed(shape)) < 3
