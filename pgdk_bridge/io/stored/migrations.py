"""All that is needed only to read the files of earlier releases. Text and byte layouts here must never change.

A calibration of format 1 (releases 0.1.0 and 0.2.0) names its normalisation by a hash that was particular to the
scanner and the release. A hash cannot be converted, so it is computed again from the normalisation at hand.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

_INVEON_TEXT = (
    "(Layout(scanner=BlockScanner(blocks_around={:.0f}, crystals_around={:.0f}, blocks_along={:.0f}, "
    "crystals_along={:.0f}, pitch_around={}, pitch_along={}, radius={}, depth={}, rotation={}, axial_gap={}), "
    "n_radial={:.0f}, span={:.0f}, ring_difference={:.0f}, last_length={last_length}, "
    "negative_first={negative_first}, crystal_offset={crystal_offset:.0f}, arc_bin_size={arc_bin_size}{ending}), "
    "'{dtype}', {scale}, ({divides}, {counts_pairs}))"
)
_INVEON_ENDINGS = (", one_tilt=False", "")  # 0.2.0 and 0.1.0
_INDEX_TYPES = ("<i8", "<i4")  # the second is that of NumPy 1 on Windows


def study_options(stored: dict[str, Any]) -> dict[str, Any]:
    """A study file in today's options.

    Every run.yaml of 0.2.0 states `adapt`, whose step the filter has taken over. A run that 0.1.0 or 0.2.0 recorded
    keeps the corrections that it had, so their defaults are written out.
    """
    options = {key: value for key, value in stored.items() if key != "adapt"}
    versions, record = stored.get("versions"), stored.get("record")
    if not isinstance(versions, dict) or versions.get("pgdk-bridge") not in ("0.1.0", "0.2.0"):
        return options
    if isinstance(record, dict) and "there is no dead-time model" in str(record.get("warnings")):
        options["dead_time"] = stored.get("dead_time") or "none"
    if stored.get("attenuation"):
        options["scatter"] = stored.get("scatter") or "none"
        # Of two values for one name, the later one holds.
        assume = stored.get("assume") or {}
        options["assume"] = {"bone_slope": 0.4} | assume if isinstance(assume, dict) else f"bone_slope=0.4,{assume}"
    return options


def calibration_setup(
    stored: dict[str, Any], version: int, normalisation: str, former_names: Iterable[str]
) -> dict[str, Any]:
    """A calibration's setup, with today's name `normalisation` if format 1 gave it one of its `former_names`."""
    if version == 1 and any(name == stored.get("normalisation") for name in former_names):
        return stored | {"normalisation": normalisation}
    return stored


def inveon_norm_names(
    geometry: Sequence[float],
    strides: tuple[np.ndarray, np.ndarray],
    values: np.ndarray,
    *,
    scale: float,
    divides: bool,
    counts_pairs: bool,
) -> Iterator[str]:
    """The names of an Inveon's normalisation in format 1.

    Parameters
    ----------
    geometry
        The 17 numbers of the scanner and the sinogram, in the order of `_INVEON_TEXT`, with 0 for None.
    strides
        For each plane, the index of its first value, and the step from view to view.
    values, scale
        The factors in the file's own type and order, and the header's factor on them.
    divides, counts_pairs
        Whether counts are divided by the factors, and whether these allow for the ring pairs in a bin.
    """
    *leading, last_length, negative_first, crystal_offset, arc_bin_size = map(float, geometry)
    for index_type, ending in product(_INDEX_TYPES, _INVEON_ENDINGS):
        text = _INVEON_TEXT.format(
            *leading,
            last_length=int(last_length) or None,
            negative_first=bool(negative_first),
            crystal_offset=crystal_offset,
            arc_bin_size=arc_bin_size or None,
            ending=ending,
            dtype=values.dtype.str,
            scale=float(scale),
            divides=bool(divides),
            counts_pairs=bool(counts_pairs),
        )
        yield _name([text.encode(), *(index.astype(index_type).tobytes() for index in strides), values.data])


def mmr_norm_names(components: Iterable[np.ndarray]) -> Iterator[str]:
    """The name of an mMR's normalisation in format 1, from its geometric, interference, crystal and axial factors."""
    yield _name(component.astype("<f4").tobytes() for component in components)


def petsird_norm_names(arrays: Sequence[np.ndarray | None], calibration_factor: float) -> Iterator[str]:
    """The name of a PETSIRD file's efficiencies in format 1.

    `arrays` are each detection bin's efficiency, each crystal's number of energy bins, each module pair's table number
    or None, the index at which each table starts, and the values of all tables.
    """
    for index_type in _INDEX_TYPES:
        parts = []
        for array, dtype in zip(arrays, ("<f4", index_type, "<i4", index_type, "<f4"), strict=True):
            if array is not None:
                shape = "({},)" if array.ndim == 1 else "({}, {})"
                parts += [shape.format(*array.shape).encode(), array.astype(dtype).tobytes()]
        yield f"{_name(parts)}, factor {calibration_factor:.6g}"


def _name(parts: Iterable[bytes | memoryview]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return f"sha256 {digest.hexdigest()[:16]}"
