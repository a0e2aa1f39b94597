"""The option `guide`: an MR or CT image, brought onto the PET's grid."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from ..core.checks import Shape, same_grid
from ..core.errors import InputError
from ..core.files import about
from ..core.grid import Grid
from ..corrections.resampling import resampled
from ..io.image import DynamicImage
from ..io.tables.transform import read_transform
from ..kernels.guide import air_level, checked_guide
from ..readers.anatomy import check_one_volume, load_anatomy

_LEAST_KNOWN = 0.49  # of a voxel; one that the guide's edge cuts in half still counts


class PlacedGuide(NamedTuple):
    """A guide on the image's grid, with NaN where it does not reach, and the matrix that it was moved by, if any.

    `own_grid` has the sidecar's keys for the shape and the affine of its file, which tell an atlas that goes with it.
    """

    values: np.ndarray
    transform: np.ndarray | None
    own_grid: dict[str, Any]


def read_guide(
    guide: Any,
    transform: Any,
    shape: Shape,
    grid: Grid | None,
    load_options: Mapping[str, Any] | None = None,
    pet: DynamicImage | None = None,
) -> PlacedGuide | None:
    """Read the options `guide` and `guide_transform`. Returns None if there is no guide.

    Parameters
    ----------
    guide
        The name of an image, a loaded one (ours or nibabel's), an array of `shape`, or None.
    transform
        What `read_transform` takes, or None. It moves the guide onto the PET, in the mm of their affines.
    shape, grid
        Of the PET image. Without a grid, the guide must have that shape and stays where it is.
    load_options
        Those that the PET was read with. What is assumed of its files also holds for a CT in the same format.
    pet
        The PET image, unless that is raw data.
    """
    if guide is None:
        if transform is not None:
            raise InputError("guide_transform moves the guide, but there is none; give --guide")
        return None
    image = _as_image(guide, load_options or {})
    with about("guide_transform"):
        moved = image if isinstance(image, DynamicImage) else None
        matrix = None if transform is None else read_transform(transform, moved, pet or grid)
    with about(guide if isinstance(guide, str | PathLike) else "guide"):
        values = _on_grid(image, matrix, shape, grid)
    if _has_place(image, shape):
        return PlacedGuide(values, matrix, {"Shape": list(image.data.shape[:3]), "Affine": image.affine.tolist()})
    return PlacedGuide(values, matrix, {})


def write_guide_transform(path: Path, transform: np.ndarray) -> None:
    """The matrix as `guide_transform` and `atlas_transform` read it."""
    np.savetxt(path, transform, "%.9f")


def _has_place(image: Any, shape: Shape) -> bool:
    """The identity is what an image gets when it is saved from a bare array."""
    if not isinstance(image, DynamicImage):
        return False
    return not (np.allclose(image.affine, np.eye(4)) and same_grid(image.data.shape[:3], shape))


def _as_image(guide: Any, load_options: Mapping[str, Any]) -> Any:
    """A `DynamicImage` of one volume, or else the bare array that was given."""
    if isinstance(guide, str | PathLike):
        return load_anatomy(guide, assume=load_options.get("assume"))
    if isinstance(guide, nib.spatialimages.SpatialImage):
        data = guide.get_fdata(dtype=np.float32, caching="unchanged")
        affine = np.eye(4) if guide.affine is None else guide.affine
        guide = DynamicImage(data.reshape(*(*data.shape, 1, 1)[:3], -1), affine)
    if isinstance(guide, DynamicImage):
        with about("guide"):
            check_one_volume(guide)
    return guide


def _on_grid(image: Any, transform: np.ndarray | None, shape: Shape, grid: Grid | None) -> np.ndarray:
    values = image.data[..., 0] if isinstance(image, DynamicImage) else image
    has_place = _has_place(image, shape)
    if grid is None and (transform is not None or (has_place and not same_grid(values.shape, shape))):
        raise InputError("the projector has no grid to place the guide on; give as_operator a grid")
    if grid is None or not (has_place or transform is not None):
        values = checked_guide(values, shape)
        air_level(values)
        return values
    values = checked_guide(values, values.shape if has_place else grid.volume_shape)
    air = air_level(values)
    affine = image.affine if has_place else grid.affine
    if transform is not None:
        affine = transform @ affine
    on_grid = _resampled_where_known(values, np.linalg.inv(affine) @ grid.affine, grid.volume_shape)
    if not (on_grid > air).any():
        raise InputError(
            f"the guide misses the body: it shows nothing in the PET's field of view, which is centred at "
            f"{_centre(grid.affine, grid.volume_shape)} mm, while its own centre is at {_centre(affine, values.shape)} "
            "mm. Register it to the PET, or move it there with --guide-transform"
        )
    return on_grid.reshape(shape)


def _resampled_where_known(values: np.ndarray, grid_to_guide: np.ndarray, shape: Shape) -> np.ndarray:
    """Each voxel is the mean of its known values, so neither NaN nor the guide's faces darken their neighbours."""
    is_known = np.isfinite(values)
    sums = resampled(np.where(is_known, values, np.float32(0)), grid_to_guide, shape)
    known_share = resampled(is_known.astype(np.float32), grid_to_guide, shape)
    return np.where(known_share > _LEAST_KNOWN, sums / np.maximum(known_share, _LEAST_KNOWN), np.float32(np.nan))


def _centre(affine: np.ndarray, shape: Shape) -> str:
    position = nib.affines.apply_affine(affine, (np.array(shape) - 1) / 2)
    return f"({', '.join(f'{round(value):d}' for value in position.tolist())})"
