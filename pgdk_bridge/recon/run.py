"""One reconstruction: OSEM frames, and then the pipeline, in which EM on `P @ K` applies the kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import InputError, warn
from ..kernels.guide import Guide
from ..kernels.kernel import Kernel
from ..kernels.mask import foreground
from ..motion.alignment import Alignment
from ..motion.movement import Movement
from ..operators.blur import GaussianBlur
from ..scans.scan import Scan
from .acceleration import coefficients_from
from .execution.checkpoint import Checkpoint
from .execution.engine import Engine
from .execution.memory import Budget
from .execution.workers import Workers
from .forward_model import ForwardModel
from .identity import run_identity
from .methods.contract import KernelJob
from .motion import correct_motion, equally_sharp
from .pipeline import FrameSource, Outcome, run_pipeline, timed
from .preflight import check_geometry, check_guide_meets_body, check_kernel, check_kernel_fits, check_recipe
from .recipe import Recipe
from .schedule import subsets_for

_LEAST_COUNTS_IN_MASK = 0.5


def run_recipe(
    scan: Scan,
    recipe: Recipe,
    *,
    budget: Budget | None = None,
    checkpoint: Checkpoint | None = None,
    workers: Workers | None = None,
    self_check: bool = True,
    before_work: Callable[[ForwardModel, Engine], None] | None = None,
) -> Outcome:
    """Reconstruct `scan`. `recipe` and `self_check` are as for `run_pipeline`.

    `before_work` is called when all that can be refused has been checked.
    """
    budget = budget or Budget()
    checkpoint = checkpoint or Checkpoint()
    settings = recipe.settings
    record: dict[str, Any] = {}

    scan = scan.for_run(store_weights=budget.fits(scan))
    check_recipe(scan, recipe, budget)
    model = forward_model(scan, recipe)
    with timed(record, "projector"):
        check_geometry(scan)
    check_kernel_fits(model, recipe, budget)
    check_guide_meets_body(model, recipe)
    if checkpoint.folder:
        checkpoint.claim(run_identity(scan, recipe), scan.signature())

    accelerate = bool(settings.accelerate)
    engine = Engine(settings.subsets or 1, budget.batch_bytes(scan), checkpoint, workers, accelerate)
    if before_work is not None:
        before_work(model, engine)
    record["counts"] = scan.frame_counts.round().astype(int).tolist()
    record["subsets"] = subsets_for(scan, engine.subsets, accelerate=accelerate).tolist()
    record["updates"] = [settings.osem_updates] * len(scan.frames)
    with timed(record, "osem"):
        osem = engine.images("Reconstructing frames with OSEM", model, settings.osem_updates, stage="osem")
    return run_pipeline(osem, _Counts(model, engine, recipe, budget, record), recipe, record, self_check=self_check)


@dataclass
class _Counts(FrameSource):
    """Raw data in the pipeline. Poses and the kernel become factors of the forward model."""

    model: ForwardModel
    engine: Engine
    recipe: Recipe
    budget: Budget
    record: dict[str, Any]
    noisy_name = "OSEM"
    apply_name = "kem"
    reconstructs = True

    def realign(self, noisy: np.ndarray, movement: Movement) -> Alignment:
        updates = self.recipe.settings.osem_updates
        alignment, self.model = correct_motion(noisy, self.model, movement, self.engine, updates)
        return alignment

    def learn_kernel(self, noisy: np.ndarray, guide: Guide | None) -> Kernel:
        recipe, scan = self.recipe, self.model.scan
        mask = foreground(noisy, recipe.mask)
        room = self.budget.batch_bytes(scan, recipe.options.kernel_memory(), mask)
        self.engine = replace(self.engine, batch_bytes=room)
        job = kernel_job(recipe, noisy, mask, self.model, self.engine, guide)
        build = recipe.method.build_kernel
        assert build is not None
        kernel = self.engine.checkpoint.kernel(lambda: build(job))
        check_kernel(kernel, scan)
        if guide is not None and "guide" not in kernel.settings:
            warn(f"method {recipe.settings.method} does not say that it used the guide, which may have had no effect")
        kernel.settings.setdefault("method", recipe.settings.method)
        if recipe.temporal:
            kernel.settings["temporal"] = True
        return kernel

    def apply(self, kernel: Kernel, mask: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        settings, scan = self.recipe.settings, self.model.scan
        counts = scan.sensitivity * (noisy @ scan.exposure.astype(np.float32))
        share = float(counts[mask].sum() / counts.sum()) if counts.any() else 0.0
        if share < _LEAST_COUNTS_IN_MASK and isinstance(self.recipe.mask, str):
            warn(
                f"the mask holds only {share:.0%} of the counts, and the rest is not denoised; give a mask of your own"
            )
        updates = settings.kem_updates(scan, int(mask.sum()))
        self.record |= {"counts_in_mask": round(share, 4), "updates": updates.tolist()}
        # Small hot regions converge slowly from a flat image. The filter removes the noise that a warm start adds.
        is_warm = settings.accelerate or (kernel.settings.get("refine") and settings.iterations == "auto")
        image = self.engine.images(
            "Reconstructing frames with the kernel",
            self.model.with_kernel(kernel),
            updates,
            start=partial(coefficients_from, noisy, kernel) if is_warm else None,
            average_last_pass=settings.iterations == "auto",
            stage="kem",
        )
        return equally_sharp(image, self.model)

    def measured(self, noisy: np.ndarray) -> np.ndarray:
        return np.asarray(noisy.any(-1))  # EM leaves 0 outside the field of view


def forward_model(scan: Scan, recipe: Recipe) -> ForwardModel:
    """The model of the scan that the recipe asks for, without a kernel."""
    if not recipe.settings.psf:
        return ForwardModel(scan)
    if scan.grid is None:
        raise InputError("psf is in mm, but the projector has no grid to tell its voxel size; give as_operator a grid")
    width = max(np.multiply(scan.grid.shape, scan.grid.voxel_size))
    if recipe.settings.psf > width:
        raise InputError(f"psf is {recipe.settings.psf:g} mm, but the whole image is only {width:g} mm wide")
    return ForwardModel(scan, [GaussianBlur(scan.grid.shape, recipe.settings.psf, scan.grid.voxel_size)])


def kernel_job(
    recipe: Recipe, osem: np.ndarray, mask: np.ndarray, model: ForwardModel, engine: Engine, guide: Guide | None = None
) -> KernelJob[Any]:
    settings = recipe.settings
    return KernelJob(
        recipe.options, osem, mask, settings.seed or 0, model, engine, settings.osem_updates, recipe.conditions, guide
    )
