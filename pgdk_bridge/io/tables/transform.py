"""A rigid transform, as numbers after a flag or as a matrix in a file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.checks import numbers
from ...core.errors import InputError
from ...core.rigid import rigid_matrix
from .table import read_table


def read_transform(given: Any) -> np.ndarray:
    """The matrix of shape (4, 4), in mm, from what `rigid_matrix` takes: as an array, as text or as a table's file."""
    if isinstance(given, str) and re.fullmatch(r"[-+0-9.eE,\s]+", given):
        given = given.replace(",", " ").split()
    if isinstance(given, str | Path):
        table = read_table(given)
        given = table.matrix(range(table.width))
    try:
        values = numbers("it", np.array(given, dtype=np.float64), dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"it must hold finite numbers, found {str(given)[:60]}") from None
    return rigid_matrix(values)
