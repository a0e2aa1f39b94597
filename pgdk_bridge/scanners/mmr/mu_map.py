"""Where a CT image or a mu map lies in the scanner, and the attenuation that it causes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.grid import Grid
from ...corrections.mu_map import MuMap
from ...io.first_bytes import first_bytes
from ...io.image import DynamicImage
from ...io.images.interfile_header import InterfileHeader, header_of
from ..common.grids import scanner_to_world
from ..cylindrical.corrections import Attenuation
from ..cylindrical.geometry import Layout
from .options import USUAL_SPAN

_ECAT_MARK = b"MATRIX7"
# Pixels twice as wide as the vendor's are as sharp as the scanner, and take a quarter of the weights.
_MU_VOXELS = (2, 2, 1)


def placed_in_gantry(image: DynamicImage, path: Path, to_world: np.ndarray) -> DynamicImage:
    """An image whose format knows only the gantry's axes gets the scan's position of patient and bed."""
    interfile = header_of(path)
    if interfile is None and first_bytes(path, len(_ECAT_MARK)) != _ECAT_MARK:
        return image
    # These formats are read as if the patient lay head first and supine, with the bed at 0.
    to_scanner = np.linalg.inv(scanner_to_world("LPI")) @ image.affine
    if interfile is not None and _counts_from_first_ring(InterfileHeader(interfile)):
        to_scanner[2, 3] -= to_scanner[2, 2] * (image.data.shape[2] - 1) / 2
    return replace(image, affine=to_world @ to_scanner)


def _counts_from_first_ring(header: InterfileHeader) -> bool:
    """STIR writes the offset 0 along z for an image that is centred on the scanner."""
    return bool(header.all("first pixel offset (mm) [3]")) and not header.all("CASToR version")


def attenuation_of(mu_map: MuMap, field_of_view: Grid, layout: Layout) -> Attenuation:
    """The attenuation factors for the bins of `layout`, projected at the vendor's span."""
    grid = mu_map.covering_grid(field_of_view, np.multiply(field_of_view.voxel_size, _MU_VOXELS), inside=True)
    return Attenuation.of_map(mu_map.on_grid(grid), grid, layout.with_span(USUAL_SPAN))
