"""The files that a run reads, and their hashes, which tell whether a repeat reads the same."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

from ..core.errors import warn
from ..io.dicom.finding import files_in, is_dicom_file, is_dicom_folder
from ..io.image import is_nifti
from ..io.outputs import has_sidecars
from ..io.sidecars.inheritance import sidecar_path, sidecar_paths
from ..kernels.mask import MASK_RULES
from ..readers.loading import is_nifti_folder
from .study_file import is_folder_of_poses, looks_like_a_file, study_option_sets


def named_files(options: Mapping[str, Any]) -> dict[str, Path]:
    """The existing files and folders that `options` name, by option. The key "input" stands for the raw data."""
    fields = [item for option_set in study_option_sets() for item in option_set.model_fields.items()]
    take_files = {"input"} | {name for name, field in fields if "Path" in str(field.annotation)}
    files = {}
    for name, value in options.items():
        is_text_of_a_name = isinstance(value, str) and value not in MASK_RULES and looks_like_a_file(value)
        if name in take_files and (isinstance(value, PathLike) or is_text_of_a_name) and _is_file(Path(value)):
            files[name] = Path(value)
        if is_folder_of_poses(name, value):
            files[name] = Path(value)
    return files


def input_files(options: Mapping[str, Any]) -> dict[str, Path]:
    """The `named_files`, and the headers and sidecars that are read with them, under keys such as "norm header"."""
    files = {}
    for name, path in named_files(options).items():
        files[name] = path
        beside = {"header": path.with_name(path.name + ".hdr")}
        if path.suffix == ".l" and not _is_file(beside["header"]):
            beside = {"header": path.with_suffix(".hdr")}
        if path.suffix.lower() == ".hdr":
            beside = {"data": path.with_suffix("" if _is_file(path.with_suffix("")) else ".l")}
        if path.suffix.lower() in (".dcm", ".ima"):
            beside = {"data": path.with_suffix(".bf")}
        if path.suffix.lower() == ".bf":
            beside = {"header": _first_beside(path, ".dcm", ".IMA", ".ima")}
        if path.suffix.lower() == ".hv":
            beside = {"data": _first_beside(path, ".v", ".raw"), "geometry": path.with_suffix(".mhd")}
        if is_nifti(path):
            beside = {"sidecar": sidecar_path(path)}
        files |= {f"{name} {kind}": file for kind, file in beside.items() if _is_file(file)}
    return files


def image_files(paths: Sequence[Path]) -> list[Path]:
    """The files of these images or folders of NIfTI, with their sidecars.

    A folder of DICOM is left out: a NIfTI file in it is no input, and may well be the earlier output.
    """
    images = [path for path in paths if not path.is_dir()]
    images += [file for path in paths if is_nifti_folder(path) for file in path.iterdir() if is_nifti(file)]
    return [*images, *(sidecar for image in images if has_sidecars(image) for sidecar in sidecar_paths(image))]


def input_hashes(options: Mapping[str, Any]) -> dict[str, str]:
    """The SHA-256 of each of the `input_files`."""
    return {name: _sha256(path) for name, path in input_files(options).items()}


def warn_of_changed_inputs(options: Mapping[str, Any], recorded: Mapping[str, str]) -> None:
    """Warn of each of the `input_files` whose hash is not the one that an earlier run `recorded`."""
    for name, path in input_files(options).items():
        if name in recorded and _sha256(path) != recorded[name]:
            warn(f"{path} ({name}) has changed since the run that is repeated: its SHA-256 is not the recorded one")


def _first_beside(path: Path, *suffixes: str) -> Path:
    files = [path.with_suffix(suffix) for suffix in suffixes]
    return next(filter(_is_file, files), files[0])


def _is_file(path: Path) -> bool:
    try:
        return path.is_file() or is_dicom_folder(path)
    except OSError:  # text that is too long for a name
        return False


def _sha256(path: Path) -> str:
    if path.is_dir() and not is_dicom_folder(path):  # poses, whose order is that of their names
        hashes = [_sha256(file) for file in sorted(path.iterdir()) if file.is_file() and file.name[0] != "."]
        return hashlib.sha256("".join(hashes).encode()).hexdigest()
    if path.is_dir():  # the names of DICOM files mean nothing, and change with each export
        hashes = sorted(map(_sha256, filter(is_dicom_file, files_in(path, with_subfolders=True))))
        return hashlib.sha256("".join(hashes).encode()).hexdigest()
    status = path.stat()
    return _sha256_as_of(path.resolve(), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=32)
def _sha256_as_of(path: Path, _state: tuple[int, ...]) -> str:
    """List mode takes gigabytes, so a file that has not been touched is read once."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
