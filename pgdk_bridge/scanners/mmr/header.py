"""The Interfile header of list mode: finding it and its data file, and what it says about the scan.

Only the keys named here ever reach an output, which is what keeps the patient's name and numbers out of it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

from ...core.acquisition import Acquisition
from ...core.errors import InputError
from ...core.files import about, existing_file
from ...io.dicom.finding import files_in
from ...io.images.interfile_header import InterfileHeader, is_header
from .export import Stretch, export_of, exports_in

MODEL = "Biograph mMR"
NORMALISATION = ("normalization", "normalisation")
_SYSTEM = "2008"
_ONLY_VALUES = {
    "LM event and tag words format (bits)": 32,
    "axial compression": 1,
    "number of TOF time bins": 1,
}


def header_beside(path: Path) -> Path | None:
    """The Interfile header that `path` is, or that is named after it, as X.l.hdr or X.hdr is after X.l; or None."""
    if not path.name or path.is_dir():
        return None
    names = [path, *(path.with_name(path.name + suffix) for suffix in (".hdr", ".HDR"))]
    if path.suffix.lower() in (".l", ".n", ".bf"):
        names += [path.with_suffix(suffix) for suffix in (".hdr", ".HDR")]
    return next(filter(is_header, names), None)


def is_list_mode(path: Path) -> bool:
    """Whether this is Siemens's list mode or its header. A file named .l is, so that an error can name its header.

    So is all that a console exports as raw data.
    """
    with suppress(InputError):
        if found := header_beside(path):
            header = InterfileHeader(found)
            keys = ("total listmode word counts", "LM event and tag words format (bits)")
            return bool(header.all(*keys)) or header.word("data format") == "coincidencelist"
        if export_of(path) or exports_in(path):
            return True
    if path.is_dir():
        return {file.suffix.lower() for file in files_in(path, with_subfolders=False)} == {".ptd"}
    return path.name.lower().endswith((".l", ".l.hdr", ".ptd", ".bf"))


def header_and_data(path: Path, suffix: str) -> tuple[InterfileHeader, Callable[[], Stretch]] | None:
    """The header of a file, extracted or as exported, and a function that finds its data; None without a header.

    `path` names either, or the folder of an export. `suffix` is that of extracted data, ".l" or ".n".
    """
    if exports := exports_in(path):
        is_norm = suffix == ".n"
        of_kind = [file for file, each in exports.items() if _is_of_kind(each.header, is_norm=is_norm)]
        if len(of_kind) != 1:
            kind = "normalisations" if is_norm else "list-mode scans"
            raise InputError(f"{path}: this folder holds {len(of_kind)} {kind}; name the file of one")
        (path,) = of_kind
    if found := header_beside(existing_file(path)):
        header, inside = InterfileHeader(found), None
    elif export := export_of(path):
        header, inside = export
    else:
        return None
    return header, lambda: inside or Stretch.whole(_data_file(header, suffix) if header.path == path else path)


def _is_of_kind(header: InterfileHeader, *, is_norm: bool) -> bool:
    return header.word("PET data type") in NORMALISATION if is_norm else header.word("data format") == "coincidencelist"


def open_list_mode(path: Path) -> tuple[InterfileHeader, Stretch]:
    """The header and the data, of which `path` names either. What is not the mMR's emission is refused."""
    found = header_and_data(path, ".l")
    if found is None:
        expected = path if path.suffix.lower() == ".hdr" else path.with_name(f"{path.name}.hdr")
        if expected.exists():
            raise InputError(f"{expected}: this is no Interfile header, which starts with !INTERFILE")
        if path.suffix.lower() == ".bf":
            raise InputError(f"{path}: its header is missing, which the console exports as {path.stem}.dcm or .IMA")
        raise InputError(f"{path}: its Interfile header {path.name}.hdr is missing")
    header, find_data = found
    with about(header.path):
        _check_is_mmr_emission(header)
        return header, find_data()


def _data_file(header: InterfileHeader, suffix: str) -> Path:
    """The file that the header is named after, or else the one that it names. Renamed files keep the old name."""
    stated = PureWindowsPath(header.text("name of data file").strip("\"'")).name
    alike = [header.path.with_suffix(each) for each in ("", suffix, suffix.upper(), ".bf", ".BF")]
    for candidate in (*alike, header.path.parent / stated):
        try:
            if candidate.is_file() and candidate != header.path:
                return candidate
        except (OSError, ValueError):  # a name that the file system cannot hold
            continue
    # The stated name is not quoted, since consoles make it of the patient's.
    expected = header.path.stem + ("" if is_header(header.path) else ".bf")
    raise InputError(f"its data file is missing: neither {expected} nor the file that it names lies beside it")


def _check_is_mmr_emission(header: InterfileHeader) -> None:
    system = header.word("originating system")
    if system != _SYSTEM:
        found = system if system.isdecimal() and len(system) < 6 else "another"
        raise InputError(
            f"'originating system' is {found if system else 'missing'}, but of Siemens's list mode only that of the "
            f"{MODEL} ({_SYSTEM}) can be read; convert other scanners' to PETSIRD"
        )
    if header.word("PET data type") in NORMALISATION:
        raise InputError("this is a normalisation; give it as --norm, and the scan's list mode as the input")
    if header.word("data format") == "sinogram":
        raise InputError("this is a sinogram, but only the mMR's list mode can be read; export that")
    for key, only in _ONLY_VALUES.items():
        if (value := header.count(key, default=only)) != only:
            raise InputError(f"{key!r} is {value}, but only {only} can be read")
    if header.word("PET data type") not in ("", "emission"):
        raise InputError("'PET data type' is not emission")
    start = header.number("start horizontal bed position (mm)")
    end = header.number("end horizontal bed position (mm)")
    has_moved = start is not None and end is not None and abs(end - start) > 1
    if has_moved or header.word("horizontal bed translation") == "continuous":
        raise InputError("the bed moved during this scan, but only one bed position can be reconstructed")


def energy_window(header: InterfileHeader) -> tuple[float | None, float | None]:
    """The lower and the upper level in keV, each None if it is not stated."""
    low, high = (header.if_readable(f"energy window {level} level (keV) [1]") or None for level in ("lower", "upper"))
    return low, high


def scan_facts(header: InterfileHeader) -> tuple[Acquisition, dict[str, Any]]:
    """The facts, with time zero at the start of the scan, and the sidecar's names of scanner and tracer."""
    from ...io.images.interfile import sidecar_of

    with about(header.path):
        stated = sidecar_of(header)
    # Events have no unit and are never corrected, whatever their header says.
    facts = replace(Acquisition.from_bids(stated), scan_start=0, unit=None, is_decay_corrected=False, decay_time=None)
    labels = {"Manufacturer": "Siemens", "ManufacturersModelName": MODEL}
    return facts, labels | {key: stated[key] for key in stated.keys() & {"TracerName"}}
