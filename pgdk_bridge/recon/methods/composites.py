"""What the methods that learn from composite frames share."""

from typing import Any, ClassVar

import numpy as np

from ...core.options import option
from ...scans.events import EventScan
from ...scans.scan import Scan
from ..conditions import Conditions, is_2d
from ..execution.memory import Budget
from ..motion import in_one_pose, poses_in
from .contract import BuildCost, KernelJob, NeighbourOptions, with_two_axes

# The share of the counts in the noisy composites.
THINNING = 0.1
_PAPERS_COMPOSITE_S = 600
_PRODUCTS_PER_BUILD = 200


class CompositeOptions(NeighbourOptions):
    GOVERNED_BY_PRESET: ClassVar[tuple[str, ...]] = (*NeighbourOptions.GOVERNED_BY_PRESET, "composites")

    composites: int | None = option("Composite frames of kernel, deepkernel and pgdk. Default: 6.", "N", ge=1)

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        composites = 6
        frames = conditions.frames
        if conditions.paper and is_2d(conditions.shape) and frames is not None:
            scan_length = frames.end[-1] - frames.start[0]
            composites = max(round(scan_length / _PAPERS_COMPOSITE_S), 1)
        return super().defaults(conditions) | {"composites": composites}

    def check(self, scan: Scan, budget: Budget) -> None:
        super().check(scan, budget)
        if isinstance(scan, EventScan):  # a composite holds the events of all its frames at once
            budget.batch_bytes(self.composite_scan(scan))

    def build_cost(self, n_frames: int) -> BuildCost | None:
        return BuildCost(_PRODUCTS_PER_BUILD, composites=self.composites or 0)

    def composite_scan(self, scan: Scan) -> Scan:
        return scan.merged(self.composite_groups(scan))

    def composite_groups(self, scan: Scan) -> list[np.ndarray]:
        """The frames of composites of equal length, less any without counts. A frame goes where its middle is."""
        frames = scan.frames
        elapsed = (frames.mid - frames.start[0]) / (frames.end[-1] - frames.start[0])
        composite_of = np.floor(elapsed * self.composites)
        groups = np.split(np.arange(len(frames)), np.flatnonzero(np.diff(composite_of)) + 1)
        return [group for group in groups if scan.frame_counts[group].any()]


class LearntOptions(CompositeOptions):
    """Of the methods that learn to turn noisy composites into good ones. In 2D the paper searches the whole image."""

    def defaults(self, conditions: Conditions) -> dict[str, Any]:
        defaults = super().defaults(conditions)
        if conditions.paper and is_2d(conditions.shape):
            defaults["window"] = 0
        return defaults

    def build_cost(self, n_frames: int) -> BuildCost | None:
        return BuildCost(_PRODUCTS_PER_BUILD, composites=2 * (self.composites or 0))


def composite_frames(job: KernelJob[Any]) -> np.ndarray:
    """The composites by OSEM, of shape (*image_shape, n_composites)."""
    return _composites(job, 1, label="Reconstructing composite frames", stage="composite")


def noisy_composite_frames(job: KernelJob[Any]) -> np.ndarray:
    """The same from a tenth of the counts."""
    return _composites(job, THINNING, label="Reconstructing thinned composites", stage="thinned")


def _composites(job: KernelJob[Any], share_of_counts: float, *, label: str, stage: str) -> np.ndarray:
    """Counts of different poses cannot be summed, so a composite is the mean of one realigned image for each."""
    groups = job.options.composite_groups(job.scan)
    poses = poses_in(job.model)
    parts = [[group] if poses is None else in_one_pose(group, poses) for group in groups]
    scan = job.scan.merged([part for of_group in parts for part in of_group])
    if share_of_counts < 1:
        scan = scan.thinned(share_of_counts, job.seed)
    images = job.osem_of(scan, label=label, stage=stage)
    if len(scan.frames) > len(groups):
        composite_of_part = np.repeat(np.arange(len(groups)), [len(of_group) for of_group in parts])
        weights = (composite_of_part[:, None] == np.arange(len(groups))) * scan.exposure[:, None]
        images = images @ (weights / weights.sum(0)).astype(np.float32)
    return with_two_axes(images)


def neighbour_keywords(job: KernelJob[Any]) -> dict[str, Any]:
    return {"neighbours": job.options.neighbours, "window": job.options.window, **job.builder_keywords}
