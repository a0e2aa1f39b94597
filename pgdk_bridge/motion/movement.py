"""How the body moved during a scan, and what a user is told about it."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from ..core.checks import squeezed
from ..core.errors import InputError, warn
from ..core.frames import run_in_words
from ..core.grid import Grid
from ..core.rigid import has_moved, mean_distance, rigid_matrix, rigid_parameters
from ..kernels.mask import robust_mask
from .estimate import estimate_poses

AUTO = "auto"  # corrects the poses that are found, and leaves a still subject's run as it is without any
ESTIMATE = "estimate"  # always gives poses
# The decimals of mm and degrees that an estimate has. motion.tsv holds more, so it gives back the very same poses.
_DECIMALS = 4
_HARMFUL_VOXELS = 0.5
_MOST_POINTS = 2000
_MOST_STRETCHES_NAMED = 5
_DIMMEST_TISSUE = 0.25  # of the body's mean


@dataclass(frozen=True)
class Movement:
    """The poses of a scan's frames, whether or not they were corrected.

    Attributes
    ----------
    poses
        For each frame, the matrix (4, 4) that takes a point of the image to where it was in that frame.
    is_measured
        Whether each frame could be registered by itself. The others have the pose of their neighbours.
    points
        A sample (n, 3) of the body's positions in the image.
    limit
        The distance from which on movement harms the image: half a voxel.
    unit
        Of all lengths: "mm", or "voxels" if the projector has no grid.
    source
        "estimated" or "given" if the poses were corrected, and None if they were only looked for.
    remaining
        For given poses, the movement that is still found after them.
    attenuation
        For a correction, what became of the attenuation, in words that follow "Attenuation".
    out_of_view
        For a correction, the largest share of the body that a frame did not see.
    """

    poses: np.ndarray
    is_measured: np.ndarray
    points: np.ndarray
    limit: float
    unit: str = "mm"
    source: str | None = None
    remaining: "Movement | None" = None
    attenuation: str = "stays as the input was corrected for it"
    out_of_view: float = 0.0

    @property
    def corrected_poses(self) -> np.ndarray | None:
        return None if self.source is None else self.poses

    @property
    def distances(self) -> np.ndarray:
        """How far the body's voxels are from their place in the image, on average, in each frame."""
        return np.array([mean_distance(pose, np.eye(4), self.points) for pose in self.poses])

    @property
    def is_harmful(self) -> bool:
        return bool((self.distances >= self.limit).any())

    @property
    def problem(self) -> str | None:
        """The warning for motion that was found and is still in the image. None if there is none."""
        if self.source is None and self.is_harmful:
            return (
                f"there is motion between the frames. Against the first frames, the body has moved in {self.account()}"
                f". That distorts curves, and a kernel carries it into all frames. {self.remedy}"
            )
        if self.remaining is None or not self.remaining.is_harmful:
            return None
        advice = "Check the poses' direction, axes, units and centre of rotation, or use --motion estimate"
        if _fit_better_inverted(self, self.remaining):
            advice = "Their inverses fit: a pose must lead from the image to the frame, not back"
        return f"motion remains after the given poses are undone: {self.remaining.account()}. {advice}"

    @property
    def remedy(self) -> str:
        """Why motion that was found was not corrected."""
        if self.unit == "mm":
            return "It is corrected unless --motion is none"
        return "Correcting it needs the voxel size: give voxel_size, or give as_operator a grid"

    def account(self) -> str:
        """The frames that moved by the `limit` or more, and how far."""
        distances = self.distances
        shown = np.where(distances >= self.limit, distances.round(1 if self.limit >= 0.1 else 3), 0)
        stretches = _stretches(shown)
        if len(stretches) <= _MOST_STRETCHES_NAMED:
            return ", ".join(
                f"{run_in_words(first, last)} by {shown[first]:g} {self.unit}" for first, last in stretches
            )
        return f"{frames_in_words(shown > 0)} by up to {shown.max():g} {self.unit} (frame {shown.argmax()})"

    def record(self) -> dict[str, Any]:
        """What run.yaml keeps of it."""
        if not self.is_measured.any() and self.source is None:
            return {}
        record: dict[str, Any] = {f"motion_{self.unit}": self.distances.round(2).tolist()}
        return record if self.source is None else record | {"motion_correction": self.correction()}

    def correction(self) -> str:
        """What was corrected, and which pose the image has."""
        at_rest = ~has_moved(self.poses)
        pose = f"the pose of {frames_in_words(at_rest)}" if at_rest.any() else "the pose that they start from"
        unseen = f"Up to {self.out_of_view:.1%} of the body left the field of view, and is NaN in those frames. "
        return (
            f"Rigid motion between frames is corrected with {self.source} poses, and the image has {pose}. "
            f"{unseen if self.out_of_view >= 0.0005 else ''}Attenuation {self.attenuation}"
        )


def find_movement(frames: np.ndarray, grid: Grid | None, asked: Any = None, reference: int | None = None) -> Movement:
    """Measure the poses in reconstructed frames, or take the given ones. Movement that stays draws a warning.

    Parameters
    ----------
    frames
        Activity, of shape (*image_shape, n_frames), with each frame in its own pose.
    grid
        Their voxels, if that is known.
    asked
        None to look only, "auto", "estimate", or the poses (n_frames, 4, 4).
    reference
        The frame whose pose the image is to have. By default that of the first frames, or the given poses' identity.
    """
    if isinstance(asked, np.ndarray):
        found = replace(_at_rest(frames, grid)[0], poses=asked, is_measured=np.ones(len(asked), bool))
        return replace(_seen_from(found, reference), source="given")
    found = _measured(frames, grid)
    if asked is None or (asked == AUTO and (grid is None or not has_moved(found.poses).any())):
        if problem := found.problem:
            warn(problem)
        return found
    if not found.is_measured.any():
        warn("motion could not be measured, since the frames are too few, too small or too noisy; none is corrected")
    found = _seen_from(found, reference)
    rounded = [rigid_matrix(rigid_parameters(pose).round(_DECIMALS)) for pose in found.poses]
    return replace(found, poses=np.array(rounded), source="estimated")


