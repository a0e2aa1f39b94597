"""itePGDK: the kernel learnt from the noisy frames themselves (Miranda and Staelens, 2025)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from ...core.options import option
from ...core.progress import listening
from ...kernels.itepgd import check_frame_count, checked_windows, itepgd_kernel, neighbours_and_rounds
from ...kernels.kernel import Kernel
from ...kernels.sampling import AUTO, USUAL_NEIGHBOURS
from ...scans.scan import Scan
from ..conditions import Conditions
from ..execution.memory import Budget, KernelMemory, Step
from .contract import BuildCost, KernelJob, NeighbourOptions, with_two_axes

TITLE = "itePGDK"
_NOT_OF_THE_BUILDER = (
    "reference_updates",
    "follow_voxel_size",
    "temporal",
    "guide",
    "guide_transform",
    "guide_registered",
)
# From the times of builds on the simulated 3D mouse.
_PRODUCTS_PER_FRAME = 80
_PRODUCTS_PER_FRAME_AND_ROUND = 10
_FILTERING = Step(per_mask_voxel=300, of_mask=15, of_box=7, of_image=1)


class Options(NeighbourOptions):
    GOVERNED_BY_PRESET: ClassVar[tuple[str, ...]] = (
        *NeighbourOptions.GOVERNED_BY_PRESET,
        "neighbours",
        "rounds",
        "max_window",
        "reference",
        "refine",
        "temporal",
    )

    group_size: int | None = option("Frames per group in itePGDK. Default: 4.", "N", ge=3)
    rounds: int | None = option("Rounds of itePGDK. Default: 3; 10 with --no-refine.", "N", ge=1)
    max_window: int | None = option(
        "Side that itePGDK's window may grow to. Default: 15, less for coarse voxels.", "VOXELS", ge=0
    )
    reference: Literal["multiply", "kem", "mixed"] | None = option(
        "How itePGDK denoises the frames between rounds. Default: multiply."
    )
    reference_updates: int | None = option("EM updates per round with reference kem. Default: 150.", "N", ge=1)
    refine: bool | None = option("Use this package's refinements of itePGDK. Default: yes; no with --preset paper.")
    temporal: bool | None = option("Filter in space and time after the kernel. Default: as --refine.")

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        defaults = super().defaults(conditions)
        _, max_window = checked_windows(
            AUTO if self.window is None else self.window, None, automatic=defaults["window"]
        )
        refine = not conditions.paper if self.refine is None else self.refine
        neighbours, rounds = neighbours_and_rounds(self.sampling(conditions), refine=refine, is_guided=False)
        return defaults | {
            "group_size": 4,
            # Only the builder knows whether the guide is used.
            "neighbours": None if refine and self.guide is not None else neighbours,
            "rounds": rounds,
            "max_window": max_window,
            "reference": "kem" if conditions.paper else "multiply",
            "reference_updates": 150,
            "refine": refine,
            "temporal": refine,
        }

    def of_builder(self) -> dict[str, Any]:
        """The options that `itepgd_kernel` takes as they are."""
        return {name: value for name, value in self.given().items() if name not in _NOT_OF_THE_BUILDER}

    def check(self, scan: Scan, budget: Budget) -> None:
        super().check(scan, budget)
        checked_windows(self.window, self.max_window)
        if self.guide is None:
            check_frame_count(int(np.count_nonzero(scan.frame_counts)), len(scan.frames))

    def build_cost(self, n_frames: int) -> BuildCost:
        rounds = self.rounds or 1
        kem_runs = {"kem": rounds - 1, "mixed": rounds // 2}.get(str(self.reference), 0)
        products = n_frames * (_PRODUCTS_PER_FRAME + rounds * _PRODUCTS_PER_FRAME_AND_ROUND)
        return BuildCost(products, kem_runs=kem_runs, kem_updates=self.reference_updates or 0)

    def kernel_memory(self) -> KernelMemory:
        memory = super().kernel_memory()
        weights = 4 * (self.neighbours or USUAL_NEIGHBOURS)  # and as much again for their voxels' numbers
        in_rounds = Step(per_mask_voxel=2 * weights + 100, of_mask=3, of_box=7)
        building = [*memory.building, in_rounds]
        if self.guide is not None:  # few frames have no rounds, but more images of each
            building.append(Step(per_mask_voxel=3 * weights, per_image_voxel=100, of_box=12, most_frames=11))
        if self.refine:
            building.append(_FILTERING)
        return replace(
            memory,
            building=tuple(building),
            afterwards=memory.afterwards + ((_FILTERING,) if self.temporal else ()),
            beside_em=Step() if self.reference == "multiply" else in_rounds,
            reach=self.max_window // 2 if self.window and self.max_window else None,
        )


def build_kernel(job: KernelJob[Options], after_round: Callable[[Kernel], None] | None = None) -> Kernel:
    """`after_round` sees the kernel of each round whose reference is reconstructed."""
    keywords = job.options.of_builder()
    reference_updates = job.options.reference_updates or 1

    def kem(kernel: Kernel) -> np.ndarray:
        if after_round is not None:
            after_round(kernel)
        with listening(None):
            return job.engine.images("", job.model.with_kernel(kernel), reference_updates, start=job.osem)

    if job.options.reference != "multiply":
        keywords["kem"] = kem
    keywords["checkpoint"] = job.engine.checkpoint.rounds_folder
    return itepgd_kernel(with_two_axes(job.osem), seed=job.seed, **keywords | job.builder_keywords)
