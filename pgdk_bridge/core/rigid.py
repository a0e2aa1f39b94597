"""Rigid movements: a 4 x 4 matrix in mm, or a shift and three angles."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from .errors import InputError
from .grid import checked_affine


def rigid_matrix(values: np.ndarray) -> np.ndarray:
    """The matrix (4, 4) of a rigid transform.

    `values` are a translation x, y, z in mm; or that and the angles in degrees about x, y and z, by which the image is
    rotated before it is translated; or a matrix of shape (3, 4) or (4, 4).
    """
    matrix = np.eye(4)
    if values.shape in ((3,), (6,)):
        angles = values[3:] if len(values) == 6 else [0, 0, 0]
        matrix[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        matrix[:3, 3] = values[:3]
    elif values.shape in ((3, 4), (4, 4)):
        matrix[: len(values)] = values
    else:
        raise InputError(f"it must be 3 or 6 numbers, or a 4 x 4 matrix, found shape {values.shape}")
    rotation = checked_affine(matrix)[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2):
        raise InputError("the matrix scales or shears, but it may only turn and shift, in mm")
    return matrix


def rigid_parameters(matrix: np.ndarray) -> np.ndarray:
    """The shift in mm and the angles in degrees, of shape (6,), from which `rigid_matrix` makes this matrix."""
    with warnings.catch_warnings():
        # At a quarter turn about y the other two angles are not unique, and any choice gives the same matrix.
        warnings.filterwarnings("ignore", "Gimbal lock")
        angles = Rotation.from_matrix(np.array(matrix[:3, :3])).as_euler("xyz", degrees=True)
    return np.concatenate([matrix[:3, 3], angles])


def mean_pose(poses: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The weighted mean of `poses` (n, 4, 4). It takes the point `centre`, in mm, to the mean of its positions."""
    mean = np.eye(4)
    mean[:3, :3] = Rotation.from_matrix(np.array(poses[:, :3, :3])).mean(weights).as_matrix()
    positions = poses[:, :3, :3] @ centre + poses[:, :3, 3]
    mean[:3, 3] = np.average(positions, axis=0, weights=weights) - mean[:3, :3] @ centre
    return mean


def mean_distance(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> float:
    """How far apart two poses (4, 4) put the `points` (n, 3) on average, in mm."""
    difference = first - second
    return float(np.linalg.norm(points @ difference[:3, :3].T + difference[:3, 3], axis=1).mean())


def has_moved(poses: np.ndarray) -> np.ndarray:
    """For each of `poses` (n, 4, 4), whether it differs from the identity by more than rounding."""
    return np.abs(poses - np.eye(4)).max((1, 2)) > 1e-7
