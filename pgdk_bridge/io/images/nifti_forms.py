"""The two orientations of a NIfTI file, its qform and its sform. Programs differ in which one they obey."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from nibabel import aff2axcodes
from nibabel.spatialimages import HeaderDataError

from ...core.errors import warn

MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}
_PLAIN_FIELDS = ("qform_code", "sform_code", "quatern_b", "quatern_c", "quatern_d")
_LENGTH_FIELDS = ("qoffset_x", "qoffset_y", "qoffset_z", "srow_x", "srow_y", "srow_z")
_SAME_PLACE = 0.1  # voxels


@dataclass(frozen=True, eq=False)
class NiftiForms:
    """A file's `header`, and the `affine` in mm that was taken from it: the sform if it has a code, else the qform."""

    header: Any
    affine: np.ndarray

    @property
    def _mm_per_unit(self) -> float:
        return MM_PER_UNIT.get(self.header.get_xyzt_units()[0], 1.0)

    def write_to(self, header: Any) -> None:
        """Put both forms and their codes into another header, in mm. Nothing else is copied, so no name is."""
        for name in _PLAIN_FIELDS:
            header[name] = self.header[name]
        for name in _LENGTH_FIELDS:
            header[name] = self.header[name] * self._mm_per_unit
        header["pixdim"][0] = self.header["pixdim"][0]  # the qform's handedness
        header["pixdim"][1:4] = self.header["pixdim"][1:4] * self._mm_per_unit

    def warn_of_disagreement(self, path: object) -> None:
        """Warn if both forms are stated, and put the voxels in different places."""
        if not (self.header["qform_code"] and self.header["sform_code"]):
            return
        sform = self.header.get_sform()
        try:
            qform = self.header.get_qform()
        except (HeaderDataError, ValueError):
            warn(f"{path}: its qform is no valid orientation; the sform is used")
            return
        if not np.isfinite([qform, sform]).all():
            warn(f"{path}: its qform or its sform holds values that are not finite; the sform is used")
            return
        shape = (*self.header.get_data_shape(), 1, 1)[:3]
        corners = np.array([(*corner, 1) for corner in product(*((0, size) for size in shape))]).T
        apart = np.linalg.norm((qform - sform) @ corners, axis=0).max()
        if apart > _SAME_PLACE * np.linalg.norm(sform[:3, :3], axis=0).min():
            warn(
                f"{path}: its two orientations disagree: the qform ({axis_letters(qform)}) and the sform "
                f"({axis_letters(sform)}) put voxels up to {apart * self._mm_per_unit:.3g} mm apart. "
                "The sform is used here and both are kept, but other programs may use the qform"
            )


def axis_letters(affine: np.ndarray) -> str:
    """The direction in which each axis runs, such as RAS."""
    return "".join(code or "?" for code in aff2axcodes(affine))
