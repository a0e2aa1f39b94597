"""The matrices of FSL and FreeSurfer, whose meaning depends on the grids of the two images."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from ...core.errors import InputError
from ...core.grid import Grid
from ..first_bytes import first_bytes
from ..image import DynamicImage
from ..text import read_text

_LTA_START = re.compile(rb"^\s*type\s*=.*\s+nxforms\s*=", re.MULTILINE)
_SAME_PLACE = 2.0  # mm; FreeSurfer's conformed copy of an image keeps its centre to about a voxel


class Space(NamedTuple):
    """An image's `shape` (3,) and `affine` in mm. `has_nifti_order` if its voxels lie as in its NIfTI file."""

    shape: Sequence[int]
    affine: np.ndarray
    has_nifti_order: bool = True

    @classmethod
    def of(cls, image: DynamicImage | Grid) -> "Space":
        """A reconstruction's grid is saved as it is, but each converter of DICOM has its own order of voxels."""
        if isinstance(image, Grid):
            return cls(image.volume_shape, image.affine)
        return cls(image.data.shape[:3], image.affine, image.forms is not None)

    def likeness(self, other: "Space") -> int:
        """2 for the same box in space, 1 for the same centre only, and else 0."""
        centres = [apply_affine(it.affine, (np.array(it.shape) - 1) / 2) for it in (self, other)]
        sides = [np.sort(voxel_sizes(it.affine) * it.shape) for it in (self, other)]
        if np.abs(centres[0] - centres[1]).max() > _SAME_PLACE:
            return 0
        return 2 if np.allclose(sides[0], sides[1], atol=_SAME_PLACE) else 1


class Lta(NamedTuple):
    """A `matrix` in RAS mm from points of the `target` image to the `source` image. Either is None if not stated."""

    matrix: np.ndarray
    source: Space | None
    target: Space | None


def from_fsl(matrix: np.ndarray, moving: Space, reference: Space) -> np.ndarray:
    """The matrix in RAS mm from points of the reference to the moving image, for a FLIRT matrix (4, 4).

    FLIRT's leads the other way, in voxel indices times voxel sizes, with x reversed if the affine is right-handed.
    """
    from nitransforms.io.fsl import FSLLinearTransform  # slow to import

    if not (moving.has_nifti_order and reference.has_nifti_order):
        raise InputError("FSL's coordinates depend on the order of an image's voxels; give the NIfTI file that it read")
    return FSLLinearTransform(matrix).to_ras(moving=moving, reference=reference)


def is_lta_file(path: Path) -> bool:
    """Whether a file is FreeSurfer's linear transform array, by its suffix or its first lines."""
    return path.suffix.lower() == ".lta" or bool(_LTA_START.search(first_bytes(path, 4096)))


def read_lta(path: Path) -> list[Lta]:
    """The transforms of an LTA file, of voxels to voxels or of RAS to RAS."""
    from nitransforms.io import TransformFileError
    from nitransforms.io.lta import FSLinearTransformArray

    # The library cannot read names with spaces, and none is needed.
    text = re.sub(r"^(filename\s*=|subject).*", r"\1 unnamed", read_text(path), flags=re.MULTILINE)
    try:
        return [
            Lta(np.array(lta.to_ras()), _stated_space(lta["src"]), _stated_space(lta["dst"]))
            for lta in FSLinearTransformArray.from_string(text).xforms
        ]
    except (NotImplementedError, KeyError, TypeError):
        raise InputError(
            "only LTA types 0 and 1 are read; convert it with `lta_convert --inlta IN --outlta OUT`"
        ) from None
    except (TransformFileError, AssertionError, ValueError, IndexError):
        raise InputError("this is not a whole LTA file") from None


def _stated_space(geometry: Any) -> Space | None:
    return Space(geometry["volume"].tolist(), geometry.as_affine()) if geometry["valid"] else None
