"""An MR or CT image on the PET's grid, and how far a kernel may trust it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.arrays import to_numpy
from ..core.checks import same_grid
from ..core.errors import InputError, warn
from ..core.rigid import rigid_parameters
from .guide_alignment import GuideOffset, measure_alignment
from .guide_islands import without_islands
from .mask import robust_mask, tissue_image
from .sampling import sampling_of

_LEAST_COVERAGE = 0.02
_MOST_PLANES_OF_A_SLICE = 2
_AIR_BELOW = 0.1  # of the guide's range
_OUTLIERS_BEYOND = 3  # times that range
# In FWHM of the PET: up to the first offset a guide counts in full. At the second it does more harm than good.
_HARMLESS_OFFSET = 0.3
_USELESS_OFFSET = 0.48
_FINEST_RESOLUTION = 2.0  # voxels


@dataclass(frozen=True)
class Guide:
    """A guide that has been compared with the PET.

    Attributes
    ----------
    values
        Of the image's shape, scaled so that nearly all lie from 0 to 1, and NaN where the guide is not known.
    tissues
        What kernels use: the same, but in a volume without small islands.
    strength
        Its weight in the kernel: 1, or down to 0 if it is misregistered.
    facts
        What a record says of it, as plain values.
    """

    values: np.ndarray
    tissues: np.ndarray
    strength: float
    facts: dict[str, Any]

    @property
    def offset(self) -> str | None:
        """Its distance from the PET, such as "1.4 mm". None if that was not measured."""
        key = next((key for key in self.facts if key.startswith("offset_")), None)
        return key and f"{self.facts[key]:.1f} {key.removeprefix('offset_')}"

    @property
    def problem(self) -> str | None:
        """The warning for a guide that seems misregistered. None if it counts in full."""
        if self.strength == 1:
            return None
        outcome = f"it counts only {self.strength:.0%}" if self.strength else "it is not used"
        if self.offset is None:
            return (
                "the guide seems misregistered, or shows nothing that the PET shows: they have no edges in common, so "
                f"{outcome}. Overlay the two, and check that they are of one subject and in one place. If they are, "
                "give --guide-registered"
            )
        cure = "Overlay the two, and register the guide to the PET"
        if "better_transform" in self.facts:
            numbers = ",".join(f"{value:g}" for value in self.facts["better_transform"])
            cure = f"Look at the report's overlay, and register the guide or try --guide-transform={numbers}"
        return f"the guide seems misregistered by about {self.offset}, so {outcome}. {cure}"


def as_guide(guide: Any, frames: np.ndarray, voxel_size: Any, resolution: float | None) -> Guide | None:
    """A builder's `guide`, compared with its `frames` unless that has been done."""
    if guide is None or isinstance(guide, Guide):
        return guide
    return assess_guide(guide, frames, voxel_size=voxel_size, resolution=resolution)


def guide_settings(guide: Guide | None) -> dict[str, Any]:
    """What a kernel stores of its guide."""
    return {} if guide is None else {"guide": guide.facts}


