"""Which files are DICOM, by their first bytes. This is asked of every input, so no header is parsed."""

import os
from collections.abc import Iterator
from pathlib import Path

from ...core.errors import warn
from ..first_bytes import first_bytes
from ..image import is_nifti

_PREAMBLE = 128
# Old exports lack the preamble, and start with one of the first attributes of group 2 or 8.
_BARE_STARTS = (b"\x02\x00\x00\x00", b"\x08\x00\x00\x00", b"\x08\x00\x05\x00", b"\x08\x00\x08\x00", b"\x08\x00\x16\x00")
_DICOM_UID_ROOT = b"1.2.840.10008."


def is_dicom_file(path: Path) -> bool:
    """Whether this is a file that starts as DICOM does."""
    head = first_bytes(path, 512)
    return head[_PREAMBLE : _PREAMBLE + 4] == b"DICM" or (head.startswith(_BARE_STARTS) and _DICOM_UID_ROOT in head)


def is_dicom_folder(folder: Path) -> bool:
    """Whether a folder stands for the DICOM files in its tree.

    A result, and a folder of one NIfTI file per frame, keep their meaning although DICOM files lie in them.
    The latter draws a warning, since a mask may have been saved at the top of a DICOM tree.
    """
    if not folder.is_dir() or (folder / "run.yaml").is_file():
        return False
    on_top = list(files_in(folder, with_subfolders=False))
    n_nifti = sum(map(is_nifti, on_top))
    if not any(map(is_dicom_file, files_in(folder, with_subfolders=True))):
        return False
    if n_nifti == 0 or sum(map(is_dicom_file, on_top)) > n_nifti:
        return True
    warn(
        f"{folder}: this folder has DICOM files too, but the {n_nifti} NIfTI file(s) at its top are read; "
        "for the DICOM series, give its subfolder or one of its files"
    )
    return False


def files_in(folder: Path, *, with_subfolders: bool) -> Iterator[Path]:
    """A folder's files, in order of name. Links are followed once, and macOS's hidden twins are left out."""
    seen = set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        is_new = real not in seen
        seen.add(real)
        subfolders[:] = sorted(subfolders) if with_subfolders and is_new else []
        if is_new:
            yield from (Path(parent, name) for name in sorted(names) if not name.startswith("._"))
