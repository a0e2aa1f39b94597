"""The option `motion`, as `reconstruct` and `denoise` read it."""

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.frames import Frames
from ..core.grid import Grid, middle_of
from ..io.tables.poses import read_poses
from ..motion.movement import ESTIMATE, check_motion

NO_CORRECTION = "none"
MOTION_WORDS = (ESTIMATE, NO_CORRECTION)


def read_motion(given: Any, reference: int | None, grid: Grid | None, n_frames: int, frames: Frames | None) -> Any:
    """None, "estimate", or the poses (n_frames, 4, 4) of a file or an array, checked against the image."""
    asked = given
    if isinstance(given, str) and given in MOTION_WORDS:
        asked = ESTIMATE if given == ESTIMATE else None
    elif isinstance(given, str) and given.isalpha() and not Path(given).exists():
        raise InputError(f"motion is {given[:80]!r}, but it must be {ESTIMATE!r}, {NO_CORRECTION!r} or a file of poses")
    elif given is not None and grid is not None:
        asked = read_poses(given, n_frames, frames, middle_of(grid))
    check_motion(asked, reference, grid, n_frames)
    return asked
