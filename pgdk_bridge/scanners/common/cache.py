"""Sensitivity images, kept on disk for the next run."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from ...core.errors import InputError, warn
from ...core.files import read_npz, write_npz
from ...core.grid import Grid
from ...io.stored.identity import content_hash
from ...operators.providers import best_provider

CACHE_VARIABLE = "PGDK_CACHE"
_MOST_FILES = 50


def cached_sensitivity(model: Iterable[Any], grid: Grid, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The sensitivity image from the cache folder, or else from `compute`.

    `model` holds the numbers that tell this scanner and its corrections from any other, for `content_hash`.
    """
    path = _cache_path(model, grid)
    with suppress(ValueError, OSError, KeyError):  # a missing or damaged file is made anew
        return read_npz(path, newest_version=1)["sensitivity"].reshape(grid.shape)
    image = compute()
    try:
        write_npz(path, {"format_version": 1, "sensitivity": image}, overwrite=True, compress=False)
        oldest_first = sorted(path.parent.glob("sensitivity-*.npz"), key=lambda file: file.stat().st_mtime)
        for old in oldest_first[:-_MOST_FILES]:
            old.unlink(missing_ok=True)
    except (InputError, OSError) as error:
        warn(f"the sensitivity image is not kept for the next run ({error}); {CACHE_VARIABLE} names another folder")
    return image


def _cache_path(model: Iterable[Any], grid: Grid) -> Path:
    """The file is named after the content of all that goes into the image, so it is never stale."""
    # The description holds the provider's version, and versions differ at the image's faces.
    provider = best_provider().description
    inputs = chain(model, [grid.shape, grid.voxel_size, grid.origin, provider])
    folder = Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_path("pgdk-bridge", appauthor=False))
    return folder / f"sensitivity-{content_hash(inputs)[:32]}.npz"
