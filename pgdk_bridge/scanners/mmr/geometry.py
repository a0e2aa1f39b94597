"""The scanner, its sinogram, and the patient's position in it, from a header."""

import numpy as np

from ...core.errors import InputError, warn
from ...core.files import about
from ...core.grid import Grid
from ...io.images.interfile_header import InterfileHeader
from ..common import grids
from ..cylindrical.geometry import MAX_PER_RING, MAX_RINGS, CurvedScanner, Layout
from .options import MmrAssumptions

POSITIONS_PER_BLOCK = 9  # a gap, and then eight crystals
_RINGS_PER_BLOCK = 8
_MOST_ADDRESSES = 1 << 30  # an event has 30 bits for its bin
# The mMR's own values stand in for keys that a header lacks.
_USUAL = {
    "number of rings": 64,
    "number of views": 252,
    "number of projections": 344,
    "maximum ring difference": 60,
    "distance between rings (cm)": 0.40625,
    "gantry crystal radius (cm)": 32.8,
}
_PIXEL_PER_BIN = 2.08626 / 2.04453  # the vendor's pixel, over the width of a radial bin at the crystals' faces
_USUAL_ORIENTATION = "HFS"


def layout_of(header: InterfileHeader, assume: MmrAssumptions) -> Layout:
    """The sinogram of span 1, whose bins the events name by number: plane x lines + line.

    The header's segment table is not read, since some headers list the segments of span 11 there.
    """

    def count(key: str) -> int:
        return header.count(key, default=int(_USUAL[key]))

    def length_mm(key: str) -> float:
        return round(10 * (header.number(key) or _USUAL[key]), 5)

    with about(header.path):
        n_rings = count("number of rings")
        per_ring = 2 * count("number of views")
        radius = length_mm("gantry crystal radius (cm)")
        pitch_along = length_mm("distance between rings (cm)")
        _check_ring(header, n_rings=n_rings, per_ring=per_ring, radius=radius, pitch_along=pitch_along)
        scanner = CurvedScanner(
            blocks_around=per_ring // POSITIONS_PER_BLOCK,
            crystals_around=POSITIONS_PER_BLOCK,
            blocks_along=n_rings // _RINGS_PER_BLOCK,
            crystals_along=_RINGS_PER_BLOCK,
            pitch_around=2 * np.pi * radius / per_ring,
            pitch_along=pitch_along,
            radius=radius,
            depth=assume.depth_of_interaction,
            rotation=assume.rotation,
        )
        n_radial = count("number of projections")
        layout = Layout(
            scanner=scanner, n_radial=n_radial, span=1, ring_difference=count("maximum ring difference"), one_tilt=True
        )
        if layout.n_planes * layout.n_lines > _MOST_ADDRESSES:
            raise InputError(f"a sinogram of {layout} has more bins than an event can name")
    return layout


def _check_ring(header: InterfileHeader, *, n_rings: int, per_ring: int, radius: float, pitch_along: float) -> None:
    if not 0 < n_rings <= MAX_RINGS or n_rings % _RINGS_PER_BLOCK:
        raise InputError(f"'number of rings' is {n_rings}, which makes no blocks of {_RINGS_PER_BLOCK} rings")
    if not 0 < per_ring <= MAX_PER_RING or per_ring % POSITIONS_PER_BLOCK:
        raise InputError(f"'number of views' is {per_ring // 2}, which makes no blocks of eight crystals and a gap")
    if not (20 < radius < 1000 and 0.5 < pitch_along < 20):
        raise InputError(
            f"a radius of {radius:g} mm and rings {pitch_along:g} mm apart describe no scanner; "
            "the header gives them in cm"
        )
    bin_size = header.number("bin size (cm)")
    if bin_size and not 0.95 < 10 * bin_size / (np.pi * radius / per_ring) < 1.05:
        raise InputError("'bin size (cm)' does not fit the crystal radius and the number of views")


def usual_grid(layout: Layout, merged: int = 1) -> Grid:
    """The vendor's grid, 344 x 344 x 127 voxels of 2.09 x 2.09 x 2.03 mm, or one with `merged` times their size."""
    scanner = layout.scanner
    pixel_mm = round(_PIXEL_PER_BIN * scanner.pitch_around / 2, 5)
    shape = np.ceil(np.divide([layout.n_radial, layout.n_radial, 2 * scanner.n_rings - 1], merged))
    return Grid(shape.astype(int).tolist(), np.multiply([pixel_mm, pixel_mm, scanner.pitch_along / 2], merged))


def orientation_of(header: InterfileHeader, assume: MmrAssumptions) -> str | None:
    """DICOM's code for how the patient lay, such as "HFS", or None if that is not stated."""
    with about(header.path):
        code = assume.orientation or header.word("patient orientation").upper()
    return code if code in grids.ORIENTATIONS else None


def scanner_to_world(header: InterfileHeader, assume: MmrAssumptions) -> np.ndarray:
    """The 4 x 4 matrix from the scanner's axes to NIfTI's (right, anterior, superior), with the bed's position."""
    code = orientation_of(header, assume)
    if code is None:
        code = _USUAL_ORIENTATION
        warn(
            f"{header.path}: 'patient orientation' does not say how the patient lay, so the image is labelled as "
            f"{grids.orientation_name(code)}; state it as in --assume orientation=FFS"
        )
    bed_position = assume.bed_position
    if bed_position is None:
        with about(header.path):
            bed_position = header.number("start horizontal bed position (mm)") or 0.0
    matrix = grids.scanner_to_world(grids.ORIENTATIONS[code], assume.flip)
    matrix[2, 3] = bed_position if code.startswith("HF") else -bed_position
    return matrix
