"""A rigid transform of an image onto the PET: numbers after a flag, our matrix, or a file of ITK, FSL or FreeSurfer."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import numbers
from ...core.errors import InputError
from ...core.files import about, existing_file
from ...core.grid import Grid
from ...core.rigid import rigid_matrix
from ..image import DynamicImage, read_volume
from .foreign_matrices import Lta, Space, from_fsl, is_lta_file, read_lta
from .itk_transform import is_itk_file, read_itk
from .table import Table, read_table

# As in from-petref_to-T1w and pet2anat.
_NAME_FROM_PET = re.compile(r"(?<![a-z])pet[a-z]*(2|[_-]to[_-])(?!pet)[a-z]", re.IGNORECASE)


def read_transform(given: Any, moved: DynamicImage | None = None, pet: DynamicImage | Grid | None = None) -> np.ndarray:
    """The matrix (4, 4) that takes a point of the image `moved` to its place in the `pet`, in the mm of their affines.

    `given` is what `rigid_matrix` takes, as an array or as text, or a file. FSL's and FreeSurfer's need the images.
    """
    if isinstance(given, str) and re.fullmatch(r"[-+0-9.eE,\s]+", given):
        given = given.replace(",", " ").split()
    if isinstance(given, str | Path):
        path = existing_file(given)
        with about(path):
            return rigid_matrix(_in_file(path, Space.of(moved) if moved else None, Space.of(pet) if pet else None))
    try:
        values = numbers("it", np.array(given, dtype=np.float64), dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"it must hold finite numbers, found {str(given)[:60]}") from None
    return rigid_matrix(values)


def _in_file(path: Path, moved: Space | None, pet: Space | None) -> np.ndarray:
    """Other programs' transforms are read as leading from the fixed image's points to the moving image's."""
    is_from_pet = bool(_NAME_FROM_PET.search(path.name))
    if is_itk_file(path):
        matrix = _only(list(read_itk(path)))
    elif is_lta_file(path):
        lta = _only(read_lta(path))
        matrix, is_from_pet = lta.matrix, _starts_from_pet(lta, moved, pet, by_name=is_from_pet)
    else:
        table = read_table(path)
        values = table.matrix(range(table.width), below_1000=True)
        if path.suffix.lower() != ".mat":
            return values
        pet = _named_pet(table) or pet
        if moved is None or pet is None:
            raise InputError(
                "FSL's matrix depends on the grids of both images; give the image as a NIfTI file, and name the PET "
                "image that FLIRT read in a line above the matrix, as in '# pet: pet.nii.gz'"
            )
        matrix = from_fsl(rigid_matrix(values), *((pet, moved) if is_from_pet else (moved, pet)))
    matrix = rigid_matrix(numbers("the matrix", matrix, dtype=np.float64))
    return (matrix if is_from_pet else np.linalg.inv(matrix))[:3]  # the last row is exact only if made anew


def _only(transforms: list[Any]) -> Any:
    if len(transforms) != 1:
        raise InputError(f"holds {len(transforms)} transforms, but one is needed; a series goes with --motion")
    return transforms[0]


def _named_pet(table: Table) -> Space | None:
    for note in table.notes:
        if named := re.fullmatch(r"pet\s*:\s*(.+)", note, re.IGNORECASE):
            values, affine = read_volume(table.path.parent / named[1])
            return Space(values.shape[:3], affine)
    return None


def _starts_from_pet(lta: Lta, moved: Space | None, pet: Space | None, *, by_name: bool) -> bool:
    """An LTA file states the grids of its two images, which show its direction unless they are alike."""

    def likeness(source: Space | None, target: Space | None) -> int:
        pairs = ((lta.source, source), (lta.target, target))
        return sum(stated.likeness(given) for stated, given in pairs if stated and given)

    onto_pet, from_pet = likeness(moved, pet), likeness(pet, moved)
    if lta.source and lta.target and not (onto_pet or from_pet):
        raise InputError(
            "its source and target lie on the grids of neither the PET nor the image that it is to move; "
            "give the image that was registered"
        )
    return by_name if onto_pet == from_pet else from_pet > onto_pet
