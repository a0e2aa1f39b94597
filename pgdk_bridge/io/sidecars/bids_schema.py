"""What the schema of BIDS says of a sidecar's keys: their types, and which are required."""

import json
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

_TYPE_NAMES = {"string": "text", "number": "a number", "boolean": "true or false"}
_TYPES = {"string": str, "number": int | float, "integer": int, "boolean": bool, "array": list, "object": dict}


def _schema() -> Any:
    from bidsschematools.schema import load_schema

    return load_schema()


@cache
def key_types(*modalities: str) -> dict[str, Any]:
    """The JSON Schema of each key that BIDS defines for these modalities, such as "pet"."""
    schema = _schema()
    rules = [rule for modality in modalities for rule in schema.rules.sidecars[modality].values()]
    return {wanted.name: wanted for rule in rules for wanted in (schema.objects.metadata[key] for key in rule.fields)}


def takes_free_text(wanted: Any) -> bool:
    """Whether a key of this type may hold more than numbers, fixed words, a unit or a time of day."""
    if "anyOf" in wanted:
        return any(map(takes_free_text, wanted["anyOf"]))
    if "items" in wanted:
        return takes_free_text(wanted["items"])
    is_fixed = "enum" in wanted or wanted.get("format") in ("unit", "time")
    return not is_fixed and wanted["type"] not in ("number", "integer", "boolean")


def required_keys(sidecar: Mapping[str, Any]) -> list[str]:
    """The keys that PET-BIDS requires of this sidecar. bidsschematools lists the rules, but cannot evaluate them."""
    holds = {'datatype == "pet"': True, 'suffix == "pet"': True}
    holds["sidecar.ModeOfAdministration == 'bolus-infusion'"] = sidecar.get("ModeOfAdministration") == "bolus-infusion"
    for key in ("ReconMethodParameterLabels", "ReconFilterType"):
        value = sidecar.get(key, "none")
        holds[f'!intersects(sidecar.{key}, ["none"])'] = "none" not in (value if isinstance(value, list) else [value])
    rules = [rule for rule in _schema().rules.sidecars.pet.values() if all(map(holds.get, rule.selectors))]
    levels = {key: getattr(field, "level", field) for rule in rules for key, field in rule.fields.items()}
    return [key for key, level in levels.items() if level == "required"]


def has_type(value: Any, wanted: Any) -> bool:
    """Whether a value is of the type that a key's JSON Schema asks for."""
    if "anyOf" in wanted:
        return any(has_type(value, option) for option in wanted["anyOf"])
    if "items" in wanted:
        return isinstance(value, list) and all(has_type(item, wanted["items"]) for item in value)
    if not isinstance(value, _TYPES[wanted["type"]]) or isinstance(value, bool) != (wanted["type"] == "boolean"):
        return False
    pattern = _schema().objects.formats.time.pattern if wanted.get("format") == "time" else r".*\S.*"
    return value in wanted.get("enum", [value]) and re.fullmatch(pattern, str(value), re.DOTALL) is not None


def type_name(wanted: Any) -> str:
    """A key's type in words."""
    if "anyOf" in wanted:
        return " or ".join(map(type_name, wanted["anyOf"]))
    if "items" in wanted:
        return f"a list, each item {type_name(wanted['items'])}"
    name = "hh:mm:ss" if wanted.get("format") == "time" else _TYPE_NAMES[wanted["type"]]
    return " or ".join(map(json.dumps, wanted.get("enum", []))) or name