def with_remaining(movement: Movement, aligned: np.ndarray, grid: Grid) -> Movement:
    """Test given poses on the frames that they have `aligned`. Another program's convention shows here."""
    if movement.source != "given":
        return movement
    movement = replace(movement, remaining=_measured(aligned, grid))
    if problem := movement.problem:
        warn(problem)
    return movement


def share_out_of_view(is_lost: np.ndarray, aligned: np.ndarray) -> float:
    """The largest share of the body that a frame did not see. Both arrays have shape (*image_shape, n_frames)."""
    body = robust_mask(aligned)
    if not (is_lost.any() and body.any()):
        return 0.0
    # The mask reaches a little into the air.
    activity = aligned[body].mean(1)
    return float(is_lost[body][activity >= _DIMMEST_TISSUE * activity.mean()].sum(0).max() / len(activity))


def check_motion(asked: Any, reference: int | None, grid: Grid | None, n_frames: int) -> None:
    """Refuse, before any long work, what `find_movement` could not correct."""
    if asked is None:
        if reference is not None:
            warn("motion_reference has no effect, since motion is none")
        return
    if grid is None and not (isinstance(asked, str) and asked == AUTO):
        raise InputError(
            "poses are in mm, but the projector has no grid to tell its voxel size; give as_operator a grid"
        )
    if reference is not None and reference >= n_frames:
        raise InputError(f"motion_reference is {reference}, but the frames are numbered from 0 to {n_frames - 1}")
    if isinstance(asked, np.ndarray) and grid is not None:
        _check_stays_in_image(asked if reference is None else asked @ np.linalg.inv(asked[reference]), grid)


def motion_facts(movement: Movement | None) -> dict[str, Any]:
    """What a sidecar says of a correction."""
    if movement is None or movement.source is None:
        return {}
    return {"MotionCorrection": movement.correction()}


def frames_in_words(is_meant: np.ndarray) -> str:
    """Such as "frames 3 to 5, frame 9"."""
    return ", ".join(run_in_words(first, last) for first, last in _stretches(is_meant))


def _check_stays_in_image(poses: np.ndarray, grid: Grid) -> None:
    shape = np.array(grid.volume_shape)
    centre = np.append((shape - 1) / 2, 1)
    for frame in np.flatnonzero(has_moved(poses)):
        change = (np.linalg.solve(grid.affine, poses[frame] @ grid.affine) - np.eye(4))[:3]
        tilt = (shape == 1) * (np.abs(change[:, :3]) @ centre[:3])
        if (np.abs(change @ centre) + tilt > shape / 2).any():
            flaw = "leaves the plane of this 2D image" if 1 in shape else "takes the image's centre out of the image"
            raise InputError(
                f"motion: the pose of frame {frame} {flaw}. A pose is in mm, in the axes of the image's affine, and "
                "tells the movement away from the image's pose; for a tracker's own positions, give motion_reference"
            )


def _measured(frames: np.ndarray, grid: Grid | None) -> Movement:
    at_rest, volumes, affine, body = _at_rest(frames, grid)
    poses, is_measured = estimate_poses(volumes, affine, body)
    return replace(at_rest, poses=poses, is_measured=is_measured)


def _at_rest(frames: np.ndarray, grid: Grid | None) -> tuple[Movement, np.ndarray, np.ndarray, np.ndarray]:
    """A movement of nothing for the body in `frames`, and these frames as volumes, their affine and that body."""
    unit = "voxels" if grid is None else "mm"
    if grid is None:
        shape = squeezed(frames.shape[:-1])
        # With more than three axes there is no telling what a movement is, so the voxels are taken as one line.
        grid = Grid(shape if 0 < len(shape) <= 3 else (frames[..., 0].size,), 1.0)
    volumes = frames.reshape(*grid.volume_shape, -1)
    body = robust_mask(volumes)
    voxels = np.argwhere(body) if body.any() else np.zeros((1, 3))
    points = voxels[:: len(voxels) // _MOST_POINTS + 1] @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    sides = np.linalg.norm(grid.affine[:3, :3], axis=0)
    limit = _HARMFUL_VOXELS * min(sides[np.array(body.shape) > 1], default=1.0)
    n_frames = frames.shape[-1]
    movement = Movement(np.tile(np.eye(4), (n_frames, 1, 1)), np.zeros(n_frames, bool), points, float(limit), unit)
    return movement, volumes, grid.affine, body


def _seen_from(movement: Movement, reference: int | None) -> Movement:
    if reference is None:
        return movement
    poses = movement.poses @ np.linalg.inv(movement.poses[reference])
    poses[~has_moved(poses)] = np.eye(4)
    return replace(movement, poses=poses)


def _fit_better_inverted(given: Movement, remaining: Movement) -> bool:
    true = given.poses @ remaining.poses
    inverses = np.linalg.inv(given.poses)
    pairs = zip(true @ np.linalg.inv(true[0]), inverses @ given.poses[0], strict=True)
    return max(mean_distance(*pair, given.points) for pair in pairs) < remaining.distances.max() / 4


def _stretches(values: np.ndarray) -> list[tuple[int, int]]:
    """The first and the last frame of each run with equal values other than 0."""
    runs = [list(frames) for value, frames in groupby(range(len(values)), values.__getitem__) if value]
    return [(run[0], run[-1]) for run in runs]
