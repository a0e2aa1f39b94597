"""The scanner and the animal's position in it, from a header."""

import numpy as np

from ...core.errors import warn
from ...core.files import about
from ...core.grid import Grid
from ..common import grids
from ..common.resolution import geometric_resolution
from ..cylindrical.geometry import BlockScanner
from .header import IMAGE_KINDS, Header
from .options import Assumptions

INVEON_MODELS = (5000, 5001)
MODELS = {
    2000: "microPET P4",
    2001: "microPET R4",
    2002: "microPET II",
    2500: "microPET Focus 220",
    2501: "microPET Focus 120",
    5000: "Inveon dedicated PET",
    5001: "Inveon multimodality",
}
# The header's keys and units (cm).
INVEON_GEOMETRY = {
    "transaxial_blocks": 16,
    "transaxial_crystals_per_block": 20,
    "axial_blocks": 4,
    "axial_crystals_per_block": 20,
    "transaxial_crystal_pitch": 0.163,
    "axial_crystal_pitch": 0.1592,
    "radius": 8.054,
    "depth_of_interaction": 0.4584,
}
DEFAULT_ORIENTATION = "FFS"


def scanner_of(header: Header, assume: Assumptions) -> BlockScanner:
    """The scanner that a header describes, in mm. An Inveon's known values stand in for keys that its header lacks."""
    known = INVEON_GEOMETRY if header.model in INVEON_MODELS else {}

    def count(key: str) -> int:
        return header.count(key, int(known[key]) if known else None)

    def length_mm(key: str) -> float:
        return 10 * header.positive(key, known.get(key))

    blocks_around = count("transaxial_blocks")
    crystals_around = count("transaxial_crystals_per_block")
    blocks_along = count("axial_blocks")
    crystals_along = count("axial_crystals_per_block")
    pitch_around = length_mm("transaxial_crystal_pitch")
    pitch_along = length_mm("axial_crystal_pitch")
    radius = length_mm("radius")
    depth = assume.depth_of_interaction
    if depth is None:
        depth = 10 * header.positive("depth_of_interaction", INVEON_GEOMETRY["depth_of_interaction"])
    if not (0 <= depth < radius < 1000 and 0.1 <= pitch_along <= 20):
        raise header.error(
            f"radius ({radius:g} mm), depth_of_interaction ({depth:g} mm) and axial_crystal_pitch ({pitch_along:g} mm) "
            "describe no scanner; the header gives them in cm"
        )
    with about(header.path):
        return BlockScanner(
            blocks_around=blocks_around,
            crystals_around=crystals_around,
            blocks_along=blocks_along,
            crystals_along=crystals_along,
            pitch_around=assume.transaxial_pitch or round(pitch_around, 5),
            pitch_along=round(pitch_along, 5),
            radius=round(radius, 5),
            depth=round(depth, 5),
            rotation=180 / blocks_around if assume.rotation is None else assume.rotation,
            axial_gap=assume.axial_gap,
        )


def resolution_of(scanner: BlockScanner) -> float:
    """The FWHM in mm near the centre. It was measured for the Inveon's own crystals (Phys Med Biol 54:2359)."""
    if (scanner.per_ring, scanner.n_rings) == (320, 80):
        return 1.6
    return geometric_resolution(scanner.pitch_around, 2 * scanner.radius)


def orientation_of(header: Header, assume: Assumptions) -> str | None:
    """DICOM's code for how the animal lay, such as "HFS", or None if that is not stated."""
    return dict(enumerate(grids.ORIENTATIONS, 1)).get(assume.orientation or header.whole("subject_orientation", 0))


def scanner_to_world(header: Header, assume: Assumptions, orientation: str | None = None) -> np.ndarray:
    """The 4 x 4 matrix from the scanner's axes to NIfTI's, around its centre. `orientation` overrules the header's."""
    code = orientation or orientation_of(header, assume)
    if code is None:
        code = DEFAULT_ORIENTATION
        warn(
            f"{header.path}: subject_orientation does not say how the animal lay, so the image is labelled as "
            f"{grids.orientation_name(code)}; state it with --assume orientation=N (1 to 8)"
        )
    flip = assume.flip
    if header.kind in IMAGE_KINDS and assume.image_flip is not None:
        flip = assume.image_flip
    return grids.scanner_to_world(grids.ORIENTATIONS[code], flip)


def usual_grid(scanner: BlockScanner, n_pixels: int) -> Grid:
    """The vendor's voxels, 0.776 x 0.776 x 0.796 mm on the Inveon, and in proportion on other scanners."""
    pixel_mm = round(scanner.pitch_around * 0.77638 / 1.63, 5)
    plane_mm = scanner.pitch_along / 2
    n_planes = round(2 * scanner.ring_z[-1] / plane_mm) + 1
    return Grid((n_pixels, n_pixels, n_planes), (pixel_mm, pixel_mm, plane_mm))
