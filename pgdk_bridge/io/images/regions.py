"""Masks and atlases, as NIfTI or FreeSurfer's .mgz, brought onto the grid of an image."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pydicom
from nibabel import orientations
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.freesurfer.mghformat import MGHError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from ...core.checks import Shape, same_grid
from ...core.errors import InputError, warn
from ...core.files import PathName, about, existing_file
from ...corrections.resampling import resampled_labels
from ..dicom.finding import is_dicom_file
from ..image import DynamicImage, check_size, read_volume
from ..tables.label_names import names_path, read_label_names

_POSITION_TOLERANCE = 0.05  # voxels
_LARGEST_EXACT_FLOAT32 = 2**24
_LARGEST_LABEL = 2**53
_SCANNER_SPACE = 1
_TEMPLATE_SPACES = {3: "Talairach", 4: "MNI", 5: "a template's"}
_DICOM_REGIONS = {
    "RTSTRUCT": ("RT structure set (RTSTRUCT), which holds contours", "3D Slicer, plastimatch or dcmrtstruct2nii"),
    "SEG": ("segmentation (SEG)", "3D Slicer or dcmqi's segimage2itkimage"),
}
_MAX_LABELS_IN_MESSAGE = 8
_MAX_SAMPLED_VOXELS = 100_000
# Gives the matrix (4, 4) in mm that moves a file's regions onto the image, or None.
TransformOf = Callable[[DynamicImage], np.ndarray | None]


@dataclass(frozen=True)
class _Volume:
    """A file's `values` of shape (x, y, z), its affine in mm, and NIfTI's code of the space that this leads to.

    If it `is_registered`, the affine holds a transform onto the image.
    """

    values: np.ndarray
    affine: np.ndarray
    space: int
    is_registered: bool = False

    @property
    def has_position(self) -> bool:
        # The identity is what a mask gets when it is saved from a bare array.
        return self.space != 0 and not np.allclose(self.affine, np.eye(4))


def read_mask(path: PathName, shape: Shape, affine: np.ndarray | None) -> np.ndarray:
    """True where a volume holds neither 0 nor NaN, for an image of this spatial `shape` and `affine` in mm.

    On another grid it is resampled, with a warning. If the image or the mask has no affine, only the shapes must agree.
    """
    volume = _read(path)
    volume = replace(volume, values=volume.values != 0)
    if affine is None or np.allclose(volume.affine, np.eye(4)):
        affine = volume.affine
        volume = replace(volume, space=0)
    return _on_grid(path, volume, shape, affine)


def read_image_mask(
    path: PathName, image: DynamicImage, *, is_one_region: bool = False, transform_of: TransformOf | None = None
) -> np.ndarray:
    """As `read_mask`, for an image in memory. `is_one_region` refuses several values beside 0, as an atlas has."""
    volume = _registered(_read(path), transform_of)
    is_inside = volume.values != 0
    if is_one_region and len(np.unique(volume.values[is_inside])) > 1:
        raise InputError(
            f"{path}: a mask holds 0 and one other value, found more; for an atlas, give --atlas and a label"
        )
    return _on_grid(path, replace(volume, values=is_inside), image.data.shape[:3], image.affine, image.space)


def read_atlas(
    path: PathName, image: DynamicImage, *, transform_of: TransformOf | None = None
) -> tuple[np.ndarray, dict[int, str]]:
    """The label (x, y, z) of each of the image's voxels, 0 outside the atlas, and the name of each label that occurs.

    On another grid the volume is resampled, with a warning. A label's name is its number, unless a table beside
    the atlas names it.
    """
    volume = _registered(_read(path), transform_of)
    if volume.values.dtype == np.float32 and volume.values.max() > _LARGEST_EXACT_FLOAT32:
        warn(
            f"{path}: is stored as 32-bit floats, which round labels above {_LARGEST_EXACT_FLOAT32}, "
            "so regions may have merged; give a copy of the original that is stored as integers"
        )
    own_labels = np.rint(np.clip(volume.values, -1, _LARGEST_LABEL, dtype=np.float64)).astype(np.int64)
    if (own_labels < 0).any() or np.abs(volume.values - own_labels).max() > 0.01:
        raise InputError(
            f"{path}: labels must be whole numbers from 0 up; if the atlas was interpolated, give the original, "
            "which may lie on another grid"
        )
    labels = _on_grid(path, replace(volume, values=own_labels), image.data.shape[:3], image.affine, image.space)

    named = read_label_names(names_path(path)) if names_path(path).is_file() else {}
    names = {label: named.get(label, str(label)) for label in np.unique(own_labels).tolist() if label}
    kept = set(np.unique(labels).tolist())
    if lost := [name for label, name in names.items() if label not in kept]:
        more = ", ..." if len(lost) > _MAX_LABELS_IN_MESSAGE else ""
        warn(
            f"{path}: {len(lost)} of its regions lie outside the image, or fill most of none of its voxels, "
            f"and are left out: {', '.join(lost[:_MAX_LABELS_IN_MESSAGE])}{more}"
        )
    return labels, {label: name for label, name in names.items() if label in kept}


def same_voxels(shape: Shape, affine: np.ndarray, other_shape: Shape, other_affine: np.ndarray) -> bool:
    """Whether two grids have their voxels in the same places, in any order of the axes."""
    to_other = np.linalg.solve(other_affine, affine)
    reoriented_shape, offset = _reoriented(shape, to_other)[1:]
    return same_grid(reoriented_shape, other_shape) and offset <= _POSITION_TOLERANCE


def _reoriented(shape: Shape, to_image: np.ndarray) -> tuple[np.ndarray, Shape, float]:
    """The flips and swaps that give a volume the image's axes, its shape then, and its corners' offset in voxels."""
    if not np.isfinite(to_image).all() or np.linalg.matrix_rank(to_image) < 4:
        raise InputError("its affine is not invertible")
    orientation = orientations.io_orientation(to_image)
    new_shape = tuple(shape[axis] for axis in np.argsort(orientation[:, 0]))
    corners = np.array(list(product(*((0, length - 1) for length in new_shape))))
    in_image = apply_affine(to_image @ orientations.inv_ornt_aff(orientation, shape), corners)
    return orientation, new_shape, float(np.abs(in_image - corners).max())


def _registered(volume: _Volume, transform_of: TransformOf | None) -> _Volume:
    transform = transform_of(DynamicImage(volume.values[..., None], volume.affine)) if transform_of else None
    return volume if transform is None else _Volume(volume.values, transform @ volume.affine, _SCANNER_SPACE, True)


def _read(path: PathName) -> _Volume:
    """One volume, with large labels exact. NaN counts as 0."""
    path = existing_file(path)
    _refuse_dicom(path)
    is_mgh = path.suffix.lower() in (".mgz", ".mgh")
    data, affine = _read_mgh(path) if is_mgh else read_volume(path, exact=True)
    if data.shape[3] != 1:
        raise InputError(f"{path}: a mask or an atlas must be one volume, found {data.shape[3]} frames")
    values = np.nan_to_num(data[..., 0], posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{path}: the region is empty: every voxel is 0")
    if is_mgh:
        return _Volume(values, affine, _SCANNER_SPACE)
    nifti: Any = nib.load(path)
    space = int(nifti.header.get("sform_code", 0)) or int(nifti.header.get("qform_code", 0))
    return _Volume(values, affine, space)


def _read_mgh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """FreeSurfer's volume, of shape (x, y, z, frames), and its affine to the scanner's RAS in mm."""
    with about(path):
        try:
            with ImageOpener(path) as file:  # nib.load leaves this format's file open
                mgh = nib.MGHImage.from_stream(file.fobj)
                check_size([int(length) for length in mgh.shape])
                values = np.asanyarray(mgh.dataobj)
        except InputError:
            raise
        except (MGHError, HeaderDataError, OSError, EOFError, ValueError, KeyError, TypeError, zlib.error):
            raise InputError("not a FreeSurfer volume, or cut short") from None
    return values.astype(values.dtype.newbyteorder("=")).reshape((*values.shape, 1)[:4]), mgh.affine


def _refuse_dicom(path: Path) -> None:
    if is_dicom_file(path):
        modality = pydicom.dcmread(path, force=True, specific_tags=["Modality"]).get("Modality")
        kind, tool = _DICOM_REGIONS.get(modality, ("image", "`pgdk convert` or dcm2niix"))
        raise InputError(f"{path}: this is a DICOM {kind}, but regions must be NIfTI or .mgz; convert it with {tool}")


def _on_grid(path: PathName, volume: _Volume, shape: Shape, affine: np.ndarray, space: int = 0) -> np.ndarray:
    """The volume's values at the voxels of an image with this shape, affine and code of its space."""
    with about(path):
        orientation, _, offset = _reoriented(volume.values.shape, np.linalg.solve(affine, volume.affine))
        reoriented = orientations.apply_orientation(volume.values, orientation)
        if same_grid(reoriented.shape, shape) and offset <= _POSITION_TOLERANCE:
            return reoriented.reshape(shape)

        if not volume.has_position or np.allclose(affine, np.eye(4)):
            evidence = f"its shape is {volume.values.shape} and the image's is {shape}"
            if same_grid(reoriented.shape, shape):
                evidence = f"its affine puts voxels up to {offset:.3g} voxels from the image's"
            raise InputError(
                f"is on another grid: {evidence}. It cannot be resampled, because it or the image states no place "
                "in the scanner; save it with the image's affine"
            )
        if space == _SCANNER_SPACE and volume.space in _TEMPLATE_SPACES:
            warn(
                f"{path}: its header says {_TEMPLATE_SPACES[volume.space]} space, and the image's says the "
                "scanner's; unless the two were registered, the regions lie in the wrong place"
            )
        return _resampled(path, volume, (*shape, 1, 1)[:3], affine).reshape(shape)