def checked_guide(guide: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An array on the image's grid as float32 of `shape`, with NaN for all that is not finite or is masked."""
    if isinstance(guide, np.ma.MaskedArray):
        guide = np.ma.filled(guide.astype(np.float32), np.nan)
    values = to_numpy(guide) if hasattr(guide, "dtype") else np.asarray(guide)
    if values.dtype.kind not in "biuf":
        raise InputError(f"guide must be an array of numbers on the image's grid, found {type(guide).__name__}")
    if not same_grid(values.shape, shape):
        raise InputError(
            f"guide must have the image's shape {shape}, found {values.shape}; "
            "`reconstruct` resamples a guide that is given as a file"
        )
    values = values.reshape(shape).astype(np.float32)
    return np.where(np.isfinite(values), values, np.float32(np.nan))


def air_level(values: np.ndarray) -> float:
    """The value up to which a guide shows air. A guide that is blank is refused."""
    low, high = _range(values)
    return low + _AIR_BELOW * (high - low)


def covered_share(values: np.ndarray, body: np.ndarray) -> float:
    """The share of the `body` in which the guide is known. A guide that misses the body is refused."""
    in_body = values[body]
    known = in_body[np.isfinite(in_body)]
    n_tissue = np.count_nonzero(known > air_level(values))
    if n_tissue < _LEAST_COVERAGE * in_body.size:
        raise InputError(
            f"the guide misses the body: it shows anything but air in only {n_tissue / in_body.size:.1%} of it. "
            "Register it to the PET, or move it there with --guide-transform"
        )
    return known.size / in_body.size


def assess_guide(
    guide: Any,
    frames: np.ndarray,
    *,
    voxel_size: Any = None,
    resolution: float | None = None,
    affine: np.ndarray | None = None,
    transform: np.ndarray | None = None,
    is_registered: bool = False,
) -> Guide:
    """Compare a guide with the PET. One that misses the body is refused, and one that is out of place draws a warning.

    Parameters
    ----------
    guide
        An array of shape `image_shape`.
    frames
        Activity, of shape (*image_shape, n_frames).
    voxel_size, resolution
        As for `sampling_of`. Without them, lengths are in voxels.
    affine, transform
        The image's affine, and the matrix that the guide has been moved by. With the first, the warning says which
        `guide_transform` would fit.
    is_registered
        The user vouches for the guide's position, which is then not tested.
    """
    shape = frames.shape[:-1]
    values = checked_guide(guide, shape)
    body = robust_mask(frames)
    if not body.any():
        raise InputError("the frames have no positive foreground, so there is no body to compare the guide with")
    facts: dict[str, Any] = {"coverage": round(covered_share(values, body), 3)}
    low, high = _range(values)
    values = np.clip((values - low) / (high - low), -_OUTLIERS_BEYOND, 1 + _OUTLIERS_BEYOND)
    (box,) = ndimage.find_objects(body.view(np.uint8))
    tissues = values.copy()
    if is_volume(body[box].shape):  # in a single plane, every sulcus that it cuts is an island
        tissues[box] = without_islands(values[box])

    if is_registered:
        return Guide(values, tissues, 1.0, facts | {"strength": 1.0, "stated_registered": True})
    sizes, fwhm = _sizes_and_fwhm(shape, voxel_size, resolution)
    as_volume = (*shape, 1, 1)[:3]
    pet = tissue_image(frames).astype(np.float32).reshape(as_volume)
    alignment = measure_alignment(values.reshape(as_volume), pet, body.reshape(as_volume), sizes, fwhm)
    if alignment is None:
        return Guide(values, tissues, 1.0, facts | {"strength": 1.0})
    strength = _strength(alignment, fwhm)
    facts["strength"] = strength
    if alignment.matches:
        facts["offset_voxels" if voxel_size is None else "offset_mm"] = round(alignment.offset, 2)
        if strength < 1 and affine is not None:
            facts["better_transform"] = _better_transform(alignment, affine, transform)
    assessed = Guide(values, tissues, strength, facts)
    if problem := assessed.problem:
        warn(problem)
    return assessed


def is_volume(shape: tuple[int, ...]) -> bool:
    """Whether an image is more than two planes thick along all of three axes."""
    return len(shape) == 3 and min(shape) > _MOST_PLANES_OF_A_SLICE


def _range(values: np.ndarray) -> tuple[float, float]:
    """The guide's darkest and brightest values, without outliers. An object may fill very little of the image."""
    known = values[np.isfinite(values)]
    if not known.size or known.min() == known.max():
        raise InputError("the guide shows nothing: it has the same value, or NaN, wherever it meets the image")
    known = known[:: known.size // 2_000_000 * 2 + 1] if known.size > 2_000_000 else known
    low, high = np.quantile(known, [0.001, 0.999]).tolist()
    return (low, high) if high > low else (float(np.nanmin(values)), float(np.nanmax(values)))


def _sizes_and_fwhm(shape: tuple[int, ...], voxel_size: Any, resolution: float | None) -> tuple[np.ndarray, float]:
    """The voxel size along three axes, and the resolution in the same unit."""
    sampling = sampling_of(shape, voxel_size, resolution)
    sizes = np.ones(3)
    if voxel_size is not None:
        sizes[: len(shape)] = np.resize(voxel_size, len(shape))
    is_long = np.array(shape) > 1
    lengths = np.multiply(sampling.at_least(_FINEST_RESOLUTION).voxels_per_fwhm, sizes[: len(shape)])
    return sizes, float(lengths[is_long].min()) if is_long.any() else 1.0


def _strength(alignment: GuideOffset, fwhm: float) -> float:
    if not alignment.matches:
        return 0.0
    offset = max(alignment.certain_offset, alignment.offset / 2)  # a large error excuses only so much
    share = (_USELESS_OFFSET - offset / fwhm) / (_USELESS_OFFSET - _HARMLESS_OFFSET)
    return round(float(np.clip(share, 0, 1)), 2)


def _better_transform(alignment: GuideOffset, affine: np.ndarray, transform: np.ndarray | None) -> list[float]:
    """The six numbers that would move the guide's file onto the PET, in place of `transform`."""
    movement = affine @ alignment.movement @ np.linalg.inv(affine)
    if transform is not None:
        movement = movement @ transform
    return (np.round(rigid_parameters(movement), 2) + 0.0).tolist()
