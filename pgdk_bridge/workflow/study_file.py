"""Study files: the input and the options of one reconstruction, as YAML."""

import os.path
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from ..core.errors import InputError
from ..core.files import about, check_version
from ..core.options import Options, check_names
from ..io.dicom.finding import is_dicom_folder
from ..io.options import BidsOptions
from ..io.stored.migrations import study_options
from ..io.yaml_file import read_yaml
from ..readers.registry import find_reader, reader_option_sets
from ..recon.settings import option_sets
from .uncertainty import UncertaintyOptions

FORMAT_VERSION = 1
# What run.yaml tells about a past run. None of it changes a new run.
RECORD_KEYS = ("provider", "versions", "sha256", "files", "record")
_LONGEST_PATH = 4096
_LONGEST_NAME = 255


@dataclass(frozen=True)
class Study:
    """The raw data, the result folder if the file names one, and the options by their keyword names.

    If the file records a run, `sha256` has the hashes of that run's inputs, and `release` the version that made it.
    """

    input: Path
    output: Path | None
    options: dict[str, Any]
    sha256: dict[str, str]
    release: str | None


def is_study_file(path: Path) -> bool:
    """Whether the name ends in .yaml or .yml."""
    return path.suffix.lower() in (".yaml", ".yml")


def reconstruct_option_sets() -> tuple[type[Options], ...]:
    """The option sets whose fields are the keywords of `reconstruct`."""
    return (*option_sets(), UncertaintyOptions)


def study_option_sets() -> tuple[type[Options], ...]:
    """The option sets whose fields are the keys of a study file, and the flags of `pgdk reconstruct`."""
    return (*reconstruct_option_sets(), *reader_option_sets(), BidsOptions)


def read_study(path: Path) -> Study:
    """Read and check a study file. Its file names are relative to it, and its keys may have hyphens, as flags do."""
    written = read_yaml(path)
    content = {str(key).replace("-", "_"): value for key, value in written.items()}
    folder = path.parent
    with about(path):
        if len(content) < len(written):
            raise InputError("duplicate key, once with hyphens and once with underscores")
        version = str(content.pop("format_version", 1))
        check_version(int(version) if version.isdecimal() else version, FORMAT_VERSION)
        content = study_options(content)
        option_names = dict.fromkeys(name for each in study_option_sets() for name in each.model_fields)
        check_names(content, ["input", "output", *option_names, *RECORD_KEYS])
        raw_data = _named_file(content, "input", folder)
        output = None
        if content.get("output") not in (None, ""):
            output = _named_file(content, "output", folder)
        hashes = content.get("sha256") or {}
        if not isinstance(hashes, dict):
            raise InputError(f"sha256 must list a hash for each file, as run.yaml does, found {str(hashes)[:40]!r}")
        versions = content.get("versions")
        release = versions.get("pgdk-bridge") if isinstance(versions, dict) else None
        return Study(raw_data, output, _read_options(content, raw_data, folder), hashes, release and str(release))


def _named_file(content: dict[str, Any], key: str, folder: Path) -> Path:
    name = content.get(key)
    if not isinstance(name, str):
        raise InputError(f"{key} must name a file, as in `input: scan.npz`, found {name!r}")
    return _beside(folder, name)


def _read_options(content: dict[str, Any], raw_data: Path, folder: Path) -> dict[str, Any]:
    """Each option is read by the first set that has it. Among the readers, that of the raw data comes first."""
    sets: list[type[Options]] = [*reconstruct_option_sets(), BidsOptions]
    reader = find_reader(raw_data) if len(raw_data.name) < _LONGEST_NAME else None
    if reader is not None:
        sets.append(reader.Options)
    sets += reader_option_sets()
    options: dict[str, Any] = {}
    for option_set in sets:
        own = {}
        for name, field in option_set.model_fields.items():
            if name not in options and content.get(name) is not None:
                value = _as_meant(name, content[name])
                is_path = _names_a_file(field, value, folder) or is_folder_of_poses(name, value, folder)
                own[name] = _beside(folder, value) if is_path else value
        option_set.parse(own)
        options |= own
    return options


def _as_meant(name: str, value: Any) -> Any:
    """Values may be written as they are after a flag, and frames as a list."""
    if name in ("shape", "voxel_size", "energy_window") and isinstance(value, str):
        if re.search(r"[\sx\u00d7;]", value):
            return re.split(r"\s*[x\u00d7;]\s*|,?\s+", value)
        return value.split(",")
    if name == "frames" and isinstance(value, list):
        return ",".join(map(str, value))
    if name in ("frames", "mask", "kernel", "motion") and not isinstance(value, str):
        raise InputError(f"{name} must be one word or the name of a file, found {str(value)[:40]!r}")
    if name == "guide" and not isinstance(value, str):
        raise InputError(f"guide must be the name of an image, found {str(value)[:40]!r}")
    if isinstance(value, str) and re.fullmatch(r"\d+,\d+", value) and name != "frames":
        raise InputError(f"{name} is {value!r}; write numbers with a decimal point and no commas")
    return value


def _names_a_file(field: FieldInfo, value: Any, folder: Path) -> bool:
    """An option that also takes words or numbers names a file only if its value looks like one."""
    if not isinstance(value, str) or "Path" not in str(field.annotation):
        return False
    if "=" in value and not os.path.exists(folder / value):  # noqa: PTH110, as in _beside
        return field.annotation == Path | None  # otherwise facts, such as TracerName=C11.raclopride
    takes_only_files = field.annotation == Path | None
    return takes_only_files or looks_like_a_file(value, folder)


def is_folder_of_poses(option: str, value: Any, folder: Path = Path()) -> bool:
    """Whether this is the option `motion`, and names a folder in `folder`, as one with a matrix for each frame."""
    if option != "motion" or not isinstance(value, str | Path) or not os.path.isdir(folder / value):  # noqa: PTH112
        return False
    from .inputs import MOTION_WORDS  # slow to import

    return value not in MOTION_WORDS


def looks_like_a_file(text: str, folder: Path = Path()) -> bool:
    """Whether `text` has a suffix that starts with a letter, or names a file or a DICOM folder in `folder`."""
    if len(text) >= _LONGEST_PATH:
        return False
    if Path(text).suffix[1:2].isalpha():
        return True
    if max(map(len, Path(text).parts), default=_LONGEST_NAME) >= _LONGEST_NAME:
        return False
    return (folder / text).is_file() or is_dicom_folder(folder / text)


def _beside(folder: Path, name: str) -> Path:
    """The file `name`, relative to `folder`. A name that was written on Windows may have backslashes."""
    if re.search(r"[\x00-\x1f\x85]", name):
        raise InputError(f"the name {name[:80]!r} holds a control character; write Windows paths without double quotes")
    path = folder / os.path.expanduser(name)  # noqa: PTH111, as Path's raises on a name such as ~scan.npz
    if os.path.exists(path) or "\\" not in name:  # noqa: PTH110, as Path's raises on a name that is too long
        return path
    if os.name != "nt" and re.match(r"[A-Za-z]:\\|\\\\", name):
        raise InputError(f"{name} is a place on a Windows machine; name the file relative to the study file")
    return folder / name.replace("\\", "/")
