"""The options that name files or hold arrays: the mask, the kernel, the poses and the guide."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.frames import Frames
from ..core.grid import Grid
from ..io.image import DynamicImage
from ..io.images.regions import read_mask
from ..io.tables.poses import read_poses
from ..kernels.kernel import Kernel
from ..kernels.mask import MASK_RULES, checked_mask
from ..motion.movement import AUTO, ESTIMATE, check_motion
from ..recon.conditions import Conditions
from ..recon.recipe import Recipe, method_that_built
from .guide import read_guide

NO_CORRECTION = "none"
MOTION_WORDS = (AUTO, ESTIMATE, NO_CORRECTION)


def with_inputs_read(
    recipe: Recipe, n_frames: int, load_options: Mapping[str, Any] | None = None, image: DynamicImage | None = None
) -> Recipe:
    """The recipe with those options read, checked, and on the image's grid. `load_options` are the PET's.

    `image` is the PET unless that is raw data. Other programs' transforms may depend on it.
    """
    settings, conditions = recipe.settings, recipe.conditions
    if recipe.mask is not None:
        recipe = recipe.replacing(mask=mask_from(recipe.mask, conditions))
    if recipe.given_kernel is not None:
        kernel = _kernel_from(recipe.given_kernel)
        recipe = recipe.replacing(kernel=kernel, method=method_that_built(kernel))
    motion = _motion_from(
        settings.motion, settings.motion_reference, conditions.grid, n_frames, conditions.frames, image
    )
    recipe = recipe.replacing(motion=motion)
    placed = read_guide(recipe.guide, recipe.guide_transform, conditions.shape, conditions.grid, load_options, image)
    if placed is None:
        return recipe
    return replace(recipe.replacing(guide=placed.values, guide_transform=placed.transform), guide_grid=placed.own_grid)


def mask_from(mask: Any, conditions: Conditions) -> Any:
    """The name of a rule as it is, and a file or an array as a boolean image."""
    if isinstance(mask, str) and mask in MASK_RULES:
        return mask
    if isinstance(mask, str | PathLike):
        return read_mask(mask, conditions.shape, conditions.affine)
    return checked_mask(mask, conditions.shape)


def _kernel_from(kernel: Any) -> Kernel:
    if isinstance(kernel, str | PathLike):
        return Kernel.load(kernel)
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a Kernel or the name of its file, found {type(kernel).__name__}")
    return kernel


def _motion_from(
    given: Any,
    reference: int | None,
    grid: Grid | None,
    n_frames: int,
    frames: Frames | None,
    image: DynamicImage | None,
) -> Any:
    """None for no correction, "auto", "estimate", or the poses (n_frames, 4, 4), checked against the image."""
    asked = given = AUTO if given is None else given
    if isinstance(given, str) and given in MOTION_WORDS:
        asked = None if given == NO_CORRECTION else given
    elif isinstance(given, str) and given.isalpha() and not Path(given).exists():
        raise InputError(f"motion is {given[:80]!r}, but it must be {', '.join(map(repr, MOTION_WORDS))} or a file")
    elif grid is not None:
        asked = read_poses(given, n_frames, frames, grid, image)
    check_motion(asked, reference, grid, n_frames)
    return asked
