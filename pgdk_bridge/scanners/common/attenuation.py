"""The CT image or mu map that the option `attenuation` names, checked and moved onto the PET."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import numbers
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid, checked_affine, middle_of
from ...corrections.mu_map import TUBE_VOLTAGES, MuMap, bone_slope_at, mu_of_ct, mu_per_mm, units_by_value
from ...io.image import DynamicImage
from ...io.tables.transform import read_transform
from .assumptions import CommonAssumptions

_COARSE_SHAPE = (48, 48, 48)
_WIDEST_ANIMAL_FIELD = 200  # mm
_DENSE_BONE_HU = 300
_LEAST_BONE = 0.02  # of all attenuation; with less, the tube voltage does not matter
_UNITS_OF_ACTIVITY = ("Bq/mL", "kBq/mL", "MBq/mL")


def mu_map_of(path: Path, image: DynamicImage, transform: Any, assume: CommonAssumptions, field_of_view: Grid) -> MuMap:
    """The mu map from the `image` at `path`, moved by `transform`. It must lie in the field of view, in NIfTI mm."""
    with about("attenuation_transform"):
        move = np.eye(4) if transform is None else read_transform(transform, image)
    with about(path):
        if image.data.shape[-1] != 1:
            raise InputError(f"a CT or mu map has one frame, found {image.data.shape[-1]}")
        # Consoles store mu maps as PET images, some with the unit of activity, so the user may overrule it.
        if image.acquisition.unit in _UNITS_OF_ACTIVITY and assume.mu_units is None:
            raise InputError(
                "this is a PET image, but attenuation needs a CT or a mu map; "
                "if it is a mu map, state its unit, as in --assume mu_units=per-cm"
            )
        values = numbers("the image", image.data[..., 0])
        units = assume.mu_units or ("hounsfield" if image.acquisition.unit == "HU" else units_by_value(values))
        if units == "hounsfield":
            mu, note = _from_ct(path, values, image.sidecar.get("KVP"), assume, field_of_view)
        else:
            mu, note = mu_per_mm(values, units), f"from a mu map ({units})"
        mu_map = MuMap(mu * np.float32(assume.attenuation_scale), move @ checked_affine(image.affine), note, move)
    _check_share_in_view(path, mu_map, field_of_view)
    return mu_map


def _from_ct(
    path: Path, hounsfield: np.ndarray, stated_voltage: Any, assume: CommonAssumptions, field_of_view: Grid
) -> tuple[np.ndarray, str]:
    """mu in 1/mm, with the bone slope of the tube voltage unless the user gives one, and the sidecar's note."""
    if assume.bone_slope is not None:
        return mu_of_ct(hounsfield, assume.bone_slope, bone_from=0), "from a CT image"
    is_stated = isinstance(stated_voltage, int | float) and TUBE_VOLTAGES[0] <= stated_voltage <= TUBE_VOLTAGES[1]
    if voltage := assume.tube_voltage or (is_stated and stated_voltage):
        return mu_of_ct(hounsfield, bone_slope_at(voltage)), f"from a CT image of {voltage:g} kVp"
    is_for_animals = field_of_view.shape[0] * field_of_view.voxel_size[0] < _WIDEST_ANIMAL_FIELD
    voltage = 80 if is_for_animals else 120
    mu = mu_of_ct(hounsfield, bone_slope_at(voltage))
    if mu.sum(where=hounsfield > _DENSE_BONE_HU, dtype=np.float64) > _LEAST_BONE * mu.sum(dtype=np.float64):
        warn(
            f"{path}: this CT states no tube voltage, so {voltage} kVp is assumed; mu of bone changes by 4% for every "
            "20 kVp, so state it, as in --assume tube_voltage=100"
        )
    return mu, "from a CT image"


def _check_share_in_view(path: Path, mu_map: MuMap, field_of_view: Grid) -> None:
    voxel_size = np.multiply(field_of_view.shape, field_of_view.voxel_size) / _COARSE_SHAPE
    coarse = field_of_view.resized(shape=_COARSE_SHAPE, voxel_size=voxel_size)
    in_view = mu_map.on_grid(coarse).sum(dtype=np.float64) * np.prod(voxel_size)
    whole = mu_map.values.sum(dtype=np.float64) * abs(np.linalg.det(mu_map.affine[:3, :3]))
    if in_view == 0:
        place = ", ".join(f"{mm:g}" for mm in middle_of(coarse).round(1) + 0.0)
        raise InputError(
            f"{path}: nothing of it lies in the PET's field of view, whose centre is at {place}; "
            "move it there with --attenuation-transform"
        )
    if in_view < whole / 2:
        warn(f"{path}: only {in_view / whole:.0%} of it lies in the PET's field of view; check --attenuation-transform")
