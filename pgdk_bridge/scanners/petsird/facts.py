"""What a header says about the scan, under PET-BIDS names.

Only the keys named here ever reach an output, which is what keeps names, IDs, dates and UIDs out of it.
"""

from typing import Any

from ...core.errors import warn
from ...corrections.nuclides import nuclide_name
from ...io.images.scanner_images import DAY, clock_text, dose_facts, stated, without_identifiers

_LONGEST_UPTAKE = 60 * DAY  # an injection further from the scan than this is a date left unset
_RADIONUCLIDES = "CID4020"  # DICOM's list


def scan_facts(header: dict[str, Any]) -> dict[str, Any]:
    """Time zero is the start of the acquisition. What the header does not say is left out."""
    exam = header.get("exam")
    identifiers = [
        _at(exam, *path) or "" for path in (("subject", "name"), ("subject", "id"), ("patient", "patientID"))
    ]
    started = _seconds(_at(exam, "startOfAcquisition"))
    tracer = _tracer(_at(exam, "radiopharmaceuticals"))
    injected = _seconds(_at(tracer, "radiopharmaceuticalStartDateTime"))
    dose_mbq = _at(tracer, "radionuclideTotalDose")
    tracer_name = _at(tracer, "radiopharmaceuticalCodeSequence", "codeMeaning") or ""
    facts = {
        "ManufacturersModelName": without_identifiers(header["scanner"]["modelName"], identifiers),
        "TracerName": without_identifiers(tracer_name, identifiers),
        "TracerRadionuclide": _nuclide(tracer),
        **dose_facts(dose_mbq and dose_mbq * 1e6, _at(exam, "patient", "patientsWeight")),
        "TimeZero": None if started is None else clock_text(started),
        "ScanStart": 0,
    }
    if started is not None and injected is not None and abs(injected - started) < _LONGEST_UPTAKE:
        facts["InjectionStart"] = round(injected - started, 3)
    return stated(facts)


def _at(record: Any, *names: str) -> Any:
    """A field of a field, or None if one on the way is missing."""
    for name in names:
        record = record.get(name) if isinstance(record, dict) else None
    return record


def _seconds(nanoseconds: int | None) -> float | None:
    """A date-time that was never set holds 0."""
    return nanoseconds / 1e9 if nanoseconds else None


def _tracer(tracers: Any) -> Any:
    if not isinstance(tracers, list) or not tracers:
        return None
    if len(tracers) == 1:
        return tracers[0]
    warn(f"the file lists {len(tracers)} radiopharmaceuticals, so it gives no dose and no time of injection")
    is_one_nuclide = len({_nuclide(tracer) for tracer in tracers}) == 1
    return {"radionuclideCodeSequence": _at(tracers[0], "radionuclideCodeSequence")} if is_one_nuclide else None


def _nuclide(tracer: Any) -> str | None:
    """By the meaning of the nuclide's code, or else by the code in SNOMED's present or earlier form."""
    name = nuclide_name(_at(tracer, "radionuclideCodeSequence", "codeMeaning"))
    value = _at(tracer, "radionuclideCodeSequence", "codeValue")
    if name or not value:
        return name
    from pydicom.sr.codedict import codes
    from pydicom.sr.coding import Code

    wanted = Code(value.strip(), "SRT" if "-" in value else "SCT", "")
    known = getattr(codes, _RADIONUCLIDES).concepts.values()
    return next((nuclide_name(code.meaning) for code in known if code == wanted or code.value == wanted.value), None)
