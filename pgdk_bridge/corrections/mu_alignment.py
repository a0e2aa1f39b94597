"""Whether a mu map lies on the body: activity cannot lie in air.

The test is one-sided, so matter without activity, such as a bed or cold tissue, never counts against a map. With d(x)
the distance from the map's matter, negative inside, the edges x of the activity are moved rigidly to

    minimise  sum max(d(pose x), 0)^2.

The map is off if that brings a large patch of edges out of the air. Activity that the map lacks, such as a catheter or
a truncated arm, is small or is not cured by a movement.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.errors import warn
from ..core.grid import Grid
from ..core.registration import BodyGrid, NormalEquations, register
from ..core.rigid import rigid_parameters
from .activity_edges import ActivityEdges, activity_edges, values_at
from .mu_map import MU_WATER, MuMap
from .resampling import resampled

_AIR_BELOW_MU = 0.1 * MU_WATER  # lungs have more
_MOST_COUNTS_FROM_AIR = 0.4  # the scatter of a head, left uncorrected, puts far less there
_TOLERATED_MM = 1.0  # by which an edge may lie in air
_TOLERATED_BLUR = 0.4  # the same in sigmas, if that is more
_LEAST_PATCH = 0.1  # of V^(2/3), for the active volume V; a sphere's surface is 4.8 of these
_LEAST_VOLUME = 0.25  # of the matter's, for V, so that one hot spot at the skin is no large patch
_EDGES_PER_FACE = 1.5  # a surface of any direction crosses so many lines of the grid per voxel's face
_REACH = 8  # sigmas of the blur; an edge further from all matter is something that the map lacks
_LARGEST_TURN = 30  # degrees; a further one only lays a long body across noise in the air
_PRIOR = 0.005  # the weight against each parameter, per edge in air


@dataclass(frozen=True)
class Offset:
    """How a mu map is off the body."""

    move: np.ndarray  # (4, 4) in NIfTI mm: the least movement of the map that puts the activity into its matter
    distance: float  # by how many mm that moves the edges that lay in air
    patch: float  # the area of those that it cures, over V^(2/3)


def warn_if_off_the_body(
    mu_map: MuMap, activity: np.ndarray, sensitivity: np.ndarray, grid: Grid, resolution: float | None
) -> None:
    """Warn if activity lies where the map has air.

    `activity` x `sensitivity`, both of shape (x, y, z), are the counts of a whole scan. `resolution` is a FWHM in mm.
    """
    is_matter = mu_map.on_grid(grid) > _AIR_BELOW_MU
    counts = activity * sensitivity
    from_air = counts.sum(dtype=np.float64, where=~ndimage.binary_dilation(is_matter))
    total = counts.sum(dtype=np.float64)
    if from_air > _MOST_COUNTS_FROM_AIR * total:
        warn(
            f"{from_air / total:.0%} of the counts come from where the mu map has only air, so it may not lie on "
            "the PET; overlay the two, and move it with --attenuation-transform"
        )
        return
    if min(activity.shape) < 2 or total <= 0 or not is_matter.any():
        return
    volume = float(is_matter.sum() * np.prod(grid.voxel_size))
    offset = offset_of(mu_map, activity_edges(activity, sensitivity, grid, volume, resolution), volume)
    if offset is not None and offset.patch > _LEAST_PATCH:
        move = ",".join(f"{value:g}" for value in rigid_parameters(offset.move @ mu_map.transform).round(1) + 0.0)
        warn(
            f"the mu map is off the body by {offset.distance:.0f} mm or more: activity lies in its air on one side, so "
            "the image is too low there and too high on the other. Register the map to the PET; the least movement "
            f"that covers the activity is --attenuation-transform={move}"
        )


def offset_of(mu_map: MuMap, found: ActivityEdges, volume: float) -> Offset | None:
    """The movement that puts the activity into the map's matter, of this `volume` in mm^3; or None."""
    cubes, blur = found.grid, found.blur
    size = cubes.voxel_size[0]
    distance = _distance_from_matter(mu_map, cubes)
    if distance is None:
        return None
    # Activity that does not reach into the matter is no part of the body.
    parts, _ = ndimage.label(found.is_active)
    is_body = np.isin(parts, parts[(distance < -blur) & found.is_active])
    edges = found.places[values_at(is_body.astype(np.float32), found.places) > 0]
    edges = edges[values_at(distance, edges) < _REACH * blur]
    tolerance = max(_TOLERATED_MM, _TOLERATED_BLUR * blur)
    was_in_air = values_at(distance, edges) > tolerance
    if not was_in_air.any():
        return None
    body = BodyGrid(size * np.eye(3), np.array(ndimage.center_of_mass(is_body)), is_body, (0, 1, 2))
    in_indices = body.in_indices(_into_matter(body, distance, edges, blur))
    if np.abs(rigid_parameters(in_indices)[3:]).max() > _LARGEST_TURN:
        return None
    moved = edges @ in_indices[:3, :3].T + in_indices[:3, 3]
    n_cured = was_in_air.sum() - np.count_nonzero(values_at(distance, moved) > tolerance)
    n_voxels = max(is_body.sum(), _LEAST_VOLUME * volume / size**3)
    return Offset(
        move=cubes.affine @ np.linalg.inv(cubes.affine @ in_indices),
        distance=float(np.linalg.norm(moved - edges, axis=1)[was_in_air].mean() * size),
        patch=float(n_cured / _EDGES_PER_FACE / n_voxels ** (2 / 3)),
    )


