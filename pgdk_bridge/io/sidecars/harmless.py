"""The sidecar keys that an output may take over from its input: those that are known to identify nobody."""

import logging
import re
from collections.abc import Collection, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from ...core.bids_keys import KEYS
from ...core.paths import map_leaves, without_folders
from ..text import read_json
from .bids_schema import has_type, key_types, takes_free_text
from .sidecar_timing import PER_FRAME_KEYS

_OWN = (
    *("ClippedAt", "TemporalComponents", "Replicates", "SubjectOrientation", "Binning", "TimeOfFlight", "EnergyWindow"),
    *("SliceDelay", "SliceDuration", "InjectionStartDoubt", "Content", "Axes", "SegmentPlanes", "ModelName"),
)
# Text that names a device, a substance or a method. BIDS's other text is about places, dates, tasks or the subject.
_TERMS = (
    *("Manufacturer", "ManufacturersModelName", "SoftwareVersions", "ConversionSoftware", "ConversionSoftwareVersion"),
    *("Modality", "ImageType", "PatientPosition", "BodyPart", "AcquisitionMode", "ModeOfAdministration"),
    *("TracerName", "TracerRadLex", "TracerSNOMED", "Radiopharmaceutical", "PharmaceuticalName"),
    *("ReconMethodParameterLabels", "ReconMethodImplementationVersion", "ReconFilterType", "ReconstructionMethod"),
    *("AttenuationCorrection", "AttenuationCorrectionMethod", "ScatterCorrectionMethod", "RandomsCorrectionMethod"),
    *("ConvolutionKernel", "CorrectedImage", "DecayCorrected", "FrameTimesStartUnits", "FrameDurationUnits"),
)
# What converters of DICOM write besides the keys of BIDS.
_NUMBERS = (
    *PER_FRAME_KEYS,
    *("RadionuclideTotalDose", "RadionuclidePositronFraction", "SliceThickness", "SpacingBetweenSlices", "KVP"),
    *("ReconMatrixSize", "ImageVoxelSize"),
)
_TIMES_OF_DAY = ("AcquisitionTime", "SeriesTime", "RadiopharmaceuticalStartTime")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d?(:\d\d?(\.\d*)?)?|\d{5,6}(\.\d*)?")
_UID_OR_DATE = re.compile(
    r"(?<![\d.])(\d+(\.\d+){5,}|(19|20)\d\d([./-]?)(0\d|1[0-2])\4[0-3]\d(\d{6})?|\d\d?([./-])\d\d?\7(19|20)\d\d)(?!\d)"
)

_log = logging.getLogger(__name__)


def harmless_part(sidecar: Mapping[str, Any], *, own: Collection[str] = ()) -> dict[str, Any]:
    """The sidecar's harmless keys and our `own` new ones, without the folders, dates and UIDs in their text."""
    kept = {key: value for key, value in sidecar.items() if key in own or _is_harmless(key, value)}
    return map_leaves(kept, lambda leaf: harmless_text(leaf) if isinstance(leaf, str) else leaf)


def harmless_text(text: str) -> str:
    """`text` without folders, and with * for each date and UID."""
    return _UID_OR_DATE.sub("*", without_folders(text))


def name_dropped_keys(sidecar: Mapping[str, Any], inputs: Iterable[Path], written: Collection[str]) -> None:
    """Tell the user which keys were not `written`, of a sidecar and of the JSON files among the `inputs`.

    Some keys are dropped as soon as a file is read. No output records the list, since a key too may be a name.
    """
    read = [sidecar, *(read_json(file) for file in inputs if file.suffix.lower() == ".json")]
    dropped = {key for facts in read for key, value in facts.items() if not _is_harmless(key, value)}
    if names := sorted(dropped.difference(written)):
        _log.warning("Left out of the sidecar, as not known to be harmless: %s", ", ".join(names))


def _is_harmless(key: str, value: Any) -> bool:
    if key in _listed_keys():
        return True
    if key in _TIMES_OF_DAY:
        return _TIME_OF_DAY.fullmatch(str(value)) is not None
    wanted = key_types("pet", "mri").get(key)
    if key not in _NUMBERS and (wanted is None or takes_free_text(wanted)):
        return False
    return _holds_only_numbers(value) or (wanted is not None and has_type(value, wanted))


@cache
def _listed_keys() -> set[str]:
    return {*_OWN, *_TERMS, *(key.name + ending for key in KEYS.values() for ending in ("", "Units"))}


def _holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_holds_only_numbers, value))
    return isinstance(value, int | float | None) or re.fullmatch(r"n/a|[+-]?\d+\.?\d*", str(value)) is not None
