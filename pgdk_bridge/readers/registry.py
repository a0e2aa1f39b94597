"""The installed readers, their options, and the one place that picks a reader for a file."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError, warn
from ..core.files import existing_file
from ..core.options import Options, check_names
from ..core.registry import Registry
from ..io.options import refuse_options
from .contract import MEMBERS, Content, Reader
from .other_formats import is_ecat_6, refuse_known_format

# From the general to the special: of several readers that claim a file, the last one gets it.
_BUILT_IN = {
    "archive": "pgdk_bridge.readers.archive",
    "nifti": "pgdk_bridge.readers.images:NIFTI",
    "inveon": "pgdk_bridge.readers.inveon",
    "petsird": "pgdk_bridge.readers.petsird",
    "analyze": "pgdk_bridge.readers.images:ANALYZE",
    "interfile": "pgdk_bridge.readers.images:INTERFILE",
    "ecat": "pgdk_bridge.readers.images:ECAT",
    "dicom": "pgdk_bridge.readers.dicom",
    "mmr": "pgdk_bridge.readers.mmr",
}
READERS: Registry[Reader] = Registry("reader", "pgdk_bridge.readers", _BUILT_IN, members=MEMBERS)


def find_reader(path: Path) -> Reader | None:
    """The reader that claims a file or folder, if there is one. Other packages' readers are asked first."""
    for name, reader in reversed(READERS.all().items()):
        try:
            if reader.sniff(path):
                return reader
        except Exception as error:  # a fault in another package must not make every file unreadable
            if name in _BUILT_IN:
                raise
            warn(f"{path}: the reader {name!r} failed on it and is passed over ({type(error).__name__}: {error})")
    return None


def reader_for(path: Path) -> Reader:
    """The reader that claims a file or folder. If none does, the error names its format, or lists ours."""
    reader = find_reader(path)
    if reader is READERS["inveon"] and is_ecat_6(path):  # both are named .img
        refuse_known_format(path)
    if reader is READERS["petsird"] and path.suffix.lower() == ".petsird":  # its other forms have that name too
        refuse_known_format(path)
    if reader is None:
        refuse_known_format(path)
        existing_file(path)
        *others, last = (_format_of(each) for each in READERS.all().values())
        raise InputError(f"{path}: not {', '.join(others)}, or {last}")
    return reader


def content_of(path: Path) -> Content | None:
    """What a file holds, or None if its reader cannot tell without loading it."""
    reader = reader_for(path)
    return reader.holds(path) if hasattr(reader, "holds") else None


def parse_options(reader: Reader, path: Path, given: Mapping[str, Any]) -> Any:
    """The options `given` for the file `path` as the reader's `Options`. Those of other readers are refused."""
    check_names(given, reader_option_names())
    with_value = [name for name, value in given.items() if value is not None]
    format_name = _format_of(reader).partition(" (")[0]
    refuse_options(path, format_name, with_value, allowed=reader.Options.model_fields)
    return reader.Options.pick(given)


def options_for_reader(path: Path, given: Mapping[str, Any], *, also_for: Iterable[type[Options]]) -> dict[str, Any]:
    """Those of a command's options that go to `load`: all but the ones that only the sets `also_for` take."""
    own = reader_for(path).Options.model_fields
    others = {name for option_set in also_for for name in option_set.model_fields}
    return {name: value for name, value in given.items() if name in own or name not in others}


def reader_option_sets() -> tuple[type[Options], ...]:
    """The `Options` of every installed reader."""
    return tuple(reader.Options for reader in READERS.all().values())


def reader_option_names(command: str | None = None) -> list[str]:
    """The names of the readers' options: all of them, or those that `command` offers as flags."""
    names: list[str] = []
    for reader in READERS.all().values():
        if command == "calibrate" and not hasattr(reader, "load_for_calibration"):
            continue
        by_command = getattr(reader, "COMMAND_OPTIONS", {})
        names += by_command.get(command, reader.Options.model_fields)
    return list(dict.fromkeys(names))


def _format_of(reader: Reader) -> str:
    if hasattr(reader, "FORMAT"):
        return reader.FORMAT
    name = next(name for name, each in READERS.all().items() if each is reader)
    return f"a file of the reader {name!r}"
