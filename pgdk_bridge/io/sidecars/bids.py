"""Writing an image as a PET-BIDS dataset."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.files import PathName, about, check_output, staged
from ...core.version import VERSION
from ..image import DynamicImage, write_nifti
from ..outputs import check_image_output
from ..text import read_json

BIDS_VERSION = "1.11.1"
# The types of value, as messages name them.
_TEXT = "text"
_NUMBER = "a number"
_NUMBER_OR_NA = 'a number or "n/a"'
_TIME = "hh:mm:ss"
_BOOLEAN = "true or false"
_TEXTS = "a list of texts"
_NUMBERS = "a list of numbers"
_ITEMS_OF = {_TEXTS: _TEXT, _NUMBERS: _NUMBER}
_REQUIRED = {
    "Manufacturer": _TEXT,
    "ManufacturersModelName": _TEXT,
    "Units": _TEXT,
    "TracerName": _TEXT,
    "TracerRadionuclide": _TEXT,
    "ModeOfAdministration": _TEXT,
    "InjectedRadioactivity": _NUMBER,
    "InjectedRadioactivityUnits": _TEXT,
    "InjectedMass": _NUMBER_OR_NA,
    "InjectedMassUnits": _TEXT,
    "SpecificRadioactivity": _NUMBER_OR_NA,
    "SpecificRadioactivityUnits": _TEXT,
    "TimeZero": _TIME,
    "ScanStart": _NUMBER,
    "InjectionStart": _NUMBER,
    "ImageDecayCorrected": _BOOLEAN,
    "ImageDecayCorrectionTime": _NUMBER,
    "AcquisitionMode": _TEXT,
    "AttenuationCorrection": _TEXT,
    "ReconMethodName": _TEXT,
    "ReconMethodParameterLabels": _TEXTS,
    "ReconFilterType": _TEXT,
}
_WITH_PARAMETERS = {"ReconMethodParameterValues": _NUMBERS, "ReconMethodParameterUnits": _TEXTS}
_WITH_FILTER = {"ReconFilterSize": _NUMBER}
_WITH_INFUSION = dict.fromkeys(
    ["InfusionRadioactivity", "InfusionStart", "InfusionSpeed", "InjectedVolume"], _NUMBER
) | {"InfusionSpeedUnits": _TEXT}
_KINDS = _REQUIRED | _WITH_PARAMETERS | _WITH_FILTER | _WITH_INFUSION
# BIDS has a word for "not known" for these two alone.
_MAY_BE_UNKNOWN = ("InjectedMass", "SpecificRadioactivity")
# These follow from the data and the computation, and nobody may state them otherwise.
_COMPUTED = re.compile(r"Units|ScanStart|ImageDecay.*|Recon.*|AttenuationCorrection|Corrections")


@dataclass(frozen=True)
class Dataset:
    """Where an image goes, and the facts that the user adds to its sidecar."""

    root: Path
    subject: str
    facts: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9]{1,64}", self.subject):
            raise InputError(f"subject must be a label of letters and digits, such as m01, found {self.subject!r}")

    @property
    def image_path(self) -> Path:
        """Where the subject's image goes."""
        return self.root / f"sub-{self.subject}" / "pet" / f"sub-{self.subject}_pet.nii.gz"

    def check_output(self, *, overwrite: bool, inputs: Iterable[PathName | None] = ()) -> None:
        """Refuse a dataset that cannot be written, or whose image may not be replaced or is one of the `inputs`."""
        check_image_output(self.image_path, overwrite=overwrite, inputs=inputs)
        check_output(self.root / "dataset_description.json", overwrite=True)

    def completed(self, sidecar: Mapping[str, Any]) -> dict[str, Any]:
        """`sidecar` with the user's facts. Asks for all that BIDS requires and neither has."""
        for key in self.facts:
            if key in ("FrameTimesStart", "FrameDuration") or (key in sidecar and _COMPUTED.fullmatch(key)):
                raise InputError(f"bids_facts: {key} follows from the data and cannot be given; leave it out")
        whole = {**sidecar, **self.facts}
        for key in _MAY_BE_UNKNOWN:
            if whole.setdefault(key, "n/a") == "n/a":
                whole.setdefault(f"{key}Units", "n/a")
        if "InjectedRadioactivity" in self.facts and "InjectedRadioactivityUnits" not in self.facts:
            whole.pop("InjectedRadioactivityUnits", None)  # the header's unit need not be the user's
        if "InjectedRadioactivityUnits" in self.facts and "InjectedRadioactivity" not in self.facts:
            whole.pop("InjectedRadioactivity", None)  # nor the user's unit the header's
        for key in _KINDS.keys() & whole.keys():
            if not _is(_KINDS[key], whole[key]):
                raise InputError(f"bids_facts: {key} must be {_KINDS[key]}, found {str(whole[key])[:40]!r}")
        if missing := [f"{key} ({kind})" for key, kind in _required_keys(whole).items() if key not in whole]:
            raise InputError(
                f"PET-BIDS requires facts that the input does not state: {', '.join(missing)}. "
                "Give them with --bids-facts, in a JSON file or as in --bids-facts ModeOfAdministration=bolus"
            )
        return whole

    def write(self, image: DynamicImage, *, overwrite: bool, ignore: tuple[str, ...] = ()) -> None:
        """Add the image to the dataset, which is started if need be. `ignore` names files that are no part of it."""
        if image.frames is None:
            raise InputError("PET-BIDS requires frame timing, and this image has none")
        write_nifti(self.image_path, replace(image, sidecar=self.completed(image.sidecar)), overwrite=overwrite)
        description = {
            "Name": "Dynamic PET",
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "raw",
            "GeneratedBy": [{"Name": "pgdk-bridge", "Version": VERSION}],
        }
        ignored = self.root / ".bidsignore"
        lines = ignored.read_text(encoding="utf-8").splitlines() if ignored.is_file() else []
        with staged(self.root) as stage:
            if not (self.root / "dataset_description.json").exists():
                (stage / "dataset_description.json").write_text(
                    json.dumps(description, indent=2) + "\n", encoding="utf-8"
                )
            if new := [line for line in ignore if line not in lines]:
                (stage / ignored.name).write_text("\n".join(lines + new) + "\n", encoding="utf-8")


