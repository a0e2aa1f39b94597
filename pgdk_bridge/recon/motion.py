"""Motion in a run: the OSEM frames brought into one pose, and the model that moves the image out of it."""

from dataclasses import replace

import numpy as np

from ..core.errors import warn
from ..core.frames import Frames
from ..core.grid import middle_of
from ..core.rigid import has_moved, mean_pose
from ..motion.alignment import Alignment, align
from ..motion.movement import Movement
from ..motion.realign import realigned
from ..operators.pose import Pose
from ..scans.scan import Scan
from .execution.engine import Engine
from .forward_model import ForwardModel, field_of_view

_WARM_START_UPDATES = 32
# The share of the interpolation's blur that EM undoes, as measured on lesions in voxels of 2 and 4 mm.
_SHARE_UNDONE = 0.6


def posed_model(model: ForwardModel, poses: np.ndarray | None) -> ForwardModel:
    """The model whose image is moved into each frame's pose before the scanner blurs it. A mu map moves too."""
    if poses is None or not has_moved(poses).any():
        return model
    scan = model.scan.with_attenuation_moved(poses)
    assert scan.grid is not None
    return replace(model, scan=scan, chain=[*model.chain, Pose(scan.grid, poses)])


def poses_in(model: ForwardModel) -> np.ndarray | None:
    """The poses (n_frames, 4, 4) of a model, or None if it has none."""
    return next((operator.poses for operator in model.chain if isinstance(operator, Pose)), None)


def correct_motion(
    osem: np.ndarray, model: ForwardModel, movement: Movement, engine: Engine, updates: int
) -> tuple[Alignment, ForwardModel]:
    """The frames `osem`, which took so many `updates` of `model`, in the image's pose; and the model with the poses."""
    scan = model.scan
    assert scan.grid is not None
    posed = posed_model(model, movement.poses)
    if posed.scan is not scan:
        osem = _with_attenuation_moved(
            osem, replace(model, scan=posed.scan), has_moved(movement.poses), engine, updates
        )
    attenuation = "stays put, since the scan has no mu map" if scan.mu_map is None else "moves with the mu map"
    movement = replace(movement, attenuation=attenuation)
    return align(osem, scan.grid, movement, field_of_view(scan.sensitivity)), posed


def _with_attenuation_moved(
    osem: np.ndarray, model: ForwardModel, is_moved: np.ndarray, engine: Engine, updates: int
) -> np.ndarray:
    """The moved frames were made with the mu map at rest. That error is smooth, so a warm start removes it."""
    is_warm_start = updates > 4 * _WARM_START_UPDATES
    images = engine.images(
        "Reconstructing moved frames with the moved mu map",
        model,
        _WARM_START_UPDATES if is_warm_start else updates,
        frames=np.flatnonzero(is_moved),
        start=osem if is_warm_start else None,
        stage="moved",
    )
    images[..., ~is_moved] = osem[..., ~is_moved]
    return images


def equally_sharp(images: np.ndarray, model: ForwardModel) -> np.ndarray:
    """The `images` that EM made with this model, with moved frames as sharp as the others.

    EM deconvolves the pose's interpolation, so a small lesion would rise by 3 to 10% when the head moves. With B that
    interpolation's blur, each moved frame x becomes x + 0.6 (B x - x).
    """
    poses = poses_in(model)
    if poses is None:
        return images
    grid = model.scan.grid
    assert grid is not None
    moved = np.flatnonzero(has_moved(poses))
    sharp = images.take(moved, -1)
    blurred = realigned(Pose(grid, poses[moved])(sharp), grid, poses[moved])
    result = images.copy()
    result[..., moved] = (sharp + _SHARE_UNDONE * (blurred - sharp)) * (sharp > 0)
    return result


def osem_in_one_pose(
    engine: Engine, model: ForwardModel, scan: Scan, updates: int, *, label: str, stage: str
) -> np.ndarray:
    """The OSEM frames, in the image's pose, of a `scan` that was derived from the model's."""
    unposed = ForwardModel(scan, [operator for operator in model.chain if not isinstance(operator, Pose)])
    images = engine.images(label, unposed, updates, stage=stage)
    poses = poses_in(model)
    if poses is None:
        return images
    assert scan.grid is not None
    centre = middle_of(scan.grid)
    return realigned(images, scan.grid, _poses_during(scan.frames, poses, model.scan.frames, centre))


def in_one_pose(frames: np.ndarray, poses: np.ndarray) -> list[np.ndarray]:
    """These successive frames, cut wherever the pose changes."""
    changes = has_moved(np.linalg.solve(poses[frames[:-1]], poses[frames[1:]]))
    return np.split(frames, np.flatnonzero(changes) + 1)


def _poses_during(joined: Frames, poses: np.ndarray, frames: Frames, centre: np.ndarray) -> np.ndarray:
    """The pose in each of the `joined` frames, from the `poses` of the `frames` that it holds."""
    result = []
    for start, end in zip(joined.start, joined.end, strict=True):
        members = np.flatnonzero((frames.mid > start) & (frames.mid < end))
        if not len(members):
            members = np.abs(frames.mid - (start + end) / 2).argmin(keepdims=True)
        if len(in_one_pose(members, poses)) > 1:
            warn("the method joins frames of different poses, so motion blurs what its kernel is learnt from")
        result.append(mean_pose(poses[members], frames.duration[members], centre))
    return np.array(result)
