"""The rigid offset between a guide and the PET.

In each block, the band-passed PET is regressed on blurred hat functions of the guide's intensity, so the guide's
contrast and bias field do not matter. The offset is the pose that minimises the residual.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.registration import Blocks, BodyGrid, IntensityModel, NormalEquations, is_significant, register
from ..operators.blur import GaussianBlur
from .mask import box_around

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
_TOLERANCE = 0.005
_RIDGE = 0.01
# The guide matches if its residual is under this share of that of shifted decoys, or less than theirs by a t-test.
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
        The rigid matrix of shape (4, 4) that moves the guide onto the PET. It acts on voxel indices.
    offset
        How far that moves the guide's edges, as a root mean square.
    certain_offset
        The same, less two standard errors in quadrature.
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
    box = box_around(body, np.ceil(2 * _DECOY_SHIFT * voxels_per_fwhm).astype(int))
    guide, pet, body = guide[box], pet[box], body[box]
    free_axes = np.flatnonzero((body.shape * voxel_size >= _THINNEST_AXIS * fwhm) & np.greater(body.shape, 1))
    if not len(free_axes):
        return None
    grid = BodyGrid(np.diag(voxel_size), np.argwhere(body).mean(0), body, tuple(free_axes))
    classes = _intensity_classes(guide, body)
    found = _search(grid, classes, pet, fwhm)
    if not found.matches:
        # In the logarithm, a dim body's outline counts beside its hot organs, and a CT may show little else.
        # It is the second choice, because it displaces bright edges more than dim ones.
        log_pet = np.log(np.maximum(pet, 0) + _DIM_SHARE * np.median(np.abs(pet[body])) + 1e-6)
        found = _search(grid, classes, log_pet, fwhm)
    uncropped = replace(grid, centre=grid.centre + [side.start for side in box])
    return replace(found, movement=uncropped.in_indices(found.movement))


def _search(grid: BodyGrid, classes: np.ndarray, pet: np.ndarray, fwhm: float) -> GuideOffset:
    """Register from where the guide lies, and also from coarse to fine. The better pose is the `movement`."""
    from_afar = np.eye(4)
    for scale in _COARSE_SCALES:
        from_afar = _Comparison(grid, classes, pet, fwhm, scale).refined(from_afar)
    fine = _Comparison(grid, classes, pet, fwhm, 1)
    pose = min(map(fine.refined, (np.eye(4), from_afar)), key=lambda candidate: fine.unexplained(candidate).sum())
    offset, error = fine.offset_and_error(pose)
    certain_offset = float(np.sqrt(max(offset**2 - (_STANDARD_ERRORS * error) ** 2, 0)))
    return GuideOffset(fine.beats_decoys(pose) or fine.beats_decoys(np.eye(4)), pose, offset, certain_offset)


def _intensity_classes(guide: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Hat functions (x, y, z, knots) of the guide, which sum to 1 where it is known, and are 0 elsewhere."""
    # Knots follow rank as well as value, or a CT's soft tissues would share one.
    levels = np.unique(np.quantile(guide[body], np.linspace(0.005, 0.995, 41)))
    by_rank = np.linspace(0, 1, len(levels))
    by_value = (levels - levels[0]) / (np.ptp(levels) or 1)
    position = np.interp(guide, levels, (by_rank + by_value) / 2 * (_INTENSITY_KNOTS - 1)).astype(np.float32)
    hats = 1 - np.abs(position[..., None] - np.arange(_INTENSITY_KNOTS, dtype=np.float32))
    return np.where(np.isfinite(guide)[..., None], np.maximum(hats, 0), np.float32(0))