def _required_keys(sidecar: Mapping[str, Any]) -> dict[str, str]:
    """The keys that PET-BIDS requires, with their types. Some are required only because of what the sidecar says."""
    required = dict(_REQUIRED)
    if "none" not in sidecar.get("ReconMethodParameterLabels", ["none"]):
        required |= _WITH_PARAMETERS
    if sidecar.get("ReconFilterType", "none") != "none":
        required |= _WITH_FILTER
    if sidecar.get("ModeOfAdministration") == "bolus-infusion":
        required |= _WITH_INFUSION
    return required


def read_facts(given: Path | str | Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's PET-BIDS facts, from a JSON file, a mapping, or text such as "TracerName=FDG,InjectionStart=12"."""
    if isinstance(given, str) and "=" in given:
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", given)]
        given = {key.strip(): value.strip() for key, _, value in pairs}
    if isinstance(given, Path | str):
        with about(given):
            given = read_json(given)
    facts = {key: _typed(_KINDS.get(key, _TEXT), value) for key, value in (given or {}).items()}
    try:
        json.dumps(facts, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError("bids_facts may hold only texts, finite numbers, true, false, and lists of these") from None
    return facts


def _typed(kind: str, value: Any) -> Any:
    """Flags and study files give numbers and lists as text."""
    if kind in _ITEMS_OF:
        if isinstance(value, str):
            value = [item.strip() for item in value.split(",")]
        if isinstance(value, list):
            return [_typed(_ITEMS_OF[kind], item) for item in value]
        return value
    if not isinstance(value, str) or kind in (_TEXT, _TIME):
        return value
    try:
        return json.loads(value.lower())
    except (ValueError, RecursionError):
        return value


def _is(kind: str, value: Any) -> bool:
    if kind in _ITEMS_OF:
        return isinstance(value, list) and all(_is(_ITEMS_OF[kind], item) for item in value)
    if kind == _BOOLEAN or isinstance(value, bool):
        return kind == _BOOLEAN and isinstance(value, bool)
    if kind in (_NUMBER, _NUMBER_OR_NA):
        return isinstance(value, int | float) or (kind == _NUMBER_OR_NA and value == "n/a")
    pattern = r"([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]" if kind == _TIME else r".*\S.*"
    return isinstance(value, str) and re.fullmatch(pattern, value, re.DOTALL) is not None
