"""Images (.img): PET, CT and mu maps."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import InputError, warn
from ...core.grid import Grid
from ...io.image import MAX_VALUES, DynamicImage
from ..common.grids import placed
from .facts import CORRECTION_KEYS, corrections_in_data, scan_facts
from .geometry import scanner_to_world
from .header import Header
from .options import Assumptions

_BQ_PER_UNIT = {1: 37.0, 2: 1.0}  # by calibration_units: nCi/mL, Bq/mL


class ImageFile:
    """An image file, checked against its header. `read` loads the values.

    Its `grid` is in the scanner's axes, its `frames` are None without timing, and its `units` are "Bq/mL", "HU" or
    "arbitrary".
    """

    def __init__(self, header: Header, assume: Assumptions) -> None:
        self.header = header
        self._assume = assume
        self._dtype = header.data_type(unsigned_bytes=assume.unsigned_bytes)
        nx, ny, nz = (header.count(f"{axis}_dimension") for axis in "xyz")
        self.grid = Grid((nx, ny, nz), _voxel_size(header))
        located = header.located_blocks(nx * ny * nz * self._dtype.itemsize)
        if nx * ny * nz * len(located) > MAX_VALUES:
            raise header.error(f"{len(located)} frames of {self.grid.shape} are over the limit of {MAX_VALUES} values")
        self.is_pet = header.is_pet_image
        self.frames = None
        first_block, _ = located[0]
        if len(located) > 1 or (self.is_pet and first_block.number("frame_duration", 0.0) > 0):
            located.sort(key=lambda pair: pair[0].number("frame_start"))
            self.frames = header.timing([block for block, _ in located])
        self._located = located
        self._factor, self.units = self._calibration()

    def _calibration(self) -> tuple[float, str]:
        """The factor on the stored values of every frame, and the unit that it gives."""
        header = self.header
        unit_code = header.whole("calibration_units", 0)
        has_factor = header.number("calibration_factor", 0.0) != 0
        if header.is_ct:
            factor = header.positive("calibration_factor") if self._assume.ct_needs_calibration else 1.0
            return factor, "HU"
        if not self.is_pet or not has_factor:
            return 1.0, "arbitrary"
        is_calibrated = unit_code in _BQ_PER_UNIT
        default_branching = None if is_calibrated else 1.0  # Bq/mL must not rest on a guess
        branching = self._assume.branching_fraction or header.positive("isotope_branching_fraction", default_branching)
        factor = header.positive("calibration_factor") / branching * _BQ_PER_UNIT.get(unit_code, 1.0)
        return factor, "Bq/mL" if is_calibrated else "arbitrary"

    def values(self) -> np.ndarray:
        """The values in `units`, as float32 of shape (x, y, z, n_frames)."""
        data = np.empty((*self.grid.shape, len(self._located)), np.float32)
        default_scale = None if self.is_pet and self._dtype.kind != "f" else 1.0  # integer activities need theirs
        for frame, (block, offset) in enumerate(self._located):
            stored = np.fromfile(self.header.data_path, self._dtype, data[..., 0].size, offset=offset)
            scale = np.float64(block.number("scale_factor", default_scale) * self._factor)
            with np.errstate(over="ignore", invalid="ignore"):
                data[..., frame] = stored.reshape(self.grid.shape[::-1]).T * scale
        if not np.isfinite(data).all():
            raise InputError(f"{self.header.data_path}: holds NaN or infinite values; is the header's data_type right?")
        return data

    def read(self) -> DynamicImage:
        """The image, with its affine in the animal's axes, its timing and its sidecar."""
        if self.is_pet and self.units != "Bq/mL":
            warn(f"{self.header.path}: calibration_factor or calibration_units is not set, so the values are not Bq/mL")
        affine = placed(self.grid, scanner_to_world(self.header, self._assume)).affine
        return DynamicImage(self.values(), affine, self.frames, self._sidecar())

    def _sidecar(self) -> dict[str, Any]:
        """The PET-BIDS facts that the header states."""
        header = self.header
        acquisition, labels = scan_facts(header, self._assume, self.frames)
        acquisition = replace(acquisition, unit=self.units)
        if self.is_pet:
            done = corrections_in_data(header)
            notes = {name: "none" if key in header else "not stated" for name, key in CORRECTION_KEYS.items()}
            notes |= {name: "by the scanner's software" for name in done if done[name]}
            acquisition = replace(
                acquisition,
                corrections=notes,
                is_decay_corrected=done["Decay"] if CORRECTION_KEYS["Decay"] in header else None,
                decay_time=self._assume.image_decay_time if done["Decay"] else None,
            )
        return labels | acquisition.to_bids()


def _voxel_size(header: Header) -> list[float]:
    """In mm. Older headers lack the keys for each axis; a plane is then half a crystal thick."""

    def size(own_key: str, key_in_cm: str, mm_per_unit: float) -> float:
        if header.number(own_key, 0.0) == 0 and header.number(key_in_cm, 0.0) == 0:
            raise header.error(f"the voxel size needs the key {own_key} or {key_in_cm}, and both are missing or 0")
        value = header.positive(own_key, 0.0) or mm_per_unit * header.positive(key_in_cm)
        if not 1e-4 < value < 1e4:
            raise header.error(f"{own_key} or {key_in_cm} gives voxels of {value:g} mm")
        return value

    return [
        size("pixel_size_x", "pixel_size", 10),
        size("pixel_size_y", "pixel_size", 10),
        size("pixel_size_z", "axial_crystal_pitch", 5),
    ]
