"""The reader of PETSIRD list mode. The work is done in `scanners.petsird`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..io.first_bytes import first_bytes
from ..scanners.petsird.options import PetsirdOptions
from .contract import Content

if TYPE_CHECKING:
    from ..scans.scan import Scan

FORMAT = "PETSIRD list mode (binary)"
COMMAND_OPTIONS: dict[str, tuple[str, ...]] = {"info": (), "convert": (), "denoise": ()}
Options = PetsirdOptions
_FIRST_BYTES = (b"yardl", b'{"yardl"')  # the second is the form in JSON, which is refused by name


def sniff(path: Path) -> bool:
    """Whether the file starts as one of yardl does, or has the suffix .petsird and is not the form in HDF5."""
    if path.suffix.lower() == ".petsird":
        return not path.is_dir() and first_bytes(path, 4) != b"\x89HDF"
    return first_bytes(path, 16).startswith(_FIRST_BYTES)


def holds(path: Path) -> Content:
    """PETSIRD is always raw data."""
    return Content.RAW_DATA


def load(path: Path, options: PetsirdOptions) -> "Scan":
    """The events in their frames, with the corrections that the file and the options give."""
    return load_for_calibration(path, options)[0]


def describe(path: Path, options: PetsirdOptions) -> dict[str, Any]:
    """The scanner and the tracer, and the numbers of events, for which the file is read through."""
    from ..scanners.petsird.load import summarise

    return summarise(path)


def load_for_calibration(path: Path, options: PetsirdOptions) -> tuple["Scan", dict[str, Any]]:
    """The scan of a cylinder, and the facts on which the scale of its image depends."""
    from ..scanners.common.assembly import assemble_scan
    from ..scanners.petsird.load import PetsirdData
    from .anatomy import load_anatomy

    return assemble_scan(PetsirdData(path, options), load_anatomy)
