"""The motion files of SPM, FSL, ITK, FreeSurfer and PETPrep, as poses: from the reference to each frame, in RAS mm."""

import re
from collections.abc import Callable
from glob import escape
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial.transform import Rotation

from ...core.errors import InputError
from ...core.files import about
from ...core.rigid import rigid_matrix
from .foreign_matrices import Space, from_fsl, is_lta_file, read_lta
from .itk_transform import is_itk_file, read_itk
from .table import Table, read_table

_PETPREP_TITLES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_LARGEST_RADIANS = 0.5  # no program reports a head that has turned by 29 degrees
_PASSES_FOR_CENTRE = 4


def poses_in_matrix_files(path: Path, space: Space) -> np.ndarray | None:
    """The poses (n, 4, 4) of an ITK or LTA file, or of a folder with a file per frame. None for any other file."""
    if path.is_dir():
        return np.concatenate([_poses_of_frame(file, space) for file in _numbered_files(path)])
    if is_itk_file(path):
        return read_itk(path)
    return np.array([lta.matrix for lta in read_lta(path)]) if is_lta_file(path) else None


def poses_in_foreign_table(table: Table, space: Space, activity: np.ndarray | None) -> np.ndarray | None:
    """The poses (n, 4, 4) of another program's table, or None if it is ours. `activity` is (x, y, z, n_frames)."""
    name = table.path.name.lower()
    if set(_PETPREP_TITLES) <= set(table.titles):
        return _petprep(table, space, activity)
    if table.titles:
        return None
    if table.width == 4 and name.endswith(".mat"):
        return _fsl_matrices(table, space)
    if table.width != 6:
        return None
    values = table.matrix(range(6), below_1000=True)
    if name.endswith(".par"):
        return _mcflirt(values[:, 3:], values[:, :3], space, activity)
    if name.startswith("rp_"):
        return _spm(values[:, :3], values[:, 3:])
    shifts, angles = np.abs(values[:, :3]).max(), np.abs(values[:, 3:]).max()
    is_neither_spm_nor_fsl = shifts > _LARGEST_RADIANS and (angles > _LARGEST_RADIANS or angles == 0)
    if values.any() and (not is_neither_spm_nor_fsl or name.endswith(".1d")):
        raise InputError(
            "six columns without titles may be in the units, order and direction of any of several programs. Name the "
            "file rp_*.txt if it is SPM's, or *.par if it is FSL's; for mm and degrees from the image to each frame, "
            "add the first line 'tx ty tz rx ry rz'"
        )
    return None


def _numbered_files(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.is_file() and not file.name.startswith(".")]
    if len({re.sub(r"\d+", "0", file.name) for file in files}) != 1:
        raise InputError("a folder of poses must hold one file per frame, named alike but for a number, as MAT_0000")
    return sorted(files, key=lambda file: [int(number) for number in re.findall(r"\d+", file.name)])


def _poses_of_frame(file: Path, space: Space) -> np.ndarray:
    with about(file):
        poses = poses_in_matrix_files(file, space)
        if poses is None and not re.fullmatch(r"MAT_\d+|.*\.mat", file.name):
            raise InputError("a folder of poses must hold files of ITK, FreeSurfer (.lta) or FSL (MAT_0000 or .mat)")
        return _fsl_matrices(read_table(file), space) if poses is None else poses


def _fsl_matrices(table: Table, space: Space) -> np.ndarray:
    if table.width != 4 or len(table.rows) % 4:
        raise InputError("FSL's matrices have four rows of four numbers")
    matrices = table.matrix(range(4), below_1000=True).reshape(-1, 4, 4)
    return np.array([from_fsl(rigid_matrix(matrix), space, space) for matrix in matrices])


def _rotations(axes: str, angles: np.ndarray) -> np.ndarray:
    if np.abs(angles).max() > 2 * _LARGEST_RADIANS:
        raise InputError(
            f"its program writes radians, but the angles reach {np.abs(angles).max():g}; "
            "for mm and degrees from the image to each frame, title the columns tx, ty, tz, rx, ry and rz"
        )
    return Rotation.from_euler(axes, angles).as_matrix()


def _matrices(rotations: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(shifts), 1, 1))
    matrices[:, :3, :3] = rotations
    matrices[:, :3, 3] = shifts
    return matrices


