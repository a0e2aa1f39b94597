"""Files from the converter STIR2PETSIRD, whose coordinates are not those of the scanner that STIR read.

Its x, y and z point to the front, the right and the feet of a patient who lies head first and supine. z = 0 lies in the
first block. A crystal is as deep as the mean depth of interaction, so an LOR ends on its back face. And the middle of
the first block lies at the top, where STIR has that block's first crystal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.rigid import rigid_matrix
from .detectors import Boxes, Detectors

STIR_AXES = "ARI"
_MARKS = ("ETSI Hackathon", "123456")  # the institution and the subject that it writes into every file
# The file names no scanner. By crystals per ring and rings: STIR's angle of the first crystal from the top, in degrees.
_FIRST_CRYSTAL_ANGLES = {
    (504, 64): 0.0,  # Siemens Biograph mMR
    (448, 45): -5.23,  # GE Signa PET/MR
    (576, 24): -5.021,  # GE Discovery 690 and 710
    **{(544, n_rings): -4.399 for n_rings in (27, 36, 45)},  # GE Discovery MI
}
_SAME_MM = 1e-2


@dataclass(frozen=True)
class StirGeometry:
    """What turns the file's crystals into STIR's."""

    depth_beyond_centre: float  # mm from a crystal's centre to the end of its LORs
    centring: np.ndarray  # (4, 4), in the file's axes: puts z = 0 at the scanner's centre, and turns it upright


def stir_geometry(header: dict[str, Any], detectors: Detectors, is_from_stir: bool | None) -> StirGeometry | None:
    """The corrections for a file of the converter, or None for another's. `is_from_stir` overrules what it shows."""
    boxes = detectors.boxes[0]
    if is_from_stir is None:
        exam = header.get("exam") or {}
        marks = (exam.get("institution") or {}).get("name"), (exam.get("subject") or {}).get("id")
        is_from_stir = len(detectors.boxes) == 1 and (marks == _MARKS or _is_laid_out_by_converter(boxes))
    if not is_from_stir:
        return None
    x, y, z = detectors.centres.T
    n_rings = len(np.unique(z.round(2)))
    per_ring = len(z) // n_rings
    turn = 0.0
    if (first_angle := _FIRST_CRYSTAL_ANGLES.get((per_ring, n_rings))) is not None:
        first_block = np.degrees(np.arctan2(y, x))[: len(boxes.in_module)]
        n_across = len(np.unique(first_block.round(3)))
        # STIR's angles rise from x to -y.
        turn = -(first_angle + (n_across - 1) / 2 * 360 / per_ring) - first_block.mean()
    centring = rigid_matrix(np.array([0, 0, -(z.min() + z.max()) / 2, 0, 0, turn]))
    return StirGeometry(float(np.ptp(boxes.corners[:, 0])) / 2, centring)


def _is_laid_out_by_converter(boxes: Boxes) -> bool:
    """Boxes with a corner at 0 run towards -y in their block, and the blocks from the origin towards -y too.

    That tells its files without their exam. The format's own example has its crystals run towards +y.
    """
    _, width, height = boxes.corners.max(0)
    _, y, z = boxes.in_module[:, :, 3].T
    n_across, n_along = (len(np.unique(each.round(2))) for each in (y, z))
    across, along = np.divmod(np.arange(len(y)) % (n_across * n_along), n_along)
    expected = [(n_across // 2 - across) * width, (along - n_along // 2) * height]
    towards_y = boxes.of_modules[:, 1, 0]
    turned = towards_y[np.abs(towards_y) > 1e-3]
    return bool(
        n_across > 1
        and np.allclose(boxes.corners.min(0), 0)
        and np.allclose([y, z], expected, atol=_SAME_MM)
        and np.allclose(boxes.of_modules[0], np.eye(3, 4))
        and (turned[:1] < 0).any()
    )
