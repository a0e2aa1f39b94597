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
from .converters import BY_SCANNER

BIDS_VERSION = "1.11.1"  # the installed schema may be newer than any that a validator knows
_TYPE_NAMES = {"string": "text", "number": "a number", "boolean": "true or false"}
_TYPES = {"string": str, "number": int | float, "boolean": bool}
_FRAME_KEYS = ("FrameTimesStart", "FrameDuration")  # written from the image's frames
# BIDS allows "n/a" for these two only.
_MAY_BE_UNKNOWN = ("InjectedMass", "SpecificRadioactivity")
# These follow from the data and the reconstruction, so a user may not override them.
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
        required, types = _required_keys(whole), _types()
        for key in whole.keys() & types.keys() & {*required, *self.facts}:
            if not _has_type(whole[key], types[key]):
                raise InputError(f"bids_facts: {key} must be {_type_name(types[key])}, found {str(whole[key])[:40]!r}")
        if missing := [f"{key} ({_type_name(types[key])})" for key in required if key not in whole]:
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
            "DatasetType": "raw",
            "GeneratedBy": [{"Name": "pgdk-bridge", "Version": VERSION}],
        }
        if not (self.root / "dataset_description.json").exists():
            with staged(self.root) as stage:
                (stage / "dataset_description.json").write_text(json.dumps(description, indent=2) + "\n", "utf-8")


def _schema() -> Any:
    from bidsschematools.schema import load_schema

    return load_schema()


def _types() -> dict[str, Any]:
    """The JSON Schema of each key that PET-BIDS defines."""
    schema = _schema()
    return {key: schema.objects.metadata[key] for rule in schema.rules.sidecars.pet.values() for key in rule.fields}


def _required_keys(sidecar: Mapping[str, Any]) -> list[str]:
    """The keys that PET-BIDS requires of this sidecar. bidsschematools lists the rules, but cannot evaluate them."""
    holds = {'datatype == "pet"': True, 'suffix == "pet"': True}
    holds["sidecar.ModeOfAdministration == 'bolus-infusion'"] = sidecar.get("ModeOfAdministration") == "bolus-infusion"
    for key in ("ReconMethodParameterLabels", "ReconFilterType"):
        value = sidecar.get(key, "none")
        holds[f'!intersects(sidecar.{key}, ["none"])'] = "none" not in (value if isinstance(value, list) else [value])
    rules = [rule for rule in _schema().rules.sidecars.pet.values() if all(map(holds.get, rule.selectors))]
    levels = {key: getattr(field, "level", field) for rule in rules for key, field in rule.fields.items()}
    return [key for key, level in levels.items() if level == "required" and key not in _FRAME_KEYS]


def read_facts(given: Path | str | Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's PET-BIDS facts, from a JSON file, a mapping, or text such as "TracerName=FDG,InjectionStart=12"."""
    if isinstance(given, str) and "=" in given:
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", given)]
        given = {key.strip(): value.strip() for key, _, value in pairs}
    if isinstance(given, Path | str):
        given = read_json(given)
    types = _types()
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
    if isinstance(value, str) and not _has_type(value, wanted):
        with suppress(ValueError, RecursionError):
            return json.loads(value.lower())
    return value


def _has_type(value: Any, wanted: Any) -> bool:
    if "anyOf" in wanted:
        return any(_has_type(value, option) for option in wanted["anyOf"])
    if "items" in wanted:
        return isinstance(value, list) and all(_has_type(item, wanted["items"]) for item in value)
    if not isinstance(value, _TYPES[wanted["type"]]) or isinstance(value, bool) != (wanted["type"] == "boolean"):
        return False
    pattern = _schema().objects.formats.time.pattern if wanted.get("format") == "time" else r".*\S.*"
    return value in wanted.get("enum", [value]) and re.fullmatch(pattern, str(value), re.DOTALL) is not None


def _type_name(wanted: Any) -> str:
    if "anyOf" in wanted:
        return " or ".join(map(_type_name, wanted["anyOf"]))
    if "items" in wanted:
        return f"a list, each item {_type_name(wanted['items'])}"
    name = "hh:mm:ss" if wanted.get("format") == "time" else _TYPE_NAMES[wanted["type"]]
    return " or ".join(map(json.dumps, wanted.get("enum", []))) or name
