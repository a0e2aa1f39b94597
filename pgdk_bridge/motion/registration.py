"""The pose of one frame against a template whose contrast differs from its own.

Each block of the body has its own gain and offset, so a change of contrast is no misfit. The pose's covariance is the
jackknife over blocks: a head that moves shifts all blocks alike, whereas noise and a redistributing tracer do not.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..core.registration import IntensityModel, NormalEquations, is_significant, register
from .cells import Cells
from .rough import rough_pose

FALSE_ALARM = 1e-4  # the significance level of one comparison of poses
_FEWEST_BLOCKS = 8
_MOST_STEPS = 12
# Lengths are in cells.
_TOLERANCE = 0.15
_LONGEST_STEP = 2.0
_FAR = 1.0  # from this movement on, the search also starts from a rough pose
# Standard errors: a direction is measured up to the first, and left alone from the second, as the turn of a cylinder.
_LARGEST_ERROR = 0.6
_UNKNOWN = 3.0
_FACE = 1.5  # cells this near to a face of the grid show the scanner's end, which does not move with the body
_CHANCE_OF_A_MOVE = 0.01  # the significance level at which a step shows that the frame has moved
_LEAST_MISFIT = 0.01  # floor of a block's residual, as a share of its activity plus the body's mean
_LEAST_T = 3.5
_DIM = 0.1  # of the body's mean


@dataclass(frozen=True)
class Match:
    """What a registration found.

    Attributes
    ----------
    pose
        The matrix that takes a position in the template to that in the frame.
    information
        The inverse covariance of the pose, in the parameters of `Cells.pose`, per mm squared.
    influence
        Each block's influence on the pose, of shape (n_blocks, n_parameters). Its Gram matrix is a covariance.
    misfit, first_misfit
        Minus Fisher's z of each block's correlation with the template, at the end and at the start. NaN if it is out
        of view.
    is_resolved
        Whether at least half of the directions of movement could be measured.
    """

    pose: np.ndarray
    information: np.ndarray
    influence: np.ndarray
    misfit: np.ndarray
    first_misfit: np.ndarray
    is_resolved: bool


def can_register(cells: Cells) -> bool:
    return bool(_is_seen(cells, np.eye(cells.n_axes + 1)).any(1).sum() >= _FEWEST_BLOCKS)


def find_pose(cells: Cells, image: np.ndarray, template: np.ndarray, start: np.ndarray) -> Match:
    """Register `image` to `template` from the pose `start`, also if it has moved by more than its details."""

    def are_near(first: np.ndarray, second: np.ndarray) -> bool:
        return bool(np.linalg.norm(cells.step_between(first, second)) < _FAR * cells.size)

    near = match = _LocalSearch(cells, image, template).run(start)
    if near.is_resolved and are_near(start, near.pose):
        return near
    rough = rough_pose(cells, image, template, start)
    if not are_near(near.pose, rough):
        far = _LocalSearch(cells, image, template).run(rough)
        if far.is_resolved and _fits_better(far.misfit, near.misfit):
            match = far
    is_credible = are_near(start, match.pose) or _fits_better(match.misfit, near.first_misfit)
    return replace(match, is_resolved=match.is_resolved and is_credible)


def improves_the_fit(cells: Cells, first: np.ndarray, second: np.ndarray, pose: np.ndarray) -> bool:
    """Whether two images are significantly more alike in this `pose` of the second, whichever of them is moved.

    Noise in a template biases a search, and interpolation smooths the image that is moved. Neither passes both ways.
    """
    at_rest = np.eye(len(pose))
    searches = ((_LocalSearch(cells, second, first), pose), (_LocalSearch(cells, first, second), np.linalg.inv(pose)))
    return all(_fits_better(search.misfit_at(moved), search.misfit_at(at_rest)) for search, moved in searches)


class _LocalSearch:
    """One registration, which steps only along the directions that are measured or have moved significantly."""

    information: np.ndarray
    influence: np.ndarray

    def __init__(self, cells: Cells, image: np.ndarray, template: np.ndarray) -> None:
        self.cells = cells
        self.image = image
        self.template = cells.blocks.values(template)
        self.jacobian = cells.blocks.jacobian(template)
        self.was_seen = _is_seen(cells, np.eye(cells.n_axes + 1))
        self.has_moved = False
        self.misfits: list[np.ndarray] = []

    def run(self, start: np.ndarray) -> Match:
        cells = self.cells
        pose, last_step = register(
            cells,
            self._equations,
            start,
            longest_step=_LONGEST_STEP * cells.size,
            tolerance=_TOLERANCE * cells.size,
            most_steps=_MOST_STEPS,
            restrict=self._restricted,
        )
        precisions, directions = np.linalg.eigh(self.information)
        is_certain = precisions > (_LARGEST_ERROR * cells.size) ** -2
        least_precision = (_UNKNOWN * cells.size) ** -2
        unknown = directions[:, precisions < least_precision]
        pose = pose @ cells.pose(unknown @ (cells.step_between(pose, start) @ unknown))
        is_resolved = last_step < 2 * _TOLERANCE * cells.size and is_certain.mean() >= 0.5
        information = (directions * np.where(is_certain, precisions, least_precision)) @ directions.T
        influence = self.influence @ (directions * is_certain) @ directions.T
        return Match(pose, information, influence, self.misfits[-1], self.misfits[0], bool(is_resolved))

    def misfit_at(self, pose: np.ndarray) -> np.ndarray:
        self._equations(pose)
        return self.misfits[-1]

    def _equations(self, pose: np.ndarray) -> NormalEquations:
        """Weighted by each block's inverse variance. The misfit and the jackknife at this pose are kept."""
        blocks = self.cells.blocks
        image = self.cells.moved_back(self.image, pose)
        is_seen = self.was_seen & _is_seen(self.cells, pose)
        n_seen = np.maximum(is_seen.sum(1), 1)
        values, template = blocks.values(image) * is_seen, self.template * is_seen
        level, template_level = (np.abs(each).sum(1, float) / n_seen for each in (values, template))
        # A fitted gain would follow the frame's noise, and find detail in a frame that has none.
        gain = (level + _DIM * level.mean()) / (template_level + _DIM * template_level.mean() + 1e-30)
        jacobians = (each * is_seen[:, None] for each in (self.jacobian * gain[:, None, None], blocks.jacobian(image)))
        equations = _gain_and_offset(template, is_seen).equations(values, *jacobians)

        variance = equations.squares / n_seen
        misfit = -_fisher_z(values, template, is_seen, np.square(_LEAST_MISFIT * level.mean()))
        self.misfits.append(np.where(n_seen > self.was_seen.sum(1) / 2, misfit, np.nan))
        # A block has few independent cells, so its variance is pooled with that of counts at its level.
        level += _DIM * level.mean() + 1e-30
        variance += np.median(variance / level) * level + np.square(_LEAST_MISFIT * (level + level.mean()))
        equations = equations.weighted(1 / variance)
        self.information, self.influence = _jackknife(equations)
        return equations

    def _restricted(self, step: np.ndarray) -> np.ndarray:
        precisions, directions = np.linalg.eigh(self.information)
        squared_z = precisions * np.square(step @ directions)
        # A frame that is far off fits badly, and so seems uncertain. Once it has plainly moved, it is followed.
        self.has_moved |= squared_z.sum() > special.chdtri(len(step), _CHANCE_OF_A_MOVE)
        is_followed = (precisions > (_LARGEST_ERROR * self.cells.size) ** -2) | (squared_z > 4) | self.has_moved
        return directions[:, is_followed] @ (step @ directions[:, is_followed])


