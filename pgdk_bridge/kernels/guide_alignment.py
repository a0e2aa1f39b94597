"""Whether a guide lies on the PET.

Within a small block, the PET's detail is roughly some function of the guide, blurred. Each block fits a function of its
own, so the guide's contrast and bias field do not matter. The rigid movement that improves these fits is the offset.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..operators.blur import GaussianBlur

_INTENSITY_KNOTS = 6
_DIM_SHARE = 0.2  # of the median activity
# Lengths are in FWHM of the PET, times the scale of a search.
_COARSE_SCALES = (4, 2)
_DETAIL_BELOW = 3.0
_BLOCK_SIDE = 12
_DECOY_SHIFT = 3
_THINNEST_AXIS = 4  # along a shorter one, no movement is sought
_FEWEST_CELLS = 60  # of one FWHM on each side
_MOST_POINTS = 30_000
_MOST_STEPS = 15
_SMALLEST_STEP = 0.005
_RIDGE = 0.01
# The guide matches if it leaves this share of what decoys leave, or beats them by so many standard errors.
_CLEARLY_LESS = 0.8
_CLEAR_T = 4
_STANDARD_ERRORS = 2


@dataclass(frozen=True)
class GuideOffset:
    """How a guide lies on the PET. Lengths are in the unit of the voxel size.

    Attributes
    ----------
    matches
        Whether the guide, as it lies or after `movement`, explains the PET better than it does far from there.
        If not, the other attributes mean nothing.
    movement
        The rigid matrix of shape (4, 4) that moves the guide onto the PET. It acts on voxel indices times voxel size.
    offset
        How far that moves the guide's edges, as a root mean square.
    certain_offset
        The same, less what the fit's errors could account for.
    """

    matches: bool
    movement: np.ndarray
    offset: float
    certain_offset: float


def measure_alignment(
    guide: np.ndarray, pet: np.ndarray, body: np.ndarray, voxel_size: np.ndarray, fwhm: float
) -> GuideOffset | None:
    """Compare a guide with the PET. Returns None if they share too few voxels to tell.

    Parameters
    ----------
    guide, pet, body
        Volumes of one shape: the guide with NaN where it is unknown, the PET summed over time, and where to compare.
    voxel_size
        Of shape (3,).
    fwhm
        The PET's resolution, in the unit of `voxel_size`.
    """
    body = body & np.isfinite(guide)
    voxels_per_fwhm = np.maximum(fwhm / voxel_size, 1)
    if body.sum() < _FEWEST_CELLS * np.minimum(voxels_per_fwhm, body.shape).prod():
        return None
    box = _box_around(body, np.ceil(2 * _DECOY_SHIFT * voxels_per_fwhm).astype(int))
    images = _Images(_intensity_classes(guide[box], body[box]), pet[box], body[box], voxel_size, fwhm)
    if not len(images.moving_axes):
        return None
    found = _search(images)
    if not found.matches:
        # In the logarithm, a dim body's outline counts beside its hot organs, and a CT may show little else.
        # It is the second choice, because it displaces bright edges more than dim ones.
        log_pet = np.log(np.maximum(images.pet, 0) + _DIM_SHARE * np.median(np.abs(pet[body])) + 1e-6)
        found = _search(images._replace(pet=log_pet))
    to_box = np.eye(4)
    to_box[:3, 3] = -voxel_size * [side.start for side in box]
    return replace(found, movement=np.linalg.inv(to_box) @ found.movement @ to_box)


class _Images(NamedTuple):
    classes: np.ndarray  # (x, y, z, knots): they sum to 1 where the guide is known, and are 0 elsewhere
    pet: np.ndarray
    body: np.ndarray
    voxel_size: np.ndarray
    fwhm: float

    @property
    def moving_axes(self) -> np.ndarray:
        lengths = np.array(self.body.shape)
        return np.flatnonzero((lengths * self.voxel_size >= _THINNEST_AXIS * self.fwhm) & (lengths > 1))


def _search(images: _Images) -> GuideOffset:
    """Refine the guide's place from where it lies, and also from coarse to fine, and take the better."""
    fine = _Comparison(images, 1)
    from_afar = np.eye(4)
    for scale in _COARSE_SCALES:
        from_afar = _Comparison(images, scale).refined(from_afar)
    candidates = [fine.refined(start) for start in (np.eye(4), from_afar)]
    movement = min(candidates, key=lambda candidate: fine.unexplained(candidate).sum())
    offset, error = fine.offset_and_error(movement)
    certain_offset = float(np.sqrt(max(offset**2 - (_STANDARD_ERRORS * error) ** 2, 0)))
    return GuideOffset(fine.beats_decoys(movement) or fine.beats_decoys(np.eye(4)), movement, offset, certain_offset)


def _box_around(inside: np.ndarray, margins: np.ndarray) -> tuple[slice, ...]:
    (tight,) = ndimage.find_objects(inside.view(np.uint8))
    return tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in zip(tight, margins, strict=True))


