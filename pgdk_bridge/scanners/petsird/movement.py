"""Where the bed and the gantry stood. They may stand anywhere, but must not move during the frames."""

from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.frames import Frames
from .file import PetsirdFile
from .layout import BED, GANTRY
from .survey import Survey
from .tables import rigid_matrix

_SAME_MM = 0.05
_SAME_TURN = 1e-4  # radians


def position_of(kind: str, file: PetsirdFile, found: Survey, frames: Frames, n_parts: int = 1) -> np.ndarray:
    """How far the `BED`, or each module type of the `GANTRY`, is from its reference position, as (n_parts, 4, 4).

    A block holds from its start until the next one.
    """
    start, _, offset = found.places[kind].T
    seconds = start / 1000
    earlier = offset[seconds <= frames.start[0]]
    position = np.tile(np.eye(4), (n_parts, 1, 1))
    if len(earlier):
        position = _matrices(kind, file.block_at(kind, earlier[-1]), n_parts)
    for block in np.flatnonzero((seconds > frames.start[0]) & (seconds < frames.end[-1])):
        change = np.abs(_matrices(kind, file.block_at(kind, offset[block]), n_parts) - position)
        if change[..., 3].max() > _SAME_MM or change[..., :3].max() > _SAME_TURN:
            raise InputError(
                f"the {'bed' if kind == BED else 'gantry'} moves at {seconds[block]:g} s ({kind}), but only one "
                "position can be reconstructed; give --frames that all lie before that time, or all after it"
            )
    return position


def _matrices(kind: str, block: dict[str, Any], n_parts: int) -> np.ndarray:
    """Before release 0.10 the gantry had one transform for all module types."""
    records = (
        block["transforms"] if kind == GANTRY and block.get("transforms") is not None else [block.get("transform")]
    )
    if len(records) not in (1, n_parts):
        raise InputError(f"a {kind} has {len(records)} transforms, but the scanner has {n_parts} type(s) of module")
    matrices = np.array([rigid_matrix(f"the transform of a {kind}", record) for record in records])
    return np.broadcast_to(matrices, (n_parts, 4, 4))
