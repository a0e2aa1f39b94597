"""itePGDK on reconstructed frames, without raw data."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import diags_array

from ..core.errors import InputError, warn
from ..core.grid import Grid, checked_affine
from ..core.threads import limited_threads
from ..core.version import VERSION
from ..io.image import DynamicImage
from ..io.images.regions import read_mask
from ..kernels.agreement import Agreement, check_agreement
from ..kernels.guide import Guide, assess_guide
from ..kernels.itepgd import itepgd_kernel
from ..kernels.kernel import Kernel
from ..kernels.mask import MASK_RULES, foreground, robust_mask
from ..kernels.presets import resolve_preset
from ..kernels.sampling import sampling_of
from ..kernels.temporal import denoise_in_time, temporal_facts
from ..motion.alignment import Alignment, align
from ..motion.movement import Movement, find_movement, motion_facts
from .forecast import forecast_denoising
from .guide import guide_facts, read_guide
from .motion import read_motion

_LARGEST_ISLAND = 200  # voxels; a larger part of the mask is body
_ABSURD_RATIO = 1e4  # no tissue is this much brighter than the body's 99th percentile


@dataclass(frozen=True)
class Denoised:
    """What `denoise` returns.

    Attributes
    ----------
    image
        The denoised frames, with the unit and the affine of the input. Its sidecar also says what was done.
    kernel
        The kernel that was applied. The temporal step is no part of it.
    settings
        Every setting that was used.
    agreement
        Where the result differs most from the input; None if it could not be tested.
    guide
        The MR or CT image on the input's grid, if one was given.
    movement
        The poses that were found or given.
    realigned
        The input in the pose of `image`, if motion was corrected.
    """

    image: DynamicImage
    kernel: Kernel
    settings: dict[str, Any]
    agreement: Agreement | None
    guide: Guide | None = None
    movement: Movement | None = None
    realigned: np.ndarray | None = None


def denoise(
    image: DynamicImage,
    *,
    mask: Any = None,
    guide: Any = None,
    guide_transform: Any = None,
    temporal: bool | None = None,
    follow_voxel_size: bool | None = None,
    motion: Any = None,
    motion_reference: int | None = None,
    threads: int | None = None,
    **options: Any,
) -> Denoised:
    """Learn the itePGDK kernel from reconstructed frames, multiply them by it, and test the result against them.

    Voxels that are not finite, and stray hot ones, take no part and stay as they are.

    Parameters
    ----------
    image : DynamicImage
        Activity in any unit, of shape (x, y, z, n_frames), with at least three frames that are not empty.
    mask : array of shape (x, y, z), path of a NIfTI image, "robust" or "otsu", optional
        The voxels to denoise. The default is "robust", or "otsu" with the paper's preset.
    guide : path, loaded image or array of shape (x, y, z), optional
        An MR or CT image that is registered to the PET. With it, one frame is enough.
    guide_transform : array_like, str or path, optional
        Moves the guide onto the PET, as for `reconstruct`.
    temporal : bool, optional
        Whether to denoise in time too. The default is that of `refine`.
    follow_voxel_size : bool, optional
        Whether the default neighbours and the window follow the voxel size. They do, except with the paper's preset.
    motion : "estimate", path of a file of poses, or array of shape (n_frames, 4, 4), optional
        Realign the frames first. By default motion is only looked for, and draws a warning.
    motion_reference : int, optional
        The frame whose pose the result then has. By default that of the first frames.
    threads : int, optional
        The most threads to use.
    **options
        The other options of `itepgd_kernel`.
    """
    if image.data.shape[-1] == 1 and guide is None:
        raise InputError(
            "this is a static image, but itePGDK learns from how activity changes over at least 3 frames; "
            "give an MR or CT image with --guide"
        )
    affine = checked_affine(image.affine)
    voxel_size = np.linalg.norm(affine[:3, :3], axis=0)
    shape = image.data.shape[:3]
    placed = read_guide(guide, guide_transform, shape, Grid(shape, voxel_size, affine=affine))
    preset = options.get("preset")
    mask, refine = resolve_preset(preset, mask=mask, refine=options.get("refine"))
    settings = {
        "mask": str(mask) if isinstance(mask, str | PathLike) else "an array",
        "temporal": refine if temporal is None else temporal,
        "follow_voxel_size": preset is None if follow_voxel_size is None else follow_voxel_size,
    }
    if settings["follow_voxel_size"]:
        options["voxel_size"] = voxel_size

    grid = Grid(image.data.shape[:3], voxel_size, affine=affine)
    asked = read_motion(motion, motion_reference, grid, image.data.shape[-1], image.frames)
    if asked is not None:
        settings["motion"] = Path(motion).name if isinstance(motion, str | PathLike) else "an array"
    if asked is not None and motion_reference is not None:
        settings["motion_reference"] = motion_reference

    with limited_threads(threads):
        if isinstance(mask, str | PathLike) and mask not in MASK_RULES:
            mask = read_mask(mask, image.data.shape[:-1], affine)
        missing = ~np.isfinite(image.data)
        frames, unusable = _usable_frames(image.data, missing)
        alignment = _in_one_pose(frames, unusable, grid, find_movement(frames, grid, asked, motion_reference))
        frames = alignment.frames
        inside = foreground(frames, mask) & ~unusable
        if not inside.any():
            raise InputError("every voxel of the mask is NaN in the image")
        forecast_denoising(inside, frames.shape[-1], options)
        assessed = None
        if placed is not None:
            known = np.where(unusable, np.float32(np.nan), placed.values)
            assessed = assess_guide(known, frames, voxel_size=voxel_size, affine=affine, transform=placed.transform)
        kernel = itepgd_kernel(frames, mask=inside, keep_levels=True, guide=assessed, **options)
        kernel = _without_voxels(kernel, unusable)
        denoised = alignment.as_seen(kernel(frames))
        frames = alignment.as_seen(frames)
        inside = alignment.always_seen(inside)
        sampling = sampling_of(inside.shape, voxel_size)
        components = 0
        if settings["temporal"]:
            denoised, components = denoise_in_time(denoised, inside, sampling)
        agreement = check_agreement(frames, denoised, inside, sampling)
        if agreement is not None:
            agreement.warn("the input", affine)

    kernel.affine = affine
    np.copyto(denoised, image.data, where=missing | unusable[..., None])
    settings = {name: value for name, value in kernel.settings.items() if name != "mask_voxels"} | settings
    if placed is not None and placed.transform is not None:
        settings["guide_transform"] = placed.transform.tolist()
    sidecar = _sidecar(image.sidecar, settings) | guide_facts(assessed) | temporal_facts(components)
    result = replace(image, data=denoised, sidecar=sidecar | motion_facts(alignment.movement))
    realigned = None if asked is None else frames
    return Denoised(result, kernel, settings, agreement, assessed, alignment.movement, realigned)


def _in_one_pose(frames: np.ndarray, unusable: np.ndarray, grid: Grid, movement: Movement) -> Alignment:
    """The frames realigned, if the `movement` is to be corrected. An unusable voxel counts as out of view."""
    if movement.source is None:
        return Alignment(frames, movement)
    if unusable.any():  # their zeros would be interpolated into their neighbours
        nearest = ndimage.distance_transform_edt(unusable, return_distances=False, return_indices=True)
        frames = frames[tuple(nearest)]
    return align(frames, grid, movement, ~unusable)


def _sidecar(given: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The input's facts and what was done to it. The image is no longer what its reconstruction's name says."""
    recorded = settings | {"mask": Path(settings["mask"]).name}
    done = {"Method": "itePGDK", "Software": "pgdk-bridge", "Version": VERSION, "Settings": recorded}
    if "Denoising" in given:
        done["Earlier"] = given["Denoising"]
    sidecar = given | {"Denoising": done}
    if "ReconMethodName" in given:
        sidecar["ReconMethodName"] = f"{given['ReconMethodName']}, then denoised by itePGDK"
    sidecar.pop("Replicates", None)  # they are those of the input
    return sidecar


