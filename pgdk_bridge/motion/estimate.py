"""A rigid pose for each frame, from the frames themselves."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .cells import Cells, CoarseFrames, coarse_frames
from .registration import FALSE_ALARM, Match, can_register, find_pose
from .stretches import Stretch, poses_of_stretches

# A frame's weight in the template falls by this factor with every further one.
_MEMORY = 0.8
# In cells: how far a head is expected to creep from one frame to the next.
_USUAL_DRIFT = 0.15


class Estimate(NamedTuple):
    """The `poses` (n_frames, 4, 4) in mm from that of the first frames, and whether each frame `is_measured`."""

    poses: np.ndarray
    is_measured: np.ndarray


def estimate_poses(frames: np.ndarray, affine: np.ndarray, body: np.ndarray) -> Estimate:
    """Follow the body through the frames.

    Parameters
    ----------
    frames
        Activity, of shape (x, y, z, n_frames).
    affine
        From voxel indices to mm.
    body
        The voxels with activity, of shape (x, y, z).

    Notes
    -----
    The search runs from the last frame to the first, since early frames are noisy and change fastest. Frames with too
    few counts are summed until they can be registered. Then neighbours whose poses do not differ significantly are
    given one pose, so what cannot be resolved is left alone.
    """
    n_frames = frames.shape[-1]
    poses = np.tile(np.eye(4), (n_frames, 1, 1))
    is_measured = np.zeros(n_frames, bool)
    coarse = coarse_frames(frames, affine, body) if n_frames > 1 and body.any() else None
    matched = [] if coarse is None else _matched_stretches(coarse)
    if coarse is None or not matched:
        return Estimate(poses, is_measured)

    for stretch in matched:
        is_measured[stretch.frames] = len(stretch.frames) == 1
    for first_frame, pose in poses_of_stretches(coarse, matched).items():
        poses[first_frame:] = coarse.cells.in_world(pose)
    return Estimate(poses, is_measured)


def _matched_stretches(coarse: CoarseFrames) -> list[Stretch]:
    """The frames that could be registered, alone or summed, in the order of time."""
    if not can_register(coarse.cells):
        return []
    waiting = np.flatnonzero(coarse.weights)[::-1].tolist()
    stretches: list[Stretch] = []
    template = None
    pose = np.eye(coarse.cells.n_axes + 1)
    last_frames: list[int] = []
    group: list[int] = []
    while waiting:
        # A sum that fails grows by half, so a long run of nearly empty frames takes few trials.
        for _ in range(min(max(len(group) // 2, 1), len(waiting))):
            group.insert(0, waiting.pop(0))
        image, weight = coarse.mean(group), coarse.weights[group].sum()
        if template is None:
            if _is_enough_to_start(coarse, group):
                template = _Template(image, weight)
                last_frames, group = group, []
            continue
        match = find_pose(coarse.cells, image, template.image, pose)
        if match.is_resolved:
            if not stretches:  # the first match tells as much of the template's pose as of the frame's
                stretches.append(Stretch(last_frames, pose, match.information, 0 * match.influence))
            influence = template.influence + match.influence
            stretches.append(Stretch(group, match.pose, match.information, influence))
            pose = _likeliest_pose(coarse.cells, pose, match)
            template.add(coarse.cells.moved_back(image, pose), weight, influence)
            group = []
    return stretches[::-1]


def _likeliest_pose(cells: Cells, neighbours: np.ndarray, match: Match) -> np.ndarray:
    """The posterior mean, given a Gaussian drift from the `neighbours` pose. Else the template would random-walk."""
    step = cells.step_between(neighbours, match.pose)
    if step @ match.information @ step > special.chdtri(len(step), FALSE_ALARM):
        return match.pose
    of_drift = np.eye(len(step)) / (_USUAL_DRIFT * cells.size) ** 2
    return neighbours @ cells.pose(np.linalg.solve(match.information + of_drift, match.information @ step))


def _is_enough_to_start(coarse: CoarseFrames, group: list[int]) -> bool:
    """A last frame that was cut short is no template by itself."""
    signal = coarse.weights * coarse.images.reshape(len(coarse.images), -1).mean(1)
    return bool(signal[group].sum() >= 0.25 * np.median(signal))


class _Template:
    """A running mean of the registered frames. It follows the contrast, and remembers enough to show a slow drift.

    `influence` is each block's on its pose, as in `Match`. Where a tracer spreads, it adds up from frame to frame.
    """

    def __init__(self, image: np.ndarray, weight: float) -> None:
        self.image = image
        self.influence: np.ndarray | float = 0
        self._weight = weight

    def add(self, image: np.ndarray, weight: float, influence: np.ndarray) -> None:
        self._weight = _MEMORY * self._weight + weight
        share = np.float32(weight / self._weight)
        self.image = self.image + share * (image - self.image)
        self.influence = self.influence + share * (influence - self.influence)
