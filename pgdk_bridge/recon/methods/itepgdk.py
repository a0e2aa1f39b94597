"""itePGDK: the kernel learnt from the noisy frames themselves (Miranda and Staelens, 2025)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from ...core.options import option
from ...core.progress import listening
from ...kernels.itepgd import check_frame_count, checked_windows, itepgd_kernel
from ...kernels.kernel import Kernel
from ...kernels.sampling import AUTO
from ...scans.scan import Scan
from ..conditions import Conditions
from ..execution.memory import Budget, KernelMemory, Step
from .contract import CHECKING_RESULT, BuildCost, KernelJob, NeighbourOptions, with_two_axes

TITLE = "itePGDK"
_NOT_OF_THE_BUILDER = ("reference_updates", "follow_voxel_size", "temporal", "guide", "guide_transform")
# From the times of builds on the simulated 3D mouse.
_PRODUCTS_PER_FRAME = 17
_PRODUCTS_PER_FRAME_AND_ROUND = 10
_TEMPORAL_STEPS = (
    Step(per_mask_voxel=100, of_mask=20, of_box=1.2),
    Step(per_mask_voxel=2400, of_mask=13),  # the normal equations of up to 12 shapes
    Step(of_mask=3, of_image=1),
)


class Options(NeighbourOptions):
    GOVERNED_BY_PRESET: ClassVar[tuple[str, ...]] = (
        *NeighbourOptions.GOVERNED_BY_PRESET,
        "max_window",
        "reference",
        "refine",
        "adapt",
        "temporal",
    )

    group_size: int | None = option("Frames per group in itePGDK. Default: 4.", "N", ge=3)
    rounds: int | None = option("Rounds of itePGDK. Default: 10.", "N", ge=1)
    max_window: int | None = option(
        "Side that itePGDK's window may grow to. Default: 15, less for coarse voxels.", "VOXELS", ge=0
    )
    reference: Literal["multiply", "kem", "mixed"] | None = option(
        "How itePGDK denoises the frames between rounds. Default: multiply."
    )
    reference_updates: int | None = option("EM updates per round with reference kem. Default: 150.", "N", ge=1)
    refine: bool | None = option("Use this package's refinements of itePGDK. Default: yes; no with --preset paper.")
    adapt: bool | None = option(
        "Stop voxels borrowing from neighbours whose time course differs. Default: as --refine."
    )
    temporal: bool | None = option("Also denoise in time, where the data are weak. Default: as --refine.")

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        defaults = super().defaults(conditions)
        _, max_window = checked_windows(
            AUTO if self.window is None else self.window, None, automatic=defaults["window"]
        )
        refine = not conditions.paper if self.refine is None else self.refine
        return defaults | {
            "group_size": 4,
            "rounds": 10,
            "max_window": max_window,
            "reference": "kem" if conditions.paper else "multiply",
            "reference_updates": 150,
            "refine": refine,
            "adapt": refine,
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
        weights = 4 * (self.neighbours or 0)  # and as much again for their voxels' numbers
        in_rounds = Step(per_mask_voxel=2 * weights + 100, of_mask=3, of_box=4)
        building = [*memory.building, in_rounds]
        if self.adapt:
            building.append(Step(per_mask_voxel=2 * weights + 150, of_mask=7.5, of_box=2.5))
            building.append(Step(per_mask_voxel=3.25 * weights + 100, per_image_voxel=70, of_mask=7, of_box=1))
        if self.guide is not None:  # few frames have no rounds, but more images of each
            building.append(Step(per_mask_voxel=3 * weights, per_image_voxel=100, of_box=12, most_frames=11))
        checking = (CHECKING_RESULT,) if self.adapt else memory.afterwards
        return replace(
            memory,
            building=tuple(building),
            afterwards=checking + (_TEMPORAL_STEPS if self.temporal else ()),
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
