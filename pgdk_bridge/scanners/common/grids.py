"""The image grid of a scan, and its place in the patient."""

import numpy as np

from ...core.errors import InputError
from ...core.grid import Grid, covering_shape
from ...io.options import ScanOptions

_AXES = {"R": (1, 0, 0), "L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1)}
# For DICOM's patient positions, where growing x, y and z of a ring scanner point in the subject. Seen from the bed, x
# runs to the right, y down, and z out of the bore. They are in the order of the Inveon's codes 1 to 8.
ORIENTATIONS = {
    **{"FFP": "LAS", "HFP": "RAI", "FFS": "RPS", "HFS": "LPI"},
    **{"FFDR": "ARS", "HFDR": "PRI", "FFDL": "PLS", "HFDL": "ALI"},
}
_POSITIONS = {"S": "supine", "P": "prone", "DR": "on the right side", "DL": "on the left side"}


def orientation_name(code: str | None) -> str:
    """One of `ORIENTATIONS` in words, such as "head first, supine"."""
    if code is None:
        return "not stated"
    return f"{'head' if code.startswith('HF') else 'feet'} first, {_POSITIONS[code[2:]]}"


def scanner_to_world(directions: str = "LPI", flip: str = "") -> np.ndarray:
    """The 4 x 4 matrix from the scanner's axes to NIfTI's (right, anterior, superior), around the scanner's centre.

    `directions` says where growing x, y and z point in the patient, as three of the letters R, L, A, P, S and I.
    `flip` names the axes that point the other way, such as "xz".
    """
    if sorted(directions.translate(str.maketrans("LPI", "RAS"))) != sorted("RAS"):
        raise InputError(f"axes needs one each of R or L, A or P, and S or I, found {directions!r:.20}")
    matrix = np.eye(4)
    for axis, (name, direction) in enumerate(zip("xyz", directions, strict=True)):
        sign = -1 if name in flip else 1
        matrix[:3, axis] = sign * np.array(_AXES[direction])
    return matrix


def placed(grid: Grid, to_world: np.ndarray) -> Grid:
    """`grid`, which is in the scanner's axes, with its affine in the patient's."""
    return Grid(grid.shape, grid.voxel_size, origin=grid.origin, affine=to_world @ grid.affine)


def chosen_grid(usual: Grid, options: ScanOptions, to_world: np.ndarray) -> Grid:
    """The `usual` grid, in the scanner's axes, with the options' shape and voxel size, and `placed` in the patient."""
    voxel_size = options.voxel_size
    shape: tuple[int, ...] | None = options.shape
    if shape is None and voxel_size is not None:
        shape = covering_shape(usual, voxel_size)
    if voxel_size is not None and not 0.01 < min(voxel_size) <= max(voxel_size) < 1000:
        raise InputError(f"voxel_size is in mm, found {voxel_size}")
    return placed(usual.resized(shape=shape, voxel_size=voxel_size), to_world)
