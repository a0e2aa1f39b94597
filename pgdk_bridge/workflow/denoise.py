"""itePGDK on reconstructed frames, without raw data."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, noting_warnings, warn
from ..core.files import PathName
from ..core.grid import Grid
from ..core.options import check_names
from ..core.threads import limited_threads
from ..core.version import VERSION
from ..fitting.counts import is_counts
from ..io.image import DynamicImage, without_replicates
from ..io.images.clipping import find_clipping
from ..kernels.features import checked_frames, grid_for, place_of
from ..motion.movement import AUTO
from ..recon.execution.resources import Resources
from ..recon.pipeline import run_pipeline
from ..recon.recipe import DENOISING_OPTIONS, Recipe, denoising_recipe
from .denoised import Denoised
from .image_source import ImageSource, usable_frames
from .inputs import with_inputs_read
from .provenance import input_files


def denoise(
    image: Any,
    *,
    voxel_size: Any = None,
    spatial_ndim: int | None = None,
    checkpoint: PathName | None = None,
    **options: Any,
) -> Denoised:
    """Denoise reconstructed frames y, as `pgdk denoise` does.

    The itePGDK kernel K is learnt from y. K y tells a filter in space and time where the signal of y is, and what
    the result has lost of y is given back. Rigid motion between the frames is undone first. Voxels that are not
    finite, and stray hot ones, take no part and stay as they are.

    Parameters
    ----------
    image : image from `load`, or array of shape (x, y, z, n_frames) or (x, y, n_frames)
        Activity in any unit, or counts per frame if a loaded image says so. At least three frames must hold some,
        unless there is a `guide`.
    voxel_size : float, one per axis, Grid or projector, optional
        In mm, for an array. Without it the voxels are taken as cubes of half the resolution.
    spatial_ndim : 2 or 3, optional
        2 confirms that an array of three axes is a 2D image with frames.
    checkpoint : str or Path, optional
        A folder that keeps the finished rounds, so that an interrupted call goes on from there.
    **options
        The flags of `pgdk denoise` that are not about files: `preset`, `neighbours`, `group_size`, `rounds`, `window`,
        `max_window`, `refine`, `temporal`, `follow_voxel_size`, `mask`, `guide`, `guide_transform`, `guide_registered`,
        `motion`, `motion_reference`, `seed` and `threads`. They are as for `reconstruct`.

    Returns
    -------
    Denoised
        Its `image` has the shape, the unit and the array library of the input.

    Examples
    --------
    >>> result = denoise(load("pet.nii.gz"))  # doctest: +SKIP
    >>> result.save("denoised.nii.gz")  # doctest: +SKIP
    """
    check_names(options, DENOISING_OPTIONS)
    with noting_warnings() as noted, limited_threads(Resources.pick(options).threads):
        values = checked_frames("image", image, spatial_ndim, may_be_missing=True)
        source, grid = _as_volumes(image, values, grid_for(image, voxel_size, values.shape[:-1]))
        _check_options(options, values.shape[-1], grid)
        asked_for = denoising_recipe(source.data.shape[:3], grid, source.frames, options)
        recipe = with_inputs_read(asked_for, values.shape[-1], image=source)
        if clipping := find_clipping(source):
            warn(clipping.finding)
        lengths = _lengths_if_counts(source)
        noisy, unusable = usable_frames(source.data if lengths is None else source.data / lengths)
        if recipe.guide is not None:
            recipe = recipe.replacing(guide=np.where(unusable, np.float32(np.nan), recipe.guide))
        made = run_pipeline(noisy, ImageSource(recipe, unusable, checkpoint), recipe, {})

    assert made.kernel is not None
    if lengths is not None:
        made.image, made.noisy = made.image * lengths, made.noisy * lengths
    if clipping:
        made.image = clipping.kept_in(made.image, made.noisy)
    is_left = ~np.isfinite(source.data) | unusable[..., None]
    if is_left.any():
        made.image, made.noisy = (np.where(is_left, source.data, frames) for frames in (made.image, made.noisy))
    made.kernel.in_shape = made.kernel.out_shape = values.shape[:-1]
    settings = _settings(made.kernel.settings, recipe, asked_for)
    place = place_of(image)
    return Denoised(
        image=place.put(made.image.reshape(values.shape)),
        noisy=place.put(made.noisy.reshape(values.shape)),
        kernel=made.kernel,
        frames=source.frames,
        grid=grid,
        settings=settings,
        record=made.record | {"warnings": noted},
        sidecar=_sidecar(source, settings) | made.sidecar(recipe) | (clipping.sidecar if clipping else {}),
        agreement=made.agreement,
        guide=made.guide,
        movement=made.movement,
        source=source,
        inputs=tuple(input_files(options).values()),
    )


def _as_volumes(image: Any, values: np.ndarray, grid: Grid | None) -> tuple[DynamicImage, Grid | None]:
    """The input and its grid with three spatial axes, as a file has them."""
    volumes = values.reshape(*(*values.shape[:-1], 1)[:3], -1)
    if isinstance(image, DynamicImage):
        return replace(image, data=volumes), grid
    source = DynamicImage(volumes, np.eye(4) if grid is None else grid.affine)
    return source, grid and grid_for(source, None, volumes.shape[:3])


def _lengths_if_counts(source: DynamicImage) -> np.ndarray | None:
    """Counts are denoised as rates, or the longest frames alone would choose the neighbours."""
    if source.frames is None or not is_counts(source.acquisition.unit):
        return None
    return source.frames.duration.astype(np.float32)


def _check_options(options: Mapping[str, Any], n_frames: int, grid: Grid | None) -> None:
    if n_frames == 1 and options.get("guide") is None:
        raise InputError(
            "this is a static image, but itePGDK learns from how activity changes over at least 3 frames; "
            "give an MR or CT image with --guide"
        )
    for name in ("motion", "guide_transform"):
        if grid is None and str(options.get(name)).lower() not in ("none", AUTO):
            raise InputError(f"{name} is in mm, so it needs voxel_size")


def _settings(of_kernel: Mapping[str, Any], recipe: Recipe, asked_for: Recipe) -> dict[str, Any]:
    """The settings as plain values. A file is given by its name alone, since its folder may name the patient."""
    settings = {name: value for name, value in of_kernel.items() if name != "mask_voxels"}
    settings |= {name: recipe.as_dict()[name] for name in ("temporal", "follow_voxel_size")}
    given = {"mask": asked_for.mask}
    given["motion"] = AUTO if asked_for.settings.motion is None else asked_for.settings.motion
    if recipe.settings.motion_reference is not None:
        settings["motion_reference"] = recipe.settings.motion_reference
    if recipe.guide_transform is not None:
        settings["guide_transform"] = recipe.guide_transform.tolist()
    return settings | {
        name: Path(value).name if isinstance(value, str | PathLike) else "an array" for name, value in given.items()
    }


def _sidecar(source: DynamicImage, settings: dict[str, Any]) -> dict[str, Any]:
    """The input's facts and what was done to it. The image is no longer what its reconstruction's name says."""
    known = source.acquisition
    done = {"Method": "itePGDK", "Software": "pgdk-bridge", "Version": VERSION, "Settings": settings}
    denoised = source.with_acquisition(
        denoising=done | ({"Earlier": known.denoising} if known.denoising else {}),
        recon_method=known.recon_method and f"{known.recon_method}, then denoised by itePGDK",
    )
    return without_replicates(denoised).sidecar
