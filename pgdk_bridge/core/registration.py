"""Rigid registration by Gauss-Newton, for frames against a template and for the PET against a guide.

The body is cut into blocks b. They share one pose, but each has its own linear model of the intensities:

    minimise  sum_b w_b |image(pose x_b) - c_b basis_b|^2  over the pose and the coefficients c_b.

The coefficients are regressed out before each step. Arrays have the blocks on their first axis, and voxels on the last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg, ndimage

_LEAST_SHARE = 0.25  # so that no step is over four times that of plain Gauss-Newton
_LEAST_RIDGE = 1e-6


@dataclass(frozen=True)
class BodyGrid:
    """A grid of 2 or 3 axes. Positions are in mm from the body's centre, and a pose is a homogeneous matrix on them.

    Attributes
    ----------
    spacing
        The matrix (n_axes, n_axes) from a difference of indices to one of positions.
    centre
        The indices of the body's centre, of shape (n_axes,).
    inside
        The mask of the body.
    free_axes
        The axes along which the body may shift, and in whose planes it may turn.
    """

    spacing: np.ndarray
    centre: np.ndarray
    inside: np.ndarray
    free_axes: tuple[int, ...]

    @cached_property
    def generators(self) -> np.ndarray:
        """G, of shape (n_parameters, n_axes + 1, n_axes + 1): shifts, then turns. Each moves the body by about 1 mm."""
        positions = (np.argwhere(self.inside) - self.centre) @ self.spacing.T
        radius = np.sqrt(2 * np.mean(np.square(positions[:, self.free_axes])))
        unit = np.eye(self.inside.ndim + 1)
        shifts = [np.outer(unit[axis], unit[-1]) for axis in self.free_axes]
        turns = [np.outer(unit[b], unit[a]) / radius for a, b in combinations(self.free_axes, 2)]
        return np.array(shifts + [turn - turn.T for turn in turns])

    def pose(self, parameters: np.ndarray) -> np.ndarray:
        """exp(sum_k parameters[k] G[k])."""
        return linalg.expm(np.tensordot(parameters, self.generators, 1))

    def step_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The parameters p for which `first @ pose(p)` is `second`, to first order."""
        flat = self.generators.reshape(len(self.generators), -1)
        return flat @ np.linalg.solve(first, second).ravel() / np.square(flat).sum(1)

    def in_indices(self, matrix: np.ndarray) -> np.ndarray:
        """A pose, or a stack of generators, as it acts on indices."""
        to_position = np.eye(self.inside.ndim + 1)
        to_position[:-1] = np.column_stack([self.spacing, -self.spacing @ self.centre])
        return np.linalg.inv(to_position) @ matrix @ to_position

    def moved_back(self, image: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """The `image` of a body in this `pose`, as it would be without it."""
        return ndimage.affine_transform(image, self.in_indices(pose)[:-1], order=1, mode="nearest")


class Blocks:
    """The `voxels` (n, n_axes) of a `grid`, grouped by the `places` (n, n_axes) of their blocks, and padded.

    Blocks under `least_share` of the largest are left out. `is_used` (n_blocks, length) is False for the padding, where
    all values are 0.
    """

    def __init__(self, grid: BodyGrid, voxels: np.ndarray, places: np.ndarray, least_share: float = 0) -> None:
        labels = np.ravel_multi_index(tuple(places.T), places.max(0) + 1)
        _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
        is_used = np.arange(sizes.max()) < sizes[:, None]
        padded = np.zeros((*is_used.shape, grid.inside.ndim), np.intp)
        padded[is_used] = voxels[np.argsort(labels, kind="stable")]
        is_kept = sizes >= least_share * sizes.max()
        padded, self.is_used, self.places = padded[is_kept], is_used[is_kept], places[first[is_kept]]
        self._indices = padded.swapaxes(1, 2).astype(np.float32)
        self._grid = grid

        def numbers(shift: np.ndarray | int) -> np.ndarray:
            return np.ravel_multi_index(tuple(np.moveaxis(padded + shift, -1, 0)), grid.inside.shape, "clip")

        unit = np.eye(grid.inside.ndim, dtype=int)
        self._numbers = numbers(0)
        self._ahead, self._behind = (np.stack([numbers(shift) for shift in side], 1) for side in (unit, -unit))
        velocities = np.stack([self.moved(generator) for generator in grid.generators], 1)
        self._velocities = velocities * self.is_used[:, None, None]

    def moved(self, pose: np.ndarray) -> np.ndarray:
        """The indices (n_blocks, n_axes, length) to which a pose takes the voxels."""
        matrix = self._grid.in_indices(pose)[:-1]
        return (matrix[:, :-1] @ self._indices + matrix[:, -1:]).astype(np.float32)

    def values(self, image: np.ndarray) -> np.ndarray:
        return image.take(self._numbers) * self.is_used

    def jacobian(self, image: np.ndarray) -> np.ndarray:
        """J[b, k] = gradient of image . G[k] x, of shape (n_blocks, n_parameters, length), by central differences."""
        return np.einsum("bkav,bav->bkv", self._velocities, (image.take(self._ahead) - image.take(self._behind)) / 2)


@dataclass(frozen=True)
class NormalEquations:
    """Each block's terms for a step of the pose, from its residual r and Jacobian J, with the basis regressed out.

    Attributes
    ----------
    squares, score, curvature
        r r', -J r' and J J', of shapes (n_blocks,), (n_blocks, n) and (n_blocks, n, n), for n parameters.
    shared_curvature
        J K', where K is the Jacobian of the image itself. Its noise is independent of J's, and so does not inflate it.
    ridge
        As a share of the curvature's trace. It damps directions that no edge shows, such as the turn of a cylinder.
    """

    squares: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    shared_curvature: np.ndarray
    ridge: float = _LEAST_RIDGE

    def weighted(self, weights: np.ndarray, ridge: float = _LEAST_RIDGE) -> "NormalEquations":
        """The equations with these `weights` w of the blocks."""
        w = weights[:, None, None]
        terms = (self.squares * weights, self.score * w[:, 0], self.curvature * w, self.shared_curvature * w)
        return NormalEquations(*terms, ridge)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The generalised eigenvalues, from 0 to 1, and eigenvectors of the shared curvature against the curvature."""
        own, shared = self.curvature.sum(0), self.shared_curvature.sum(0)
        ridge = (self.ridge * np.trace(own) + 1e-12) * np.eye(len(own))
        shares, directions = linalg.eigh((shared + shared.T) / 2, own + ridge)
        return np.clip(shares, 1e-3, 1), directions

    @property
    def steps(self) -> np.ndarray:
        """Each block's part (n_blocks, n_parameters) of Newton's step: its score over the total shared curvature."""
        shares, directions = self.spectrum
        return self.score @ directions / np.maximum(shares, _LEAST_SHARE) @ directions.T


class IntensityModel:
    """Ridge regression in each block on its `basis` (n_blocks, n_functions, length), with `penalties` for each."""

    def __init__(self, basis: np.ndarray, penalties: np.ndarray) -> None:
        self._basis = basis.astype(np.float64)
        gram = self._basis @ self._basis.swapaxes(1, 2) + penalties[..., None] * np.eye(basis.shape[1])
        self._solver = (np.linalg.inv(gram) @ self._basis).swapaxes(1, 2)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return (values[:, None] @ self._solver)[:, 0]

    def equations(self, values: np.ndarray, *jacobians: np.ndarray) -> NormalEquations:
        """For the moved image's `values`, given the Jacobian J of their fit and, if J is noisy, the image's own K."""
        rows = np.concatenate([values[:, None], *jacobians], 1)
        gram = rows @ rows.swapaxes(1, 2) - (rows @ self._solver) @ (self._basis @ rows.swapaxes(1, 2))
        n = jacobians[0].shape[1]
        of_fit = gram[:, 1 : 1 + n]
        return NormalEquations(gram[:, 0, 0], -of_fit[..., 0], of_fit[..., 1 : 1 + n], of_fit[..., -n:])


def register(
    grid: BodyGrid,
    equations_at: Callable[[np.ndarray], NormalEquations],
    pose: np.ndarray,
    *,
    longest_step: float,
    tolerance: float,
    most_steps: int = 15,
    restrict: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """Take steps from `pose` until one is under the `tolerance`, in mm. Returns the pose, and that last length.

    `restrict` may drop from each step the directions that the caller does not trust.
    """
    for _ in range(most_steps):
        step = equations_at(pose).steps.sum(0)
        step = step if restrict is None else restrict(step)
        length = float(np.linalg.norm(step))
        pose = pose @ grid.pose(step * longest_step / max(length, longest_step))
        if length < tolerance:
            break
    return pose, length


def is_significant(gains: np.ndarray, least_t: float, fewest: int) -> bool:
    """A one-sided t-test that the blocks' `gains` have a mean above 0. It needs the `fewest` blocks."""
    return len(gains) >= fewest and bool(gains.mean() > least_t * gains.std(ddof=1) / np.sqrt(len(gains)))