def _spm(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """spm_matrix is T Rx(-pitch) Ry(roll) Rz(-yaw), about the world's origin, from each frame to the first."""
    return np.linalg.inv(_matrices(_rotations("XYZ", angles * [-1, 1, -1]), shifts))


def _mcflirt(shifts: np.ndarray, angles: np.ndarray, space: Space, activity: np.ndarray | None) -> np.ndarray:
    """Rx(-a) Ry(-b) Rz(-c) about the reference's centre of gravity, and then the shift, in FSL's coordinates."""
    rotations = _rotations("XYZ", -angles)

    def about_centre(voxel: np.ndarray) -> np.ndarray:
        centre = voxel * voxel_sizes(space.affine)
        if np.linalg.det(space.affine) > 0:
            centre[0] = (space.shape[0] - 1) * voxel_sizes(space.affine)[0] - centre[0]
        return _matrices(rotations, shifts + centre - rotations @ centre)

    if activity is None:
        raise InputError("its angles turn about an image that is not given; give the folder of `mcflirt -mats` instead")
    # A frame that was the reference has a row of zeros. By default it is the middle one.
    at_rest = np.flatnonzero(~(shifts.any(axis=1) | angles.any(axis=1)))
    reference = at_rest[np.abs(at_rest - len(shifts) // 2).argsort()[:1]] if at_rest.size else np.arange(len(shifts))
    return _about_centre_of_gravity(about_centre, reference, space, activity, above_minimum=True)


def _petprep(table: Table, space: Space, activity: np.ndarray | None) -> np.ndarray:
    """PETPrep describes FSL's matrices by its own formulas, and its forerunner petprep_hmc by `avscale`."""
    scan = escape(table.path.name.partition("_desc-")[0])
    beside = list(table.path.parent.glob(f"{scan}_from-*_desc-hmc_xfm.txt"))
    if len(beside) == 1:  # the transforms that the table was derived from
        with about(beside[0]):
            return read_itk(beside[0])
    shifts, angles = np.hsplit(table.matrix(map(table.titles.index, _PETPREP_TITLES), below_1000=True), 2)
    if "median_tot" in table.titles:
        return np.array([from_fsl(matrix, space, space) for matrix in _matrices(_rotations("XYZ", -angles), shifts)])
    transposed = _rotations("XYZ", angles)

    def about_centre(voxel: np.ndarray) -> np.ndarray:
        centre = voxel * voxel_sizes(space.affine)
        return _matrices(transposed.swapaxes(1, 2), shifts - centre + transposed @ centre)

    if activity is None:
        raise InputError("its angles turn about an image that is not given; give PETPrep's desc-hmc_xfm.txt instead")
    return _about_centre_of_gravity(about_centre, np.arange(len(shifts)), space, activity, above_minimum=False)


def _about_centre_of_gravity(
    fsl_matrices: Callable[[np.ndarray], np.ndarray],
    reference: np.ndarray,
    space: Space,
    activity: np.ndarray,
    *,
    above_minimum: bool,
) -> np.ndarray:
    """The poses, where `fsl_matrices` takes the voxel at the centre of gravity of the realigned `reference` frames."""
    from scipy.ndimage import center_of_mass

    voxel = (np.array(space.shape) - 1) / 2
    if len(fsl_matrices(voxel)) != activity.shape[3]:
        raise InputError(f"there are {len(fsl_matrices(voxel))} pose(s) for {activity.shape[3]} frame(s)")
    moments = np.zeros((len(reference), 4))  # of each frame: its mass times (x, y, z, 1)
    for moment, frame in zip(moments, reference, strict=True):
        values = np.nan_to_num(activity[..., frame].astype(np.float64), posinf=0, neginf=0)
        values -= values.min() if above_minimum else 0
        if values.sum() > 0:
            moment[:] = values.sum() * space.affine @ [*center_of_mass(values), 1]
    if not moments.any():
        raise InputError("its angles turn about the centre of gravity of a frame that is empty in this image")
    for _ in range(_PASSES_FOR_CENTRE):
        poses = np.array([from_fsl(matrix, space, space) for matrix in fsl_matrices(voxel)])
        total = np.linalg.solve(poses[reference], moments[..., None]).sum(axis=0)[:, 0]
        voxel = apply_affine(np.linalg.inv(space.affine), total[:3] / total[3])
    return poses
