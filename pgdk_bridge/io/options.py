"""The options that several readers share, and those of saving. Each is a flag and a study-file key."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import PositiveFloat, PositiveInt, field_validator

from ..core.errors import InputError
from ..core.options import Options, option


class ScanOptions(Options):
    """The frames and the grid of a scan. Readers of raw data extend this set."""

    frames: Path | Any = option(
        "Frames as count x seconds, as in 12x10,3x20, or a timing file. Default: those of the input.", "SPEC"
    )
    shape: tuple[PositiveInt, PositiveInt, PositiveInt] | None = option(
        "Voxels along each axis. Default: the input's.", "X Y Z"
    )
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = option(
        "Voxel size in mm: one number for cubes, or three. Default: the input's.", "X Y Z"
    )

    @field_validator("voxel_size", mode="before")
    @classmethod
    def _cubes(cls, size: Any) -> Any:
        sizes = np.array(size, dtype=object, ndmin=1).tolist()
        return 3 * sizes if size is not None and len(sizes) == 1 and not isinstance(size, bool) else size


class RawDataOptions(ScanOptions):
    """The corrections that the raw data of every scanner take. A scanner's reader extends this set."""

    attenuation: Path | None = option("Raw data: a mu map or CT in any image format, or an Inveon's .atn.", "FILE")
    attenuation_transform: Path | Any = option(
        "Raw data: moves that image onto the PET: x,y,z in mm and optionally three angles in degrees, "
        "or a file with a rigid 4 x 4 matrix.",
        "MOVE",
    )
    scatter: Literal["estimate", "none"] | Path | None = option(
        "Raw data: estimate, none, or an Inveon's scatter sinogram. Default: estimate, if there is a mu map.",
        "estimate|none|FILE",
    )
    energy_window: tuple[PositiveFloat, PositiveFloat] | None = option(
        "For the scatter estimate: the scan's energy window in keV. Default: the file's.", "LOW HIGH"
    )
    energy_resolution: float | None = option(
        "For the scatter estimate: the FWHM as a share of 511 keV, as in 0.15. Default: the scanner's.",
        "SHARE",
        gt=0,
        lt=1,
    )
    randoms: bool | None = option("Raw data: model randoms from the delays. Default: yes.")
    dead_time: Literal["none"] | Path | None = option(
        "Raw data: a table of time and dead-time factor, or none. Default: from the file's singles or factors.",
        "TABLE|none",
    )
    decay_to: float | None = option("Raw data: correct decay to this time after scan start. Default: 0.", "SECONDS")
    half_life: float | None = option("Raw data: the isotope's half-life. Default: from the header.", "SECONDS", gt=0)
    calibration: Path | Any = option("Raw data: the file from `pgdk calibrate`, or its factor; gives Bq/mL.", "FILE")
    crop: bool | None = option("Raw data: cut the image to the activity in x and y. Default: yes, without --shape.")
    assume: str | dict[str, Any] | None = option(
        "Change what is assumed about a scanner's files, as in flip=x,bone_slope=0.5.", "NAME=VALUE,..."
    )


class RingScannerOptions(RawDataOptions):
    """What the scanners with sinograms take besides."""

    norm: Path | None = option("Inveon and mMR: the scanner's normalisation (.nrm, .n).", "FILE")
    ring_difference: int | None = option("Inveon and mMR: the largest ring difference to use. Default: all.", "N", ge=0)


class BidsOptions(Options):
    """Whether and how an image is saved as PET-BIDS."""

    bids: bool | None = option("Make the output folder a PET-BIDS dataset.")
    bids_facts: Path | Any = option(
        "What BIDS requires and the input lacks: a JSON file, or as in ModeOfAdministration=bolus.", "FACTS"
    )
    subject: str | None = option("The subject's label in the BIDS dataset. Default: 01.", "LABEL")


def refuse_options(path: Path, what: str, given: Iterable[str], *, allowed: Collection[str]) -> None:
    """Refuse the options `given` that are not `allowed`, since the file is `what`, such as "an image"."""
    others = [name for name in given if name not in allowed]
    if others:
        raise InputError(f"{path}: this is {what}, so {', '.join(others)} cannot be set")