def _distance_from_matter(mu_map: MuMap, cubes: Grid) -> np.ndarray | None:
    """In mm, and negative in matter. Beyond its borders the map is continued, since it may be cut off there."""
    is_matter = (mu_map.values > _AIR_BELOW_MU).astype(np.float32)
    share = resampled(is_matter, np.linalg.inv(mu_map.affine) @ cubes.affine, cubes.shape, mode="nearest")
    inside = share > 0.5
    if inside.all() or not inside.any():
        return None
    outwards, inwards = (ndimage.distance_transform_edt(each) for each in (~inside, inside))
    # A voxel on the surface is as far from it as its share says.
    return (np.where(inside, 1 - inwards, outwards - 1) + 0.5 - share) * cubes.voxel_size[0]


def _into_matter(body: BodyGrid, distance: np.ndarray, edges: np.ndarray, blur: float) -> np.ndarray:
    """The pose that takes the `edges` out of the air, with Cauchy weights against those that lie far out."""
    slopes = np.gradient(distance)
    points = np.column_stack([edges, np.ones(len(edges))])
    generators = body.in_indices(body.generators)
    prior = np.full(len(generators), _PRIOR * np.count_nonzero(values_at(distance, edges) > 0))

    def equations_at(pose: np.ndarray) -> NormalEquations:
        matrix = body.in_indices(pose)
        moved = points @ matrix[:3].T
        residual = values_at(distance, moved)
        in_air = residual > 0
        residual = residual[in_air]
        normals = np.column_stack([values_at(slope, moved[in_air]) for slope in slopes])
        jacobian = np.einsum("na,kab,nb->nk", normals, (matrix @ generators)[:, :3], points[in_air])
        # Six more rows hold back a movement that no edge asks for, such as the turn of a cylinder.
        weights = np.append(1 / (1 + (residual / blur) ** 2), prior)
        residual = np.append(residual, body.step_between(np.eye(4), pose))
        jacobian = np.vstack([jacobian, np.eye(len(generators))])
        curvature = jacobian[:, :, None] * jacobian[:, None]
        return NormalEquations(residual**2, -jacobian * residual[:, None], curvature, curvature).weighted(weights)

    return register(body, equations_at, np.eye(4), longest_step=2 * blur, tolerance=0.05 * blur, most_steps=30)[0]
