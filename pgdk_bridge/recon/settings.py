"""The settings that all methods share, and what they are when left out."""

from math import ceil
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from ..core.errors import InputError, warn
from ..core.options import Options, option
from ..scans.balance import MOST_IMBALANCE
from ..scans.events import EventScan
from ..scans.scan import Scan
from .acceleration import EVENT_SUBSETS, updates_from_osem
from .conditions import is_2d
from .execution.resources import Resources
from .methods import DEFAULT_METHOD, METHODS
from .schedule import FULL_UPDATES, USUAL_SUBSETS_IN_3D, kernel_updates, subsets_for

_RECONSTRUCTION_BLUR = 1.25


class Settings(Options):
    method: str | None = option(
        "How to reconstruct: itepgdk (default), pgdk, kernel, deepkernel, osem, or a method of another package.", "NAME"
    )
    preset: Literal["paper"] | None = option("Take the settings that are left out from the itePGDK paper.")
    psf: float | None = option(
        "FWHM of the scanner's blur, to model it; 0 is none. Default: from the scanner's resolution, if known.",
        "MM",
        ge=0,
    )
    subsets: int | None = option(
        "Ordered subsets. Default: chosen for each frame, up to 10 in 2D, and in 3D 16, or 64 for list mode.", "N", ge=1
    )
    iterations: Annotated[int, Field(ge=1)] | Literal["auto"] | None = option(
        "Passes through the data. Default: auto, chosen for each frame.", "N"
    )
    accelerate: bool | None = option(
        "Converge in fewer passes, by momentum and a warm start. Default: in 3D, unless subsets or a preset are given; "
        "never with a number of iterations."
    )
    seed: int | None = option("Seed of every random choice. Default: 0.", "N", ge=0)
    kernel: Path | Any = option("Use this saved kernel instead of building one.", "K.npz")
    motion: Path | Any = option(
        "Rigid motion between frames. auto (default) corrects what it finds, estimate also saves a still subject's "
        "poses, and none only warns. Or a file of poses, also of SPM, FSL, ITK, FreeSurfer or PETPrep.",
        "auto|estimate|none|FILE",
    )
    motion_reference: int | None = option(
        "The frame whose pose a moving subject's image has, and a mu map must have. Default: the first frames.",
        "FRAME",
        ge=0,
    )

    @field_validator("method")
    @classmethod
    def _is_installed(cls, method: str | None) -> str | None:
        if method is not None and method not in METHODS:
            raise ValueError(f"it must be one of {', '.join(map(repr, METHODS.all()))}")
        return method

    @property
    def osem_updates(self) -> int:
        """The updates of each frame in OSEM."""
        return self.iterations * (self.subsets or 1) if isinstance(self.iterations, int) else FULL_UPDATES

    def kem_updates(self, scan: Scan, mask_voxels: int) -> np.ndarray:
        """The updates of each frame in EM with the kernel, of shape (n_frames,)."""
        if self.iterations != "auto":
            return np.full(len(scan.frames), self.osem_updates)
        updates = kernel_updates(scan.frame_counts, mask_voxels)
        if not self.accelerate:
            return updates
        return updates_from_osem(updates, subsets_for(scan, self.subsets or 1, accelerate=True))

    def chosen_for(self, scan: Scan) -> "Settings":
        """These settings with every default filled in."""
        accelerate = self._accelerates(scan)
        usual_subsets = 10 if is_2d(scan.image_shape) else USUAL_SUBSETS_IN_3D
        if accelerate and isinstance(scan, EventScan):  # each subset of a sinogram holds a sensitivity image
            usual_subsets = EVENT_SUBSETS
        wanted = self._wanted_subsets(scan, usual_subsets)
        subsets = self._usable_subsets(scan, wanted)
        iterations = self.iterations or "auto"
        if self.iterations is None and self.preset == "paper":
            iterations = 30 if is_2d(scan.image_shape) else 32
            wanted = self.subsets or usual_subsets
        if iterations != "auto":  # the same number of updates, also where the data allow fewer subsets
            iterations = ceil(iterations * wanted / subsets)
        psf = 0.0 if self.preset else usual_psf(scan)
        defaults: dict[str, Any] = {"method": DEFAULT_METHOD, "psf": psf, "seed": 0}
        chosen = {"subsets": subsets, "iterations": iterations, "accelerate": accelerate}
        return Settings.model_validate(defaults | self.given() | chosen)

    def _accelerates(self, scan: Scan) -> bool:
        """Whoever states the subsets or the iterations gets plain OSEM, as published under those numbers."""
        if isinstance(self.iterations, int) or (self.iterations is None and self.preset == "paper"):
            return False
        if self.accelerate is not None:
            return self.accelerate
        return not is_2d(scan.image_shape) and self.subsets is None and self.preset is None

    def _wanted_subsets(self, scan: Scan, usual: int) -> int:
        most = scan.most_subsets()
        if self.subsets is None:
            limit = most if self.preset else max(most // 4, 1)
            return min(scan.usual_subsets(usual), limit)
        if self.subsets > most > 1:
            raise InputError(f"subsets is {self.subsets}, but these data can be cut into at most {most}")
        return self.subsets

    def _usable_subsets(self, scan: Scan, wanted: int) -> int:
        """The default is halved until the subsets are balanced. A given number is kept, unless there are none."""
        if self.subsets is None:
            return _balanced_subsets(scan, wanted)
        if wanted > scan.most_subsets():
            warn(f"the projector has no subsets, so each iteration is {wanted} updates on all data, and as much slower")
            return 1
        even = scan.usual_subsets(wanted)
        if even != wanted:
            warn(
                f"the data have one axis, so a subset takes one bin in {wanted}; if they are flattened "
                f"sinograms that is uneven. Give them an axis of views (out_shape), or take {even} subsets"
            )
        elif scan.imbalance(wanted) > MOST_IMBALANCE:
            warn(
                f"the {wanted} subsets see different parts of the image, so OSEM may not reach the image of MLEM. "
                f"Leave subsets out, or take {_balanced_subsets(scan, wanted)}"
            )
        return wanted


def usual_psf(scan: Scan) -> float:
    """The resolution model for the scanner's FWHM r: sqrt((r / 1.25)^2 - voxel^2) in mm, but at least r / 2.

    A measured resolution includes the blur of a reconstruction, and the projector already blurs by about a voxel.
    Modelling those again would make edges overshoot.
    """
    if not scan.resolution or scan.grid is None:
        return 0.0
    squared = (scan.resolution / _RECONSTRUCTION_BLUR) ** 2 - min(scan.grid.voxel_size) ** 2
    return round(max(squared, (scan.resolution / 2) ** 2) ** 0.5, 1)


def _balanced_subsets(scan: Scan, most: int) -> int:
    subsets = most
    while scan.imbalance(subsets) > MOST_IMBALANCE:
        subsets //= 2
    return subsets


def method_option_sets() -> tuple[type[Options], ...]:
    return tuple(method.Options for method in METHODS.all().values())


def option_sets() -> tuple[type[Options], ...]:
    """Every set of options that `reconstruct` takes. Several methods may share an option."""
    return Settings, *method_option_sets(), Resources


def governed_by_preset() -> set[str]:
    """The options whose default depends on the preset."""
    of_methods = {name for method in METHODS.all().values() for name in method.Options.GOVERNED_BY_PRESET}
    return {"subsets", "iterations", "accelerate"} | of_methods
