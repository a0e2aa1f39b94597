"""An MR or CT image on the PET's grid, and how far a kernel may trust it."""

from dataclasses import dataclass
from functools import partial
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
# Offsets in FWHM of the PET. The first is what the search can be off by, so a guide is moved only beyond it. Up to the
# second one counts in full, and at the third it does more harm than good.
_LEAST_OFFSET = 0.15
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
    transform
        The matrix (4, 4), in mm, by which it was moved from where its file lies: the given one, and then the offset
        that was found. None if it was not moved, or if the image has no affine.
    """

    values: np.ndarray
    tissues: np.ndarray
    strength: float
    facts: dict[str, Any]
    transform: np.ndarray | None = None

    @property
    def offset(self) -> str | None:
        """Its distance from the PET, such as "1.4 mm". None if that was not measured."""
        return self._length("offset_")

    @property
    def moved_by(self) -> str | None:
        """How far it was moved onto the PET, beyond a given transform. None if it was not."""
        return self._length("moved_")

    def _length(self, prefix: str) -> str | None:
        key = next((key for key in self.facts if key.startswith(prefix)), None)
        return key and f"{self.facts[key]:.1f} {key.removeprefix(prefix)}"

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
        return (
            f"the guide seems misregistered by about {self.offset}, and no rigid movement was found that mends it, so "
            f"{outcome}. Look at the report's overlay, and register the guide to the PET"
        )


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
    """Compare a guide with the PET, and move it there if it is off. One that misses the body is refused.

    Parameters
    ----------
    guide
        An array of shape `image_shape`.
    frames
        Activity, of shape (*image_shape, n_frames).
    voxel_size, resolution
        As for `sampling_of`. Without them, lengths are in voxels.
    affine, transform
        The image's affine, and the matrix that the guide has been moved by.
    is_registered
        The user vouches for the guide's position, which is then neither tested nor changed.
    """
    shape = frames.shape[:-1]
    values = checked_guide(guide, shape)
    body = robust_mask(frames)
    if not body.any():
        raise InputError("the frames have no positive foreground, so there is no body to compare the guide with")
    coverage = covered_share(values, body)
    low, high = _range(values)
    values = np.clip((values - low) / (high - low), -_OUTLIERS_BEYOND, 1 + _OUTLIERS_BEYOND)
    facts: dict[str, Any] = {"strength": 1.0}
    if is_registered:
        facts["stated_registered"] = True
    else:
        sizes, fwhm = _sizes_and_fwhm(shape, voxel_size, resolution)
        unit = "voxels" if voxel_size is None else "mm"
        as_volume = (*shape, 1, 1)[:3]
        pet = tissue_image(frames).astype(np.float32).reshape(as_volume)
        measure = partial(measure_alignment, pet=pet, body=body.reshape(as_volume), voxel_size=sizes, fwhm=fwhm)
        found = measure(values.reshape(as_volume))
        if found is not None and found.matches and _sure_offset(found) > _LEAST_OFFSET * fwhm:
            moved = _moved(values.reshape(as_volume), found.movement)
            left = measure(moved)
            if left is not None and left.matches and left.offset < found.offset / 2:
                facts[f"moved_{unit}"] = round(found.offset, 2)
                if affine is not None:
                    in_mm = affine @ found.movement @ np.linalg.inv(affine)
                    transform = in_mm if transform is None else in_mm @ transform
                    facts["better_transform"] = (np.round(rigid_parameters(transform), 2) + 0.0).tolist()
                values, found = moved.reshape(shape), left
                coverage = float(np.isfinite(values[body]).mean())
        if found is not None:
            facts["strength"] = _strength(found, fwhm)
            if found.matches:
                facts[f"offset_{unit}"] = round(found.offset, 2)

    (box,) = ndimage.find_objects(body.view(np.uint8))
    tissues = values.copy()
    if is_volume(body[box].shape):  # in a single plane, every sulcus that it cuts is an island
        tissues[box] = without_islands(values[box])
    assessed = Guide(values, tissues, facts["strength"], {"coverage": round(coverage, 3)} | facts, transform)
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


def _sure_offset(alignment: GuideOffset) -> float:
    return max(alignment.certain_offset, alignment.offset / 2)  # a large error excuses only so much


def _strength(alignment: GuideOffset, fwhm: float) -> float:
    if not alignment.matches:
        return 0.0
    share = (_USELESS_OFFSET - _sure_offset(alignment) / fwhm) / (_USELESS_OFFSET - _HARMLESS_OFFSET)
    return round(float(np.clip(share, 0, 1)), 2)


def _moved(values: np.ndarray, movement: np.ndarray) -> np.ndarray:
    """A volume after a `movement` of its indices. Cubic splines keep its edges, and their overshoot is cut off."""
    is_known = np.isfinite(values)
    filled = values[tuple(ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True))]
    at_source = partial(ndimage.affine_transform, matrix=np.linalg.inv(movement)[:3], mode="nearest")
    extremes = (ndimage.minimum_filter(filled, 3), ndimage.maximum_filter(filled, 3))
    moved = np.clip(at_source(filled, order=3), *(at_source(each, order=0) for each in extremes))
    return np.where(at_source(is_known, order=0, mode="grid-constant"), moved, np.float32(np.nan))