class _Comparison:
    """Both images, band-passed at one `scale`. The guide stays at its voxels; the PET is read where they move."""

    def __init__(self, grid: BodyGrid, classes: np.ndarray, pet: np.ndarray, fwhm: float, scale: int) -> None:
        self.grid = grid
        self.width = scale * fwhm
        known = classes.sum(-1, keepdims=True)
        # The PET has its own blur already.
        self.pet = self._band_passed(pet[..., None] * known, known, np.sqrt(scale**2 - 0.75) * fwhm)[0]
        classes = self._band_passed(classes, known, np.sqrt(scale**2 + 1) * fwhm)

        voxels = np.argwhere(grid.inside)
        voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[: _MOST_POINTS // scale]]
        positions = (voxels - voxels.min(0)) @ grid.spacing
        side = _BLOCK_SIDE * self.width
        if scale == 1:  # standard errors need several blocks
            side = min(side, positions.max() / 2)
        extent = positions.max(0) + 1e-3 * side
        self.blocks = Blocks(grid, voxels, (positions / extent * np.maximum(np.round(extent / side), 1)).astype(int))
        sizes = self.blocks.is_used.sum(1)

        basis = np.stack([self.blocks.values(each) for each in classes], 1, dtype=np.float64)
        self.class_jacobians = np.stack([self.blocks.jacobian(each) for each in classes], 1)
        # The ridge keeps a class that is barely present from explaining much.
        self.model = IntensityModel(basis, (_RIDGE * np.square(basis).sum(2).mean(1) + 1e-6 * sizes)[:, None])
        # A hot organ that the guide lacks must not outweigh all other edges.
        self.squares = np.square(self._pet_at(np.eye(4))).sum(1)
        self.weights = 1 / (self.squares / sizes + np.median(self.squares / sizes) + 1e-20)

    def _band_passed(self, images: np.ndarray, known: np.ndarray, fwhm: float) -> np.ndarray:
        """The difference of two Gaussian means over the `known` voxels, with the last axis moved to the front."""
        voxel_size = self.grid.spacing.diagonal()
        means = []
        for width in (fwhm, np.hypot(fwhm, _DETAIL_BELOW * self.width)):
            blur = GaussianBlur(known.shape[:3], np.minimum(width, 2 * voxel_size * known.shape[:3]), voxel_size)
            means.append(blur(images) / np.maximum(blur(known), 1e-3))
        return np.ascontiguousarray(np.moveaxis(means[0] - means[1], -1, 0))

    def _pet_at(self, pose: np.ndarray) -> np.ndarray:
        indices = self.blocks.moved(pose).swapaxes(0, 1)
        return ndimage.map_coordinates(self.pet, indices, np.float64, order=1, mode="nearest") * self.blocks.is_used

    def _jacobian(self, pet: np.ndarray) -> np.ndarray:
        """That of the fit, since the PET's own gradient is noisy."""
        return np.einsum("bc,bckv->bkv", self.model.coefficients(pet), self.class_jacobians)

    def _equations(self, pose: np.ndarray) -> NormalEquations:
        pet = self._pet_at(pose)
        return self.model.equations(pet, self._jacobian(pet)).weighted(self.weights, _RIDGE)

    def refined(self, pose: np.ndarray) -> np.ndarray:
        return register(
            self.grid, self._equations, pose, longest_step=self.width / 2, tolerance=_TOLERANCE * self.width
        )[0]

    def unexplained(self, pose: np.ndarray) -> np.ndarray:
        """For each block, 1 - R^2 of its fit, times its weighted sum of squares at rest."""
        return self._equations(pose).squares * self.squares / (np.square(self._pet_at(pose)).sum(1) + 1e-20)

    def beats_decoys(self, pose: np.ndarray) -> bool:
        """Whether the guide explains more here than a few FWHM away. Any guide explains something by chance."""
        shifts = _DECOY_SHIFT * self.width * self.grid.generators[: len(self.grid.free_axes)]
        by_chance = np.mean([self.unexplained(pose + shift) for shift in (*shifts, *-shifts)], 0)
        gains = by_chance - self.unexplained(pose)
        is_large = bool(gains.sum() > (1 - _CLEARLY_LESS) * by_chance.sum())
        return is_large or is_significant(gains, _CLEAR_T, fewest=_CLEAR_T**2 + 1)

    def offset_and_error(self, pose: np.ndarray) -> tuple[float, float]:
        """The root mean square shift of the edges, and its standard error by the sandwich estimator over blocks."""
        jacobian = self._jacobian(self._pet_at(pose))
        metric = np.tensordot(self.weights, jacobian @ jacobian.swapaxes(1, 2), 1)
        # An edge shows only the part of a shift that is across it. In this metric a shift of 1 mm has a length of 1.
        metric /= metric.diagonal()[: len(self.grid.free_axes)].mean() + 1e-20
        offset = self.grid.step_between(np.eye(4), pose)
        steps = self._equations(pose).steps
        return float(np.sqrt(offset @ metric @ offset)), float(np.sqrt(np.trace(steps @ metric @ steps.T)))
