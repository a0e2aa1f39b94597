"""PET-BIDS as the serialisation of an `Acquisition`: the key of each fact, and how its value is read and written."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .clock import clock_seconds, clock_text
from .frames import Frames
from .nuclides import nuclide_name
from .units import becquerels


def as_number(value: object) -> float | None:
    """A value of JSON as a float, if it is one finite number."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e15
    return float(value) if is_number else None  # type: ignore[arg-type]


def _positive(value: object) -> float | None:
    number = as_number(value)
    return number if number and number > 0 else None


def _of_type(kind: type) -> Callable[[Any], Any]:
    return lambda value: value if isinstance(value, kind) else None


def _sentences(value: object) -> tuple[str, ...]:
    return tuple(map(str, value if isinstance(value, list | tuple) else [value]))


def _table(value: object) -> tuple[tuple[float, ...], ...] | None:
    """Lists of numbers that are equally long."""
    if not (isinstance(value, list) and all(isinstance(row, list) and len(row) == len(value[0]) for row in value)):
        return None
    rows: Any = tuple(tuple(map(as_number, row)) for row in value)
    return rows if rows and not any(None in row for row in rows) else None


def _lists(rows: tuple[tuple[float, ...], ...]) -> list[list[float]]:
    return [list(row) for row in rows]


class Key(NamedTuple):
    """A sidecar's key. `read` gives None for a value that is not what is `expected`."""

    name: str
    read: Callable[[Any], Any] = _of_type(str)
    expected: str = "text"
    write: Callable[[Any], Any] = lambda value: value


_SECONDS = "a number of seconds"
_BY_SLICE = "a list for each frame, with the seconds of each slice"
KEYS = {
    "time_zero": Key("TimeZero", clock_seconds, "hh:mm:ss", clock_text),
    "scan_start": Key("ScanStart", as_number, _SECONDS),
    "injection_time": Key("InjectionStart", as_number, _SECONDS),
    "injection_doubt": Key("InjectionStartDoubt"),
    "slice_delays": Key("SliceDelay", _table, _BY_SLICE, _lists),
    "slice_durations": Key("SliceDuration", _table, _BY_SLICE, _lists),
    "is_decay_corrected": Key("ImageDecayCorrected", _of_type(bool), "true or false"),
    "decay_time": Key("ImageDecayCorrectionTime", as_number, _SECONDS),
    # PET-BIDS cannot say this without the time, so DICOM's word stands in.
    "is_corrected_to_injection": Key(
        "DecayCorrection", lambda word: str(word).upper() == "ADMIN", write=lambda _: "ADMIN"
    ),
    "nuclide": Key("TracerRadionuclide", nuclide_name, "a nuclide"),
    "half_life": Key("RadionuclideHalfLife", as_number, _SECONDS),
    "dose": Key("InjectedRadioactivity", _positive, "a positive number", lambda bq: float(f"{bq / 1e6:.7g}")),
    "body_weight": Key("BodyWeight", _positive, "a positive number"),
    "unit": Key("Units", str),
    "corrections": Key("Corrections", _of_type(dict), "an object", dict),
    "recon_method": Key("ReconMethodName"),
    "motion_correction": Key("MotionCorrection"),
    "denoising": Key("Denoising", lambda value: value if isinstance(value, dict) else {"Method": value}),
    "temporal_denoising": Key("TemporalDenoising"),
    "anatomical_guide": Key("AnatomicalGuide", _of_type(dict), "an object"),
    "failed_checks": Key("FailedChecks", _sentences, write=list),
}
_EMPTY_IF_UNKNOWN = ("is_corrected_to_injection", "corrections", "failed_checks")
# For a fact whose unit has a key of its own: the unit if that key is missing, and a unit's size in Bq or kg.
_UNITS: dict[str, tuple[str, Callable[[str], float | None]]] = {
    "dose": ("", becquerels),
    "body_weight": ("kg", {"kg": 1.0, "g": 1e-3}.get),
}


def read_facts(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of an `Acquisition` that a sidecar states, with "faults" for those that cannot be read."""
    facts: dict[str, Any] = {}
    faults = {}
    for name, key in KEYS.items():
        if (value := sidecar.get(key.name)) in (None, "", "n/a") or (name == "half_life" and value == 0):
            continue
        if (fact := key.read(value)) is None:
            faults[name] = f"{key.name} in the sidecar must be {key.expected}, found {value!r:.40}"
        else:
            facts[name] = fact
    for name in _UNITS.keys() & facts.keys():
        default, size_of = _UNITS[name]
        unit = str(sidecar.get(f"{KEYS[name].name}Units", default))
        if size := size_of(unit):
            facts[name] *= size
        else:
            del facts[name]
            found = f"is {unit!r:.40}, which cannot be converted" if unit else "is missing"
            faults[name] = f"{KEYS[name].name}Units {found}"
    attenuation = "none" if sidecar.get("AttenuationCorrection") is False else sidecar.get("AttenuationCorrection")
    if isinstance(attenuation, str):
        facts["corrections"] = {"Attenuation": attenuation} | facts.get("corrections", {})
    return facts | {"faults": faults}


def write_facts(facts: Mapping[str, Any], sidecar: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the sidecar with these attributes of an `Acquisition`. An unknown one removes its key."""
    written = dict(sidecar)
    for name, fact in facts.items():
        key = KEYS[name]
        written.pop(f"{key.name}Units", None)
        if fact is None or (name in _EMPTY_IF_UNKNOWN and not fact):
            written.pop(key.name, None)
        else:
            written[key.name] = key.write(fact)
    if facts.get("dose"):
        written["InjectedRadioactivityUnits"] = "MBq"
    if facts.get("corrections", {}).get("Attenuation") not in (None, "not stated"):
        written["AttenuationCorrection"] = facts["corrections"]["Attenuation"]
    if facts.get("is_decay_corrected") is False:  # PET-BIDS requires the key even where it means nothing
        written.setdefault("ImageDecayCorrectionTime", 0)
    return written


def timing_keys(frames: Frames) -> dict[str, Any]:
    """The PET-BIDS keys that give these frames, in seconds."""
    return {"FrameTimesStart": frames.start.tolist(), "FrameDuration": frames.duration.tolist()}