def _fisher_z(values: np.ndarray, template: np.ndarray, is_seen: np.ndarray, floor: float) -> np.ndarray:
    """artanh of each block's correlation. Its residual would not do: a pose that puts it into air leaves none."""
    n = np.maximum(is_seen.sum(1, keepdims=True), 1)
    x, y = ((each - each.sum(1, float, keepdims=True) / n) * is_seen for each in (values, template))
    variances = (np.square(each).sum(1) + floor * n[:, 0] + 1e-60 for each in (x, y))
    return np.asarray(np.arctanh(0.999 * (x * y).sum(1) / np.sqrt(next(variances) * next(variances))))


def _gain_and_offset(template: np.ndarray, is_seen: np.ndarray) -> IntensityModel:
    basis = np.stack([template, is_seen], 1, dtype=np.float64)
    return IntensityModel(basis, 1e-8 * np.square(basis).sum(2) + 1e-60)


def _is_seen(cells: Cells, pose: np.ndarray) -> np.ndarray:
    """The cells of each block that this pose leaves clear of the grid's faces."""
    indices = cells.blocks.moved(pose)
    last = np.array(cells.inside.shape)[:, None] - 1
    return cells.blocks.is_used & ((indices >= _FACE) & (indices <= last - _FACE)).all(1)


def _fits_better(misfit: np.ndarray, rival: np.ndarray) -> bool:
    """A paired test over the blocks, since a wide search finds some good fit even in noise."""
    gains = rival - misfit
    return is_significant(gains[np.isfinite(gains)], _LEAST_T, _FEWEST_BLOCKS)


def _jackknife(equations: NormalEquations) -> tuple[np.ndarray, np.ndarray]:
    """The inverse covariance of Newton's step, and the influence of each block, by leaving out one at a time."""
    shares, directions = equations.spectrum
    n = len(shares)
    # In these coordinates the total curvature is the identity.
    curvature = directions.T @ equations.curvature @ directions
    score = equations.score @ directions
    left_over = score - curvature @ score.sum(0)
    without_block = np.linalg.solve((1 + 1e-6) * np.eye(n) - curvature, left_over[..., None])[..., 0] / shares
    leverage = np.trace(curvature, axis1=1, axis2=2)
    n_effective = leverage.sum() ** 2 / max(np.square(leverage).sum(), 1e-30)
    influence = without_block @ directions.T * np.sqrt(_hotelling_inflation(n, n_effective))
    # The model's own covariance is added: where neither image has gradients, the blocks agree without information.
    return np.linalg.inv(influence.T @ influence + directions / shares @ directions.T), influence


def _hotelling_inflation(n_parameters: int, n_blocks: float) -> float:
    """The factor on a covariance from so many blocks that gives a chi-squared test the limit of Hotelling's T^2."""
    freedom = max(n_blocks - n_parameters, 2)
    limit = special.fdtri(n_parameters, freedom, 1 - FALSE_ALARM) * n_parameters
    return float(limit / special.chdtri(n_parameters, FALSE_ALARM))
