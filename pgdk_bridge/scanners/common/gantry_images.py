"""Mu maps in Interfile and ECAT 7, which know only the gantry's axes, placed in the scan's coordinates."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.files import about
from ...io.first_bytes import first_bytes
from ...io.image import DynamicImage
from ...io.images.interfile_header import InterfileHeader, header_of, is_header
from ...io.text import read_text
from .assumptions import CommonAssumptions
from .grids import scanner_to_world

_ECAT_MARK = b"MATRIX7"
_LPS_TO_RAS = np.diag([-1, -1, 1, 1])


def placed_in_gantry(
    path: Path, read_image: Callable[[Path], DynamicImage], to_world: np.ndarray, assume: CommonAssumptions
) -> DynamicImage:
    """The image at `path`. If its format knows only the gantry's axes, `to_world` (4, 4) leads on to NIfTI's."""
    if path.suffix.lower() in (".mhd", ".raw") and is_header(path.with_suffix(".hv")):
        path = path.with_suffix(".hv")
    image = read_image(path)
    found = header_of(path)
    if found is None and first_bytes(path, len(_ECAT_MARK)) != _ECAT_MARK:
        return image
    header = None if found is None else InterfileHeader(found)
    if header is not None and any("nm_mrac2mu" in comment for comment in header.all("comment")):
        return replace(image, affine=_affine_of_mrac2mu(header, image, to_world[:3, 3], assume.mu_orient))
    # These formats are read as if the patient lay head first and supine, with the bed at 0.
    to_scanner = np.linalg.inv(scanner_to_world("LPI")) @ image.affine
    if header is not None and _counts_from_first_ring(header):
        to_scanner[2, 3] -= to_scanner[2, 2] * (image.data.shape[2] - 1) / 2
    return replace(image, affine=to_world @ to_scanner)


def _counts_from_first_ring(header: InterfileHeader) -> bool:
    """STIR writes the offset 0 along z for an image that is centred on the scanner."""
    return bool(header.all("first pixel offset (mm) [3]")) and not header.all("CASToR version")


def _affine_of_mrac2mu(
    header: InterfileHeader, image: DynamicImage, centre: np.ndarray, orient: str | None
) -> np.ndarray:
    """nm_mrac2mu writes one header for every order of the voxels. Only the MetaImage header beside it tells which."""
    shape = np.array(image.data.shape[:3])
    if orient is not None:
        # ITK's letters say where an axis comes from.
        affine = -scanner_to_world(orient) * [*np.linalg.norm(image.affine[:3, :3], axis=0), -1]
        affine[:3, 3] = centre - affine[:3, :3] @ (shape - 1) / 2
        return affine
    # Renamed headers keep naming the data file, which the .mhd was named after.
    stems = (header.path.stem, Path(header.text("name of data file")).stem)
    beside = next(filter(Path.is_file, (header.path.with_name(f"{stem}.mhd") for stem in stems)), None)
    if beside is None:
        raise InputError(
            f"{header.path}: nm_mrac2mu's header does not say whether the planes run to the head or to the feet, and "
            f"{stems[0]}.mhd, which does, is missing. Put that beside it, give the console's DICOM mu map, or state "
            "the --orient that it was made with, as in --assume mu_orient=RAI (its default) or RAS"
        )
    return _metaimage_affine(beside, shape)


def _metaimage_affine(path: Path, shape: np.ndarray) -> np.ndarray:
    """The affine in NIfTI's coordinates of an image of this `shape`, by its MetaImage header as ITK writes it."""
    stated = dict(re.findall(r"^\s*(\w+)\s*=(.*)$", read_text(path), re.MULTILINE))

    def numbers(key: str, n: int) -> np.ndarray:
        try:
            return np.array(stated[key].split(), float).reshape(n)
        except (KeyError, ValueError):
            raise InputError(f"the key {key} must hold {n} numbers") from None

    with about(path):
        if (numbers("DimSize", 3) != shape).any():
            raise InputError(f"its DimSize is not the mu map's {' '.join(map(str, shape))}, so it is another image's")
        affine = np.eye(4)
        affine[:3, :3] = numbers("TransformMatrix", 9).reshape(3, 3).T * numbers("ElementSpacing", 3)
        affine[:3, 3] = numbers("Offset", 3)
    return _LPS_TO_RAS @ affine