def _resampled(path: PathName, volume: _Volume, shape: Shape, affine: np.ndarray) -> np.ndarray:
    image_to_volume = np.linalg.solve(volume.affine, affine)
    values = resampled_labels(volume.values, image_to_volume, shape)
    share_outside = _share_outside(volume.values, np.linalg.inv(image_to_volume), shape)
    if not values.any() and share_outside == 1:
        raise InputError("does not overlap the image, so the two are not in one space; register it to the image")
    if not values.any():
        raise InputError("its region is too small to fill most of any voxel of the image; draw a larger one")

    is_finer = (np.linalg.norm(image_to_volume[:3, :3], axis=0) > 1.01).any()
    message = (
        f"{path}: is on another grid ({_grid_text(volume.values.shape, volume.affine)}), and is resampled onto the "
        f"image's ({_grid_text(shape, affine)}) through their affines, by "
        f"{'majority' if is_finer else 'nearest neighbour'}"
    )
    message += "" if volume.is_registered else ". Nothing is registered"
    if share_outside >= 0.01:
        warn(f"{message}, and {share_outside:.0%} of it lies outside the image")
    elif not volume.is_registered:
        warn(message)
    return values


def _share_outside(values: np.ndarray, to_image: np.ndarray, shape: Shape) -> float:
    """The share of the voxels with a label whose centres lie outside the image."""
    labelled = np.flatnonzero(values)
    sample = labelled[:: 1 + len(labelled) // _MAX_SAMPLED_VOXELS]
    positions = apply_affine(to_image, np.transpose(np.unravel_index(sample, values.shape)))
    return float(np.mean(((positions < -0.5) | (positions > np.array(shape) - 0.5)).any(axis=1)))


def _grid_text(shape: Shape, affine: np.ndarray) -> str:
    sizes = " x ".join(f"{size:.3g}" for size in voxel_sizes(affine))
    return f"{' x '.join(map(str, shape))} voxels of {sizes} mm"
