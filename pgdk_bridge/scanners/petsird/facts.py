"""What a header says about the scan.

Only the keys named here ever reach an output, which is what keeps names, IDs, dates and UIDs out of it.
"""

from typing import Any

from ...core.acquisition import Acquisition
from ...core.clock import Moment
from ...core.errors import warn
from ...core.frames import Frames
from ...core.nuclides import nuclide_name
from ...io.images.scanner_images import stated, without_identifiers
from .file import PetsirdFile
from .survey import Survey

_RADIONUCLIDES = "CID4020"  # DICOM's list


def scan_facts(file: PetsirdFile, found: Survey) -> tuple[Acquisition, dict[str, Any]]:
    """The facts, with time zero at the start of the acquisition, and the sidecar's names of scanner and tracer."""
    exam = file.header.get("exam")
    identifiers = [
        _at(exam, *path) or "" for path in (("subject", "name"), ("subject", "id"), ("patient", "patientID"))
    ]
    tracer = _tracer(_at(exam, "radiopharmaceuticals"))
    dose_mbq = _at(tracer, "radionuclideTotalDose")
    whole_file = Frames([found.first], [found.last - found.first]) if found.last > found.first else None
    acquisition = Acquisition(frames=whole_file, scan_start=0, is_decay_corrected=False).resolve(
        file.path,
        nuclide=_nuclide(tracer),
        dose=dose_mbq and dose_mbq * 1e6,
        body_weight=_at(exam, "patient", "patientsWeight"),
        started=_moment(_at(exam, "startOfAcquisition")),
        injected=_moment(_at(tracer, "radiopharmaceuticalStartDateTime")),
    )
    names = {
        "ManufacturersModelName": file.header["scanner"]["modelName"],
        "TracerName": _at(tracer, "radiopharmaceuticalCodeSequence", "codeMeaning") or "",
    }
    return acquisition, stated({key: without_identifiers(name, identifiers) for key, name in names.items()})


def _at(record: Any, *names: str) -> Any:
    """A field of a field, or None if one on the way is missing."""
    for name in names:
        record = record.get(name) if isinstance(record, dict) else None
    return record


def _moment(nanoseconds: int | None) -> Moment | None:
    return Moment.of(nanoseconds and nanoseconds / 1e9)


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
