"""The reader of Siemens Biograph mMR list mode. The work is done in `scanners.mmr`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..scanners.mmr.options import MmrOptions
from .contract import Content

if TYPE_CHECKING:
    from ..scans.scan import Scan

FORMAT = "Siemens mMR list mode (with its Interfile header, or as the console exports it)"
COMMAND_OPTIONS = {"info": ("assume",), "convert": (), "denoise": ()}
Options = MmrOptions


def sniff(path: Path) -> bool:
    """Whether this is list mode or its Interfile header, or the console's export of raw data."""
    from ..scanners.mmr.header import is_list_mode

    return is_list_mode(path)


def holds(path: Path) -> Content:
    """Only list mode is claimed."""
    return Content.RAW_DATA


def load(path: Path, options: MmrOptions) -> "Scan":
    """The events in frames, with their corrections."""
    return load_for_calibration(path, options)[0]


def describe(path: Path, options: MmrOptions) -> dict[str, Any]:
    """What the header says, checked against the data. The file is read through, to count its events."""
    from ..scanners.mmr.load import summarise

    return summarise(path, options)


def load_for_calibration(path: Path, options: MmrOptions) -> tuple["Scan", dict[str, Any]]:
    """The scan, and the facts on which the scale of its image depends."""
    from ..scanners.common.assembly import assemble_scan
    from ..scanners.mmr.load import MmrData
    from .anatomy import load_anatomy

    return assemble_scan(MmrData(path, options), load_anatomy)
