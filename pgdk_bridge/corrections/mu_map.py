"""From a CT image or a mu map in any unit to the linear attenuation coefficient mu at 511 keV."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.grid import Grid
from .resampling import resampled

MU_WATER = 0.0096  # per mm, at 511 keV
_BONE_FROM_HU = 50  # where the slope of a tube voltage begins
TUBE_VOLTAGES = (30, 160)  # kVp, of any CT
_AIR_BELOW_HU = -900  # the noise of air would otherwise add up along a line
_CT_REACHES_HU = -500  # every CT image has some air, and no mu map is this negative
_UNITS_PER_MU = {"per-mm": 1, "per-cm": 10, "per-cm-x10000": 100_000}
# Siemens's MR-based maps give all soft tissue this one stored value, as no CT or MR image would.
_SIEMENS_SOFT_TISSUE = 1000
_LEAST_SHARE_OF_SOFT_TISSUE = 0.1


@dataclass(frozen=True, eq=False)
class MuMap:
    """The linear attenuation coefficients at 511 keV, in the voxels of the image that they came from."""

    values: np.ndarray  # in 1/mm, of shape (x, y, z); outside them nothing attenuates
    affine: np.ndarray  # (4, 4), from a voxel's indices to the PET's NIfTI coordinates in mm
    note: str = "from a mu map"  # for the sidecar
    transform: np.ndarray = field(default_factory=lambda: np.eye(4))  # the user's, which `affine` includes

    def on_grid(self, grid: Grid) -> np.ndarray:
        """mu in 1/mm in the voxels of `grid`, which its affine places."""
        return resampled(self.values, np.linalg.inv(self.affine) @ grid.affine, grid.shape)

    def moved(self, matrix: np.ndarray) -> "MuMap":
        """The map after a movement, which is a matrix of shape (4, 4) in NIfTI coordinates."""
        return replace(self, affine=matrix @ self.affine)

    def covering_grid(self, like: Grid, voxel_size: Any = None, *, inside: bool = False) -> Grid:
        """The smallest grid that holds all that attenuates, such as a bed that lies outside the PET image.

        It continues the voxels of `like`, or has its axes and another `voxel_size` in mm. With `inside`, it leaves out
        what lies beyond `like`.
        """
        if voxel_size is not None:
            field_mm = np.multiply(like.shape, like.voxel_size)
            like = like.resized(shape=np.ceil(field_mm / voxel_size).astype(int).tolist(), voxel_size=voxel_size)
        attenuates = self.values > 0
        used = [np.flatnonzero(attenuates.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        # Interpolation reaches one voxel beyond the last centre.
        corners = np.array(list(product(*((index[0] - 1, index[-1] + 1) for index in used), [1])))
        in_like = (corners @ (np.linalg.inv(like.affine) @ self.affine).T)[:, :3]
        first = np.floor(in_like.min(0))
        last = np.ceil(in_like.max(0))
        if inside:
            first, last = np.clip([first, last], 0, np.subtract(like.shape, 1))
        shift = np.eye(4)
        shift[:3, 3] = first
        shape = (last - first + 1).astype(int).tolist()
        origin = like.origin + first * like.voxel_size
        return Grid(shape, like.voxel_size, origin=origin, affine=like.affine @ shift)


def units_by_value(values: np.ndarray) -> str:
    """An image's unit, judged by its air and its tissue: "hounsfield", "per-mm", "per-cm" or "per-cm-x10000"."""
    if values.min() < _CT_REACHES_HU:
        return "hounsfield"
    positive = values[values > 0]
    tissue = 0.0
    if positive.size:
        tissue = np.median(positive[positive > 0.2 * np.percentile(positive, 99)])
    for units, water in (("per-mm", MU_WATER), ("per-cm", 10 * MU_WATER)):
        if water / 3 < tissue < 3 * water:
            return units
    if np.count_nonzero(positive == _SIEMENS_SOFT_TISSUE) > _LEAST_SHARE_OF_SOFT_TISSUE * positive.size:
        return "per-cm-x10000"
    raise InputError(
        f"its tissue has values near {tissue:.3g}, which is neither mu per mm ({MU_WATER}), mu per cm, nor Hounsfield "
        "units (air at -1000); convert it, or --assume mu_units=per-mm, per-cm, per-cm-x10000 or hounsfield"
    )


def bone_slope_at(tube_voltage: float) -> float:
    """The slope of mu / mu_water over HU / 1000 in bone, for a CT of this voltage in kVp.

    It is 0.40, 0.475, 0.53 and 0.58 at 80, 100, 120 and 140 kVp in STIR's table: linear in log(kVp), within 0.002.
    """
    return float(0.4 + 0.328 * np.log(tube_voltage / 80))


def mu_per_mm(values: np.ndarray, units: str) -> np.ndarray:
    """A mu map in one of the units of `units_by_value`, in 1/mm and never negative."""
    return np.maximum(values, 0) / np.float32(_UNITS_PER_MU[units])


def mu_of_ct(values: np.ndarray, bone_slope: float, *, bone_from: float = _BONE_FROM_HU) -> np.ndarray:
    """A CT in Hounsfield units, as mu at 511 keV in 1/mm.

    The scaling is bilinear: mu / mu_water = 1 + HU / 1000 up to `bone_from` HU, and rises with `bone_slope` beyond.
    """
    if values.min() > _CT_REACHES_HU:
        raise InputError(
            f"a CT in Hounsfield units has air near -1000, but the lowest value is {values.min():g}; "
            "calibrate it, or for an Inveon's try --assume ct_needs_calibration=true"
        )
    # Bone absorbs X-rays far more than its density accounts for at 511 keV, so the line bends.
    as_water = values - np.float32(1 - bone_slope) * np.maximum(values - bone_from, 0)
    return np.where(values < _AIR_BELOW_HU, np.float32(0), MU_WATER * (1 + as_water / 1000))
