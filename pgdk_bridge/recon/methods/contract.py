"""What a reconstruction method is: a way to get a kernel from a scan and its OSEM frames."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ...core.errors import warn
from ...core.options import Options, option
from ...kernels.guide import Guide
from ...kernels.itepgd import checked_windows
from ...kernels.kernel import Kernel
from ...kernels.mask import default_mask
from ...kernels.sampling import USUAL_NEIGHBOURS, Sampling, sampling_of
from ...scans.scan import Scan
from ..conditions import Conditions
from ..execution.engine import Engine
from ..execution.memory import NO_KERNEL, Budget, KernelMemory, Step
from ..forward_model import ForwardModel
from ..motion import osem_in_one_pose

# The sizes of steps were measured with tracemalloc, and rounded up. A test holds them to what the code takes.
ASSESSING_GUIDE = Step(per_mask_voxel=300, per_image_voxel=160)
CHECKING_RESULT = Step(per_mask_voxel=100, of_mask=15, of_box=3)


class BuildCost(NamedTuple):
    """What building a kernel costs, in units that a run can time before it starts.

    Attributes
    ----------
    products
        The time of the builder, as a multiple of that which the finished kernel takes to multiply 8 frames.
    composites
        How many composite frames it reconstructs by OSEM.
    kem_runs, kem_updates
        How many times it reconstructs all frames with a kernel, and with how many updates.
    """

    products: float
    composites: int = 0
    kem_runs: int = 0
    kem_updates: int = 0


class MethodOptions(Options):
    """A method's own options. Each field is a keyword of `reconstruct`, a flag and a study-file key."""

    # The options whose default depends on `--preset`.
    GOVERNED_BY_PRESET: ClassVar[tuple[str, ...]] = ()

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        """The value of each option that was left out."""
        return {}

    def check(self, scan: Scan, budget: Budget) -> None:
        """Raise an InputError, before any long work, for whatever the method would refuse later."""

    def kernel_memory(self) -> KernelMemory:
        return NO_KERNEL

    def build_cost(self, n_frames: int) -> BuildCost | None:
        """For the estimate of a run's time; None if it is not known."""
        return None

    def chosen_for(self, conditions: Conditions) -> Self:
        return self.model_validate(self.defaults(conditions) | self.given())


class NeighbourOptions(MethodOptions):
    """The options of a method in which each voxel of a mask draws on neighbours within a window."""

    GOVERNED_BY_PRESET: ClassVar[tuple[str, ...]] = ("window", "mask", "follow_voxel_size")

    neighbours: int | None = option(
        "Voxels that each voxel draws on. Default: 40 or 50 in itePGDK, else 100; fewer for coarse voxels.", "N", ge=1
    )
    window: int | None = option(
        "Side of the search window, odd; 0 is the whole image. Default: 11, less for coarse voxels.", "VOXELS", ge=0
    )
    follow_voxel_size: bool | None = option(
        "Fit the default neighbours and the window to the voxel size and the psf. Default: yes; no with --preset paper."
    )
    mask: Path | Any = option("Voxels to compute the kernel for: robust (default), otsu, or a NIfTI image.", "MASK")
    guide: Path | Any = option("An MR or CT image to guide the kernel. It is moved onto the PET if it is off.", "IMAGE")
    guide_transform: Path | Any = option(
        "Moves the guide onto the PET: x,y,z in mm and optionally three angles in degrees, "
        "or a file with a rigid 4 x 4 matrix.",
        "MOVE",
    )
    guide_registered: bool | None = option(
        "Use the guide in full where it lies, without testing or moving it, as for a CT with few edges that PET shows."
    )

    def _follows(self, conditions: Conditions) -> bool:
        return not conditions.paper if self.follow_voxel_size is None else self.follow_voxel_size

    def sampling(self, conditions: Conditions) -> Sampling:
        """The sampling that the defaults are chosen for."""
        return conditions.sampling if self._follows(conditions) else sampling_of(conditions.shape)

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        sampling = self.sampling(conditions)
        return {
            "neighbours": sampling.neighbours,
            "window": sampling.window,
            "follow_voxel_size": self._follows(conditions),
            "mask": default_mask(paper=conditions.paper),
        }

    def check(self, scan: Scan, budget: Budget) -> None:
        if len(scan.image_shape) == 1:
            warn("the image has one axis, so neighbours are sought along a line; give as_operator an in_shape")
        checked_windows(self.window, None)

    def kernel_memory(self) -> KernelMemory:
        neighbours = self.neighbours or USUAL_NEIGHBOURS
        # A builder that starts from composite frames holds two sets of them, and one more while it checks them.
        n_composites = getattr(self, "composites", None) or 6
        weighing = Step(per_mask_voxel=9 * neighbours, of_box=5, of_image=3, most_frames=n_composites)
        # The rows, and the matrix that is made from them.
        assembling = Step(per_mask_voxel=17 * neighbours, per_image_voxel=40)
        return KernelMemory(
            building=(weighing, assembling, *([] if self.guide is None else [ASSESSING_GUIDE])),
            finished=16 * neighbours,
            afterwards=(CHECKING_RESULT,),
            reach=self.window // 2 if self.window else None,
        )


OwnOptions = TypeVar("OwnOptions", bound=MethodOptions)


@dataclass(frozen=True)
class KernelJob(Generic[OwnOptions]):
    """What a method builds its kernel from.

    Attributes
    ----------
    options
        The method's options, with every default filled in.
    osem
        The frames by OSEM: activity, of shape (*image_shape, n_frames). Motion that is corrected has been undone.
    mask
        The voxels to compute rows for, of shape `image_shape`.
    seed
        Of every random choice.
    model
        The scan and its operators, without a kernel.
    engine
        Reconstructs any other images that the method needs.
    updates
        The number of updates that gave `osem`.
    conditions
        What the defaults were chosen for.
    guide
        The MR or CT image on the scan's grid, compared with `osem`; None if there is none.
    """

    options: OwnOptions
    osem: np.ndarray
    mask: np.ndarray
    seed: int
    model: ForwardModel
    engine: Engine
    updates: int
    conditions: Conditions
    guide: Guide | None = None

    @property
    def scan(self) -> Scan:
        return self.model.scan

    @cached_property
    def builder_keywords(self) -> dict[str, Any]:
        """The keywords on the image that all of this package's builders take."""
        return builder_keywords(self.options, self.conditions, self.mask, self.guide)

    def osem_of(self, scan: Scan, *, label: str, stage: str) -> np.ndarray:
        """The frames by OSEM of a scan that was derived from this one. They are checkpointed as `stage`.

        Like `osem`, they are in the image's pose.
        """
        return osem_in_one_pose(self.engine, self.model, scan, self.updates, label=label, stage=stage)


class Method(Protocol):
    """A module with these three names."""

    TITLE: str  # for the report and the sidecar
    Options: type[MethodOptions]
    build_kernel: Callable[[KernelJob[Any]], Kernel] | None  # None for a method without a kernel


def builder_keywords(
    options: MethodOptions, conditions: Conditions, mask: np.ndarray, guide: Guide | None
) -> dict[str, Any]:
    """`KernelJob.builder_keywords`, which a denoising needs too."""
    keywords = {"mask": mask, "spatial_ndim": max(mask.ndim, 2), "guide": guide}
    if getattr(options, "follow_voxel_size", False) and mask.ndim > 1:
        keywords |= conditions.voxel_keywords
    return keywords


def with_two_axes(images: np.ndarray) -> np.ndarray:
    """Builders take images of two or three axes, so a flat vector of voxels becomes one column."""
    return images[:, None] if images.ndim == 2 else images
