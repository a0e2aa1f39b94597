"""The CT image or mu map that the option `attenuation` names, checked and moved onto the PET."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import numbers
from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid, checked_affine, middle_of
from ...corrections.mu_map import MuMap, mu_per_mm, units_by_value
from ...io.image import DynamicImage
from ...io.tables.transform import read_transform
from .assumptions import CommonAssumptions

_COARSE_SHAPE = (48, 48, 48)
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
        mu = mu_per_mm(values, units, bone_slope=assume.bone_slope) * np.float32(assume.attenuation_scale)
        note = "from a CT image" if units == "hounsfield" else f"from a mu map ({units})"
        mu_map = MuMap(mu, move @ checked_affine(image.affine), note)
    _check_share_in_view(path, mu_map, field_of_view)
    return mu_map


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
