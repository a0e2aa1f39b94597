"""Writing an image as a PET-BIDS dataset."""

import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.files import PathName, check_output, staged
from ...core.staging import undo_interrupted_saves
from ...core.version import VERSION
from ..image import DynamicImage, write_nifti
from ..outputs import check_image_output
from ..text import read_json
from .bids_schema import has_type, key_types, required_keys, type_name
from .converters import BY_SCANNER

BIDS_VERSION = "1.11.1"  # the installed schema may be newer than any that a validator knows
DERIVATIVES = "derivatives/pgdk-bridge"
_DESCRIPTION = "dataset_description.json"
_FRAME_KEYS = ("FrameTimesStart", "FrameDuration")  # written from the image's frames
# BIDS allows "n/a" for these two only.
_MAY_BE_UNKNOWN = ("InjectedMass", "SpecificRadioactivity")
# These follow from the data and the reconstruction, so a user may not override them.
_COMPUTED = re.compile(r"Units|ScanStart|ImageDecay.*|Recon.*|AttenuationCorrection|Corrections")


@dataclass(frozen=True)
class Dataset:
    """Where an image goes, and the facts that the user adds to its sidecar. A derivative has a `desc` label."""

    root: Path
    subject: str
    facts: Mapping[str, Any]
    desc: str | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9]{1,64}", self.subject):
            raise InputError(f"subject must be a label of letters and digits, such as m01, found {self.subject!r}")

    @property
    def image_path(self) -> Path:
        """Where the subject's image goes."""
        desc = f"_desc-{self.desc}" if self.desc else ""
        return self.root / f"sub-{self.subject}" / "pet" / f"sub-{self.subject}{desc}_pet.nii.gz"

    def for_derivative(self, desc: str) -> "Dataset":
        """Where a processed image goes: among the derivatives if this dataset is raw, and otherwise into it."""
        return replace(self, root=self.root / DERIVATIVES if self._stated_type() == "raw" else self.root, desc=desc)

    def _stated_type(self) -> str | None:
        description = self.root / _DESCRIPTION
        return read_json(description).get("DatasetType", "raw") if description.is_file() else None

    def check_output(self, *, overwrite: bool, inputs: Iterable[PathName | None] = ()) -> None:
        """Refuse a dataset that cannot be written, or whose image may not be replaced or is one of the `inputs`."""
        check_image_output(self.image_path, overwrite=overwrite, inputs=inputs)
        check_output(self.root / _DESCRIPTION, overwrite=True)
        if self.desc is None and self._stated_type() == "derivative":
            raise InputError(
                f"{self.root}: this dataset holds derivatives, and the image is raw; choose another folder"
            )

    def completed(self, sidecar: Mapping[str, Any]) -> dict[str, Any]:
        """`sidecar` with the user's facts. Asks for all that BIDS requires and neither has."""
        for key in self.facts:
            is_stated = key in sidecar and sidecar[key] != BY_SCANNER  # the user may know the scanner's method
            if key in _FRAME_KEYS or (is_stated and _COMPUTED.fullmatch(key)):
                raise InputError(f"bids_facts: {key} follows from the data and cannot be given; leave it out")
        whole = {**sidecar, **self.facts}
        for key in _MAY_BE_UNKNOWN:
            if whole.setdefault(key, "n/a") == "n/a":
                whole.setdefault(f"{key}Units", "n/a")
        if "InjectedRadioactivity" in self.facts and "InjectedRadioactivityUnits" not in self.facts:
            whole.pop("InjectedRadioactivityUnits", None)  # the header's unit need not be the user's
        if "InjectedRadioactivityUnits" in self.facts and "InjectedRadioactivity" not in self.facts:
            whole.pop("InjectedRadioactivity", None)  # nor the user's unit the header's
        required, types = [key for key in required_keys(whole) if key not in _FRAME_KEYS], key_types("pet")
        for key in whole.keys() & types.keys() & {*required, *self.facts}:
            if not has_type(whole[key], types[key]):
                raise InputError(f"bids_facts: {key} must be {type_name(types[key])}, found {str(whole[key])[:40]!r}")
        if missing := [f"{key} ({type_name(types[key])})" for key in required if key not in whole]:
            raise InputError(
                f"PET-BIDS requires facts that the input does not state: {', '.join(missing)}. "
                "Give them with --bids-facts, in a JSON file or as in --bids-facts ModeOfAdministration=bolus"
            )
        return whole

    def write(self, image: DynamicImage, *, overwrite: bool) -> None:
        """Add the image to the dataset, which is started if need be."""
        if image.frames is None:
            raise InputError("PET-BIDS requires frame timing, and this image has none")
        check_output(self.image_path, overwrite=overwrite)
        sidecar = self.completed(image.sidecar)
        self.start()
        write_nifti(self.image_path, replace(image, sidecar=sidecar))

    def start(self) -> None:
        """Describe the dataset, unless that is done. All subjects share that file, so it is no part of one's save."""
        undo_interrupted_saves(self.root)
        description = {
            "Name": "Dynamic PET",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "derivative" if self.desc else "raw",
            "GeneratedBy": [{"Name": "pgdk-bridge", "Version": VERSION}],
        }
        if not (self.root / _DESCRIPTION).exists():
            with staged(self.root) as stage:
                (stage / _DESCRIPTION).write_text(json.dumps(description, indent=2) + "\n", "utf-8")


def read_facts(given: Path | str | Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's PET-BIDS facts, from a JSON file, a mapping, or text such as "TracerName=FDG,InjectionStart=12"."""
    if isinstance(given, str) and "=" in given:
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", given)]
        given = {key.strip(): value.strip() for key, _, value in pairs}
    if isinstance(given, Path | str):
        given = read_json(given)
    types = key_types("pet")
    facts = {key: _from_text(value, types[key]) if key in types else value for key, value in (given or {}).items()}
    try:
        json.dumps(facts, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError("bids_facts may hold only texts, finite numbers, true, false, and lists of these") from None
    return facts


def _from_text(value: Any, wanted: Any) -> Any:
    """Flags and study files give numbers and lists as text."""
    if "items" in wanted and isinstance(value, str | list):
        items = [item.strip() for item in value.split(",")] if isinstance(value, str) else value
        return [_from_text(item, wanted["items"]) for item in items]
    if isinstance(value, str) and not has_type(value, wanted):
        with suppress(ValueError, RecursionError):
            return json.loads(value.lower())
    return value
