"""From the noisy pose of each frame to stretches of frames in which the body lay still."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from scipy import special

from .cells import Cells, CoarseFrames
from .registration import FALSE_ALARM, improves_the_fit

# In cells, in 2D and in 3D: poses that are closer count as one, however many counts tell them apart.
_LEAST_MOVEMENT = {2: 0.15, 3: 0.08}
# In a scan with plain movement, frames whose error is under the least movement need less evidence for their own pose.
_FALSE_ALARM_IF_PRECISE = 0.02
_MATCHES_BESIDE_JUMP = (1, 2, 4, 8)
# The errors of single steps add up, whereas those of whole stretches cancel. So a part must have this share of theirs.
_CLEARLY_LESS_VARIANCE = 0.5


@dataclass(frozen=True)
class Stretch:
    """Successive `frames` with one `pose`. The rest is as in `Match`, but for the pose against the last frames."""

    frames: list[int]
    pose: np.ndarray
    information: np.ndarray
    influence: np.ndarray


def poses_of_stretches(coarse: CoarseFrames, matches: list[Stretch]) -> dict[int, np.ndarray]:
    """The frames at which the pose changes, each with its new pose against that of the first frames."""
    cells = coarse.cells
    stretches = _confirmed(coarse, matches, _joined(cells, matches, is_restless=False))
    if len(stretches) > 1:
        stretches = _confirmed(coarse, matches, _joined(cells, matches, is_restless=True))
    at_rest = np.eye(cells.n_axes + 1)
    pose = at_rest
    changes = {}
    for before, after in pairwise(stretches):
        earlier, later = _best_to_compare(cells, matches, before, after)
        pose = later.pose @ np.linalg.inv(earlier.pose) @ pose
        if _evidence(cells, stretches[0], after, is_restless=True) <= 1:
            pose = at_rest
        changes[after.frames[0]] = pose
    return changes


def _joined(cells: Cells, stretches: list[Stretch], *, is_restless: bool) -> list[Stretch]:
    """Join the two neighbours that differ least, until all differ significantly."""
    stretches = list(stretches)
    evidence_of = partial(_evidence, cells, is_restless=is_restless)
    evidence = [evidence_of(*pair) for pair in pairwise(stretches)]
    while evidence and min(evidence) <= 1:
        at = int(np.argmin(evidence))
        stretches[at : at + 2] = [_as_one(cells, stretches[at], stretches[at + 1])]
        before = max(at - 1, 0)
        evidence[before : at + 2] = [evidence_of(*pair) for pair in pairwise(stretches[before : at + 2])]
    return stretches


def _confirmed(coarse: CoarseFrames, matches: list[Stretch], stretches: list[Stretch]) -> list[Stretch]:
    """Join the neighbours whose images are no more alike for the movement between them."""
    kept = stretches[:1]
    for after in stretches[1:]:
        earlier, later = _best_to_compare(coarse.cells, matches, kept[-1], after)
        movement = later.pose @ np.linalg.inv(earlier.pose)
        if improves_the_fit(coarse.cells, coarse.mean(earlier.frames), coarse.mean(later.frames), movement):
            kept.append(after)
        else:
            kept[-1] = _as_one(coarse.cells, kept[-1], after)
    return kept


def _best_to_compare(cells: Cells, matches: list[Stretch], before: Stretch, after: Stretch) -> tuple[Stretch, Stretch]:
    """The parts of two stretches that tell best how the body moved between them.

    More frames have less noise, but those near a sudden movement are more alike in contrast. A drift needs them all.
    """
    earlier = [match for match in matches if match.frames[0] in before.frames]
    later = [match for match in matches if match.frames[0] in after.frames]
    of_whole = np.trace(_covariance_by_blocks(cells, before, after))
    is_sudden = _evidence(cells, earlier[-1], later[0], is_restless=False) > 1
    if of_whole < _least_movement(cells) ** 2 or not is_sudden:
        return before, after
    as_one = partial(_as_one, cells)
    pairs = [(reduce(as_one, earlier[-n:]), reduce(as_one, later[:n])) for n in _MATCHES_BESIDE_JUMP]
    variances = [np.trace(_covariance_by_blocks(cells, *pair)) for pair in pairs]
    return pairs[np.argmin(variances)] if min(variances) < _CLEARLY_LESS_VARIANCE * of_whole else (before, after)


def _as_one(cells: Cells, first: Stretch, second: Stretch) -> Stretch:
    information = first.information + second.information
    share_of_second = _inverse(information) @ second.information
    pose = first.pose @ cells.pose(share_of_second @ cells.step_between(first.pose, second.pose))
    influence = first.influence + (second.influence - first.influence) @ share_of_second.T
    return Stretch(first.frames + second.frames, pose, information, influence)


def _evidence(cells: Cells, first: Stretch, second: Stretch, *, is_restless: bool) -> float:
    """The lesser of chi-squared over its critical value, and the squared distance over the least. Above 1 counts."""
    step = cells.step_between(first.pose, second.pose)
    if_independent = first.information @ _inverse(first.information + second.information) @ second.information
    by_blocks = _covariance_by_blocks(cells, first, second)
    chi_squared = min(step @ if_independent @ step, step @ _inverse(by_blocks) @ step)
    least_movement = _least_movement(cells)
    is_precise = np.linalg.eigvalsh(if_independent)[0] > least_movement**-2
    chance = _FALSE_ALARM_IF_PRECISE if is_restless and is_precise else FALSE_ALARM
    return float(min(chi_squared / special.chdtri(len(step), chance), step @ step / least_movement**2))


def _covariance_by_blocks(cells: Cells, first: Stretch, second: Stretch) -> np.ndarray:
    """Of the step between two poses, with all that the frames between them have added to it.

    In a smooth image the errors of neighbouring blocks are correlated, which inflates the jackknife's covariance.
    """
    influence = second.influence - first.influence
    covariance = influence.T @ influence
    with_neighbours = influence.T @ (cells.are_neighbours @ influence)
    along_each_axis = np.trace(_inverse(covariance) @ with_neighbours) / len(covariance) / cells.n_axes
    return covariance * (1 + max(along_each_axis, 0)) ** cells.n_axes


def _least_movement(cells: Cells) -> float:
    return _LEAST_MOVEMENT[cells.n_axes] * cells.size


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Directions that were not measured stay out."""
    return np.linalg.pinv(matrix, 1e-8, hermitian=True)
