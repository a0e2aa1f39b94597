"""The JSON sidecars that apply to a file, by BIDS's inheritance principle."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.files import PathName
from ..text import read_json

_ENTITY = re.compile(r"[A-Za-z]+-[A-Za-z0-9+]+")
_DEEPEST = 3  # a dataset's root lies no further above a file's folder than in sub-01/ses-1/pet


def sidecar_path(path: PathName) -> Path:
    """The JSON file that belongs to a file: pet.json for pet.nii.gz."""
    path = Path(path)
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.with_suffix(".json")


def read_sidecar(path: PathName) -> dict[str, Any]:
    """All that the sidecars of an image or a blood table say about it; empty if it has none."""
    facts: dict[str, Any] = {}
    for sidecar in sidecar_paths(path):
        facts |= read_json(sidecar)
    return facts


def sidecar_paths(path: PathName) -> list[Path]:
    """The sidecars that apply to a file, from the most general to its own. A later one's keys win.

    For a name such as sub-01_trc-FDG_pet.nii.gz, a sidecar applies if it has the same suffix (pet) and no entity
    (trc-FDG) that the name lacks. It lies in the file's folder, or in one above it up to the dataset's root.
    """
    own = sidecar_path(path)
    entities, suffix = _parts(own)
    found = []
    if entities and all(map(_ENTITY.fullmatch, entities)):
        for folder in _folders_from_root(own.parent):
            found += _applying_in(folder, own, entities, suffix)
    if own.is_file():
        found.append(own)
    return found


def _parts(sidecar: Path) -> tuple[set[str], str]:
    *entities, suffix = sidecar.stem.split("_")
    return set(entities), suffix


def _folders_from_root(folder: Path) -> list[Path]:
    """The folders from the dataset's root down to `folder`. Outside a dataset there is only `folder`."""
    nearest = folder.resolve()  # not the file, which in DataLad is a link that leads out of its folder
    upwards = [nearest, *nearest.parents][: _DEEPEST + 1]
    for depth, each in enumerate(upwards):
        if (each / "dataset_description.json").is_file():
            return upwards[depth::-1]
    return [nearest]


def _applying_in(folder: Path, own: Path, entities: set[str], suffix: str) -> list[Path]:
    applying = []
    for candidate in sorted(folder.glob("*.json")):
        its_entities, its_suffix = _parts(candidate)
        is_own = candidate == own.parent.resolve() / own.name
        if its_suffix == suffix and its_entities <= entities and not is_own and not _has_own_image(candidate):
            applying.append(candidate)
    applying.sort(key=lambda candidate: len(_parts(candidate)[0]))
    for general, special in pairwise(applying):
        if not _parts(general)[0] < _parts(special)[0]:
            _check_agreement(general, special)
    return applying


def _has_own_image(sidecar: Path) -> bool:
    """sub-01_pet.json beside sub-01_pet.nii.gz describes that scan, whose times must not pass to another."""
    return any(sidecar.with_suffix(suffix).is_file() for suffix in (".nii", ".nii.gz"))


def _check_agreement(first: Path, second: Path) -> None:
    facts = read_json(first)
    for key, value in read_json(second).items():
        if facts.get(key, value) != value:
            raise InputError(f"{first} and {second.name} both apply, and differ in {key}; keep it in one of them")