def _intensity_classes(guide: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Hat functions of the guide. Knots follow rank as well as value, or a CT's soft tissues would share one."""
    levels = np.unique(np.quantile(guide[body], np.linspace(0.005, 0.995, 41)))
    by_rank = np.linspace(0, 1, len(levels))
    by_value = (levels - levels[0]) / (np.ptp(levels) or 1)
    position = np.interp(guide, levels, (by_rank + by_value) / 2 * (_INTENSITY_KNOTS - 1)).astype(np.float32)
    hats = 1 - np.abs(position[..., None] - np.arange(_INTENSITY_KNOTS, dtype=np.float32))
    return np.where(np.isfinite(guide)[..., None], np.maximum(hats, 0), np.float32(0))


class _Comparison:
    """The detail of both images at one scale. The guide stays at its points; the PET is read where they move."""

    def __init__(self, images: _Images, scale: float) -> None:
        self.voxel_size = images.voxel_size
        self.width = scale * images.fwhm
        self.axes = images.moving_axes
        known = images.classes.sum(-1, keepdims=True)
        # The PET has its own blur already.
        self.pet = self._detail(images.pet[..., None] * known, known, np.sqrt(scale**2 - 0.75) * images.fwhm)[..., 0]
        classes = self._detail(images.classes, known, np.sqrt(scale**2 + 1) * images.fwhm)

        voxels = np.argwhere(images.body)
        most_points = _MOST_POINTS // int(scale)
        voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[:most_points]]
        self.points = voxels * images.voxel_size
        self.classes = classes[tuple(voxels.T)].astype(np.float64)
        self.class_gradients = np.stack([self._gradient(classes, voxels, axis) for axis in range(3)], 1)
        side = _BLOCK_SIDE * self.width
        if scale == 1:  # standard errors need several blocks
            side = min(side, np.ptp(self.points, axis=0).max() / 2)
        self.blocks = _blocks(self.points, side)
        self.solvers = [_ridge_solver(self.classes[block]) for block in self.blocks]
        self.generators = _rigid_generators(self.axes, self.points)
        # A hot organ that the guide lacks must not outweigh all other edges.
        squares = np.square(self._pet_at(np.eye(4)))
        energies = np.array([squares[block].mean() for block in self.blocks])
        self.weights = np.zeros(len(voxels))
        for block, energy in zip(self.blocks, energies, strict=True):
            self.weights[block] = 1 / (energy + np.median(energies) + 1e-20)
        self.block_weights = np.array([self.weights[block] @ squares[block] for block in self.blocks])

    def _detail(self, images: np.ndarray, known: np.ndarray, fwhm: float) -> np.ndarray:
        """The difference of two local means over the `known` voxels."""
        means = []
        for width in (fwhm, np.hypot(fwhm, _DETAIL_BELOW * self.width)):
            widths = np.minimum(width, 2 * self.voxel_size * known.shape[:3])
            blur = GaussianBlur(known.shape[:3], widths, self.voxel_size)
            means.append(blur(images) / np.maximum(blur(known), 1e-3))
        return means[0] - means[1]

    def _gradient(self, images: np.ndarray, voxels: np.ndarray, axis: int) -> np.ndarray:
        step = np.eye(3, dtype=int)[axis] * (axis in self.axes)
        ahead = np.minimum(voxels + step, np.array(images.shape[:3]) - 1)
        behind = np.maximum(voxels - step, 0)
        return (images[tuple(ahead.T)] - images[tuple(behind.T)]) / (2 * self.voxel_size[axis])

    def _pet_at(self, movement: np.ndarray) -> np.ndarray:
        moved = self.points @ movement[:3, :3].T + movement[:3, 3]
        return ndimage.map_coordinates(self.pet, (moved / self.voxel_size).T, np.float64, order=1, mode="nearest")

    def _left_by_the_guide(self, values: np.ndarray) -> np.ndarray:
        """What each block's fit leaves of values at the points."""
        left = np.empty_like(values)
        for block, solver in zip(self.blocks, self.solvers, strict=True):
            left[block] = values[block] - self.classes[block] @ (solver @ values[block])
        return left

    def _edges(self, pet: np.ndarray) -> np.ndarray:
        """The gradient of the fit, of shape (n_points, 3). The PET's own gradient would bring its noise along."""
        edges = np.empty(self.points.shape)
        for block, solver in zip(self.blocks, self.solvers, strict=True):
            edges[block] = self.class_gradients[block] @ (solver @ pet[block])
        return edges

    def _slopes(self, edges: np.ndarray) -> np.ndarray:
        """How the PET at each point changes with each parameter of the movement."""
        velocities = (self.points @ each[:3, :3].T + each[:3, 3] for each in self.generators)
        return np.stack([(velocity * edges).sum(1) for velocity in velocities], 1)

    def _normal_matrix(self, slopes: np.ndarray) -> np.ndarray:
        """With a ridge, which holds still what no edge shows, such as a cylinder's turn about its axis."""
        matrix = (slopes * self.weights[:, None]).T @ slopes
        return matrix + (_RIDGE * matrix.diagonal().mean() + 1e-20) * np.eye(len(matrix))

    def refined(self, movement: np.ndarray) -> np.ndarray:
        """The nearest movement at which the guide explains most, by Gauss-Newton steps."""
        for _ in range(_MOST_STEPS):
            pet = self._pet_at(movement)
            slopes = self._left_by_the_guide(self._slopes(self._edges(pet)))
            pull = slopes.T @ (self.weights * self._left_by_the_guide(pet))
            step = -np.linalg.solve(self._normal_matrix(slopes), pull)
            length = np.linalg.norm(step)
            step *= min(1, self.width / (2 * length + 1e-20))
            movement = movement @ linalg.expm(np.tensordot(step, self.generators, 1))
            if length < _SMALLEST_STEP * self.width:
                break
        return movement

    def unexplained(self, movement: np.ndarray) -> np.ndarray:
        """For each block, the share of the PET's detail that its fit leaves, times the block's weight."""
        pet = self._pet_at(movement)
        left = self._left_by_the_guide(pet)
        shares = [np.square(left[block]).sum() / (np.square(pet[block]).sum() + 1e-20) for block in self.blocks]
        return self.block_weights * shares

    def beats_decoys(self, movement: np.ndarray) -> bool:
        """Whether the guide explains more here than a few FWHM away. Any guide explains something by chance."""
        decoys = []
        for shift in _DECOY_SHIFT * self.width * np.concatenate([np.eye(3)[self.axes], -np.eye(3)[self.axes]]):
            decoy = movement.copy()
            decoy[:3, 3] += shift
            decoys.append(self.unexplained(decoy))
        by_chance = np.mean(decoys, 0)
        gains = by_chance - self.unexplained(movement)
        if gains.sum() > (1 - _CLEARLY_LESS) * by_chance.sum():
            return True
        return len(gains) > _CLEAR_T**2 and bool(gains.mean() > _CLEAR_T * gains.std(ddof=1) / np.sqrt(len(gains)))

    def offset_and_error(self, movement: np.ndarray) -> tuple[float, float]:
        """How far the movement shifts edges, and its standard error from how much the blocks disagree."""
        pet = self._pet_at(movement)
        edges = self._edges(pet)
        # An edge shows only the part of a shift that is across it.
        per_axis = (self.weights @ np.square(edges).sum(1) + 1e-20) / len(self.axes)
        shifts = self.points @ (movement[:3, :3] - np.eye(3)).T + movement[:3, 3]
        offset = np.sqrt(self.weights @ np.square((shifts * edges).sum(1)) / per_axis)

        slopes = self._slopes(edges)
        free_slopes = self._left_by_the_guide(slopes)
        pulls = free_slopes * (self.weights * self._left_by_the_guide(pet))[:, None]
        of_blocks = np.array([pulls[block].sum(0) for block in self.blocks])
        steps = np.linalg.solve(self._normal_matrix(free_slopes), of_blocks.T)
        variance = np.trace(steps.T @ self._normal_matrix(slopes) @ steps) / per_axis
        return float(offset), float(np.sqrt(variance))