def _usable_frames(frames: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames with 0 in place of all that the kernel must not learn from, and a mask of the unusable voxels."""
    # A frame that is missing everywhere is an empty one, and does not spoil its voxels.
    is_missing_frame = missing.all((0, 1, 2))
    unusable = (missing & ~is_missing_frame).any(-1)
    if missing.any():
        frames = np.where(missing | unusable[..., None], np.float32(0), frames)
    n_partly_missing = np.count_nonzero(unusable & ~missing.all(-1))
    if n_partly_missing:
        warn(f"{n_partly_missing} voxel(s) are NaN or infinite in some frames only; they are left as they are")
    if not frames.any():
        raise InputError("the image is 0 or NaN in every voxel, so there is nothing to denoise")

    hot = _stray_hot_voxels(frames)
    if hot.any():
        first = tuple(np.argwhere(hot)[0].tolist())
        warn(f"{hot.sum()} voxel(s) are far brighter than the body, the first at {first}; they are left as they are")
        frames = frames * ~hot[..., None]
        unusable |= hot
    return frames, unusable


def _stray_hot_voxels(frames: np.ndarray) -> np.ndarray:
    """Voxels apart from the body that outshine all of it, and values that no tissue reaches.

    The kernel would spread them over their dark neighbours, and scale every real difference to nothing.
    """
    parts, _ = ndimage.label(robust_mask(frames))
    sizes = np.bincount(parts.ravel())
    is_large = sizes >= min(_LARGEST_ISLAND, 0.05 * sizes[1:].sum())
    body = (parts > 0) & is_large[parts]
    peak = np.maximum(frames.max(-1), -frames.min(-1))
    body_peaks = peak[body & (peak > 0)]
    if not body_peaks.size:
        return np.zeros(peak.shape, bool)
    absurd = peak / _ABSURD_RATIO > np.quantile(body_peaks, 0.99, method="lower")
    outshines_body = peak / 2 > peak[body & ~absurd].max()
    return absurd | (~body & outshines_body)


def _without_voxels(kernel: Kernel, unusable: np.ndarray) -> Kernel:
    """The kernel in which no voxel draws on an unusable one, whose zeros would pull it down."""
    if not unusable.any():
        return kernel
    matrix = kernel.to_scipy()
    loses_weight = matrix @ unusable.ravel() > 0
    matrix.data[unusable.ravel()[matrix.indices]] = 0
    matrix.eliminate_zeros()
    sums = matrix.sum(1)
    # The other rows stay as they are to the last bit, since the temporal step magnifies rounding.
    matrix.data /= np.repeat(np.where(loses_weight, sums, 1), np.diff(matrix.indptr))
    # A voxel that is left without neighbours keeps its own value.
    pass_through = diags_array((sums == 0).astype(np.float32))
    return Kernel._adopt(matrix + pass_through, kernel.in_shape, settings=kernel.settings)
