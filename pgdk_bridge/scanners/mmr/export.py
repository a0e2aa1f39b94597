"""Raw data as the console exports them: a DICOM file with the Interfile header in a private tag, and the data.

The data lie in a .bf file beside it, or in another of its tags, or before it in one .ptd file.
"""

import io
import warnings
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ...core.errors import InputError
from ...io.dicom.finding import files_in, is_dicom_file
from ...io.images.interfile_header import InterfileHeader

_HEADER_TAGS = (0x0029_1010, 0x0029_1110)
_PIXELS_TAG = 0x7FE0_0010
_DATA_TAG = 0x7FE1_1010
_PREAMBLE = 128
_START_OF_DICOM = b"DICM\x02\x00"
_MOST_DICOM_BYTES = 1 << 22  # at the end of a .ptd
_DICOM_SUFFIXES = (".dcm", ".DCM", ".IMA", ".ima", "")


class Stretch(NamedTuple):
    """The `size` bytes from `offset` on in the file at `path`."""

    path: Path
    offset: int
    size: int

    @classmethod
    def whole(cls, path: Path) -> "Stretch":
        return cls(path, 0, path.stat().st_size)


class Export(NamedTuple):
    """The header of an export, and its data if they are in the header's own file."""

    header: InterfileHeader
    inside: Stretch | None


def export_of(path: Path) -> Export | None:
    """The export of which `path` is the .dcm, .IMA, .bf or .ptd file; None if it is no such file."""
    if not path.is_file():
        return None
    if path.suffix.lower() == ".bf":
        names = (path.with_suffix(suffix) for suffix in _DICOM_SUFFIXES)
        return next((_of_dicom(name) for name in names if is_dicom_file(name)), None)
    if is_dicom_file(path):
        return _of_dicom(path)
    return _of_ptd(path) if path.suffix.lower() == ".ptd" else None


def exports_in(folder: Path) -> dict[Path, Export]:
    """The exports in a folder, by the files with their headers. A folder that holds images too has none."""
    files = list(files_in(folder, with_subfolders=False)) if folder.is_dir() else []
    if not any(file.suffix.lower() in (".bf", ".ptd") for file in files):
        return {}
    exports = {}
    for file in files_in(folder, with_subfolders=True):
        if is_dicom_file(file) or file.suffix.lower() == ".ptd":
            if (export := export_of(file)) is None:
                return {}
            exports[file] = export
    return exports


def _of_dicom(path: Path) -> Export | None:
    with path.open("rb") as file:
        found = _read_dicom(file, last_tag=_DATA_TAG - 1)
    if found is None:
        return None
    text, data = found
    inside = None if data is None else Stretch(path, data[0], min(data[1], path.stat().st_size - data[0]))
    return Export(InterfileHeader(path, text), inside)


def _of_ptd(path: Path) -> Export:
    with path.open("rb") as file:
        first = file.seek(max(path.stat().st_size - _MOST_DICOM_BYTES, 0))
        tail = file.read()
    start = tail.rfind(_START_OF_DICOM) - _PREAMBLE
    # Some consoles append the DICOM file's length and a mark, so nothing is read beyond the header.
    found = _read_dicom(io.BytesIO(tail[start:]), last_tag=max(_HEADER_TAGS)) if start >= 0 else None
    if found is None:
        raise InputError(f"{path}: a .ptd file ends with its header, but none is there; it may not be copied whole")
    return Export(InterfileHeader(path, found[0]), Stretch(path, 0, first + start))


def _read_dicom(file: BinaryIO, last_tag: int) -> tuple[str, tuple[int, int] | None] | None:
    """The Interfile text, and the offset and size of the unread data in a tag. None for an image, or without text."""
    from pydicom.filereader import read_partial

    data = None
    is_image = False

    def is_beyond(tag: int, vr: str | None, length: int) -> bool:
        nonlocal data, is_image
        is_image = tag == _PIXELS_TAG
        if tag == _DATA_TAG and length:
            data = file.tell(), length
        return tag > last_tag or is_image

    try:
        with warnings.catch_warnings(action="ignore"):  # pydicom's quote the header's names
            dataset = read_partial(file, is_beyond, force=True)
        values = [dataset.get_item(tag).value for tag in _HEADER_TAGS if tag in dataset]
    except Exception:  # a damaged file raises many kinds, and the DICOM reader then says what is wrong
        return None
    if is_image:
        return None
    for value in values:
        if isinstance(value, bytes) and b"!INTERFILE" in value[:1024] and not value.startswith(b"SV10"):
            return "\n".join(value.rstrip(b"\0").decode("latin-1").splitlines()), data
    return None