def _blocks(points: np.ndarray, side: float) -> list[np.ndarray]:
    """The numbers of the points in each block of a grid whose blocks are about `side` long."""
    extent = np.ptp(points, axis=0) + 1e-3 * side
    counts = np.maximum(np.round(extent / side), 1).astype(int)
    cells = ((points - points.min(0)) / extent * counts).astype(int)
    labels = np.ravel_multi_index(tuple(cells.T), tuple(counts))
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _ridge_solver(design: np.ndarray) -> np.ndarray:
    """The matrix from values to coefficients. The ridge keeps a class that is barely present from explaining much."""
    products = design.T @ design
    ridge = _RIDGE * products.diagonal().mean() + 1e-6 * len(design)
    return np.linalg.solve(products + ridge * np.eye(len(products)), design.T)


def _rigid_generators(axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A (4, 4) matrix for each shift and each turn about the points' centre. Each moves them by about 1."""
    centre = points.mean(0)
    generators = []
    for axis in axes:
        shift = np.zeros((4, 4))
        shift[axis, 3] = 1
        generators.append(shift)
    for first, second in combinations(axes, 2):
        turn = np.zeros((4, 4))
        turn[second, first] = 1
        turn[first, second] = -1
        turn[:3, 3] = -turn[:3, :3] @ centre
        radius = np.sqrt(points[:, [first, second]].var(0).sum())
        generators.append(turn / max(radius, 1e-6))
    return np.array(generators)
