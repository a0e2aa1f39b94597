"""The options that repeat a reconstruction to tell how far to trust it, and the steps that they add."""

from typing import Any

import numpy as np
from pydantic import field_validator

from ..core.errors import warn
from ..core.options import Options, option
from ..recon.execution.checkpoint import Checkpoint
from ..recon.execution.memory import Budget
from ..recon.execution.workers import Workers
from ..recon.held_out import compare_on_held_out_counts
from ..recon.pipeline import Outcome, timed
from ..recon.recipe import Recipe
from ..recon.replicates import Repeat, check_room_for_replicates, make_replicates
from ..scans.scan import Scan

_USUAL_SHARE = 0.2
_MOST_REPLICATES = 1000


class UncertaintyOptions(Options):
    """Neither of these changes the image. Each replicate, and the held-out counts, cost one more reconstruction."""

    replicates: int | None = option(
        "Repeat the whole job on N resampled scans, to get its spread (not its bias). Default: 0, none.",
        "N",
        ge=0,
        le=_MOST_REPLICATES,
    )
    hold_out: float | None = option(
        "Repeat the job without this share of the counts, and tell how well it and OSEM predict them. "
        f"Default: {_USUAL_SHARE} with --replicates, otherwise 0, none.",
        "SHARE",
        ge=0,
        lt=1,
    )

    @field_validator("replicates")
    @classmethod
    def _has_a_spread(cls, replicates: int | None) -> int | None:
        if replicates == 1:
            raise ValueError("a spread takes at least 2")
        return replicates

    @property
    def held_out_share(self) -> float:
        """The share of the counts to hold out, or 0."""
        if self.hold_out is not None:
            return self.hold_out
        return _USUAL_SHARE if self.replicates else 0.0

    def as_settings(self) -> dict[str, Any]:
        """The keywords that repeat these steps; none if there are no steps."""
        if self.replicates:
            return {"replicates": self.replicates, "hold_out": self.held_out_share}
        return {"hold_out": self.hold_out} if self.hold_out else {}

    def check(self, scan: Scan, recipe: Recipe) -> None:
        """Refuse and warn before any long work."""
        if self.replicates:
            check_room_for_replicates(scan, self.replicates)
        if recipe.given_kernel is not None and self.as_settings():
            warn(
                "the kernel is given, so it is not built again from resampled or fewer counts. If it was learnt from "
                "this scan, replicates show too small a spread, and held-out counts favour the result"
            )


def measure_uncertainty(
    scan: Scan,
    recipe: Recipe,
    made: Outcome,
    options: UncertaintyOptions,
    *,
    budget: Budget,
    checkpoint: Checkpoint,
    workers: Workers | None,
) -> np.ndarray | None:
    """Take the steps that `options` ask for, and add them to the record of the run that `made` the result.

    Returns the replicates, if any are asked for.
    """
    if not options.as_settings():
        return None
    repeat = Repeat(scan.for_run(store_weights=budget.fits(scan)), recipe, _budget_beside(made, recipe, budget))
    if options.held_out_share:
        with timed(made.record, "held_out"):
            made.record["held_out"] = compare_on_held_out_counts(repeat, options.held_out_share, checkpoint, workers)
    if not options.replicates:
        return None
    with timed(made.record, "replicates"):
        return make_replicates(repeat, options.replicates, checkpoint, workers)


def _budget_beside(made: Outcome, recipe: Recipe, budget: Budget) -> Budget:
    """The result and its kernel stay in memory while the job is repeated."""
    kernel_bytes = recipe.options.kernel_memory().finished * made.record.get("mask_voxels", 0)
    return Budget(budget.limit - made.image.nbytes - made.noisy.nbytes - kernel_bytes)
