"""What the images of all scanners' consoles have in common: voxels, position, and text that names nobody."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.acquisition import Acquisition
from ...core.errors import InputError, warn
from ..image import DynamicImage, private_of

_UID_OR_DATE = re.compile(r"[0-9]+(?:\.[0-9]+){3,}|[0-9]{8,}|[0-9]{2,4}[./-][0-9]{2}[./-][0-9]{2,4}")


def check_voxel_size(voxel_size: Sequence[float]) -> None:
    """Refuse a voxel size in mm that no scanner gives."""
    if not all(1e-4 < size < 1e4 for size in voxel_size):
        raise InputError(f"the header gives voxels of {' x '.join(f'{size:g}' for size in voxel_size)} mm")


def head_first_affine(shape: Sequence[int], voxel_size: Sequence[float]) -> np.ndarray:
    """The affine of a volume in the gantry's axes, for a patient who lies head first and supine.

    Columns run to the patient's left, rows to the back and planes to the feet. The volume's centre is at 0.
    """
    check_voxel_size(voxel_size)
    affine = np.diag([*np.negative(voxel_size), 1.0])
    affine[:3, 3] = np.multiply(voxel_size, np.subtract(shape[:3], 1)) / 2
    return affine


def warn_of_position(subject: object, position: str) -> None:
    """Say that `head_first_affine` does not fit a patient in this position."""
    warn(
        f"{subject}: the header says that the patient lay {position}, but the image is placed as for head first and "
        "supine; check left and right"
    )


def console_image(
    data: np.ndarray, affine: np.ndarray, acquisition: Acquisition, timing_problem: str | None, **other_keys: str | None
) -> DynamicImage:
    """A console's image. Only these keys reach its sidecar, which keeps names and UIDs out of it."""
    with suppress(InputError):  # a half-life in the wrong unit is refused where it is applied
        acquisition.chosen_half_life()  # one that contradicts the nuclide draws a warning
    sidecar = stated(other_keys | acquisition.to_bids())
    return DynamicImage(data, affine, acquisition.frames, sidecar, timing_problem, private=private_of(acquisition))


def without_identifiers(text: str, identifiers: Iterable[str]) -> str:
    """Text that somebody typed, with * for each UID, date, and part of the patient's `identifiers` in it."""
    text = _UID_OR_DATE.sub("*", text[:256])
    for identifier in identifiers:
        parts = {identifier, *re.split(r"[\^=\\\s,_]+", identifier)}
        for part in sorted(parts, key=len, reverse=True):
            if len(part) > 3:
                text = re.sub(re.escape(part), "*", text, flags=re.IGNORECASE)
            elif len(part) > 1:  # a short name may also be part of an ordinary word
                text = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", "*", text, flags=re.IGNORECASE)
    return "".join(filter(str.isprintable, text))[:64]


def stated(facts: dict[str, Any]) -> dict[str, Any]:
    """The facts that have a value."""
    return {key: value for key, value in facts.items() if value not in (None, "", "Unknown", "unknown")}
