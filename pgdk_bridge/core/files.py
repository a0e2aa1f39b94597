"""Writing that never leaves half a file, and reading that names the file at fault."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from math import prod
from os import W_OK, PathLike, access
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import psutil

from .errors import InputError
from .staging import staged as staged

PathName: TypeAlias = str | PathLike[str]
_LONGEST_NPY_HEADER = 16_384
_LARGEST_VERSION_BYTES = 1000
_DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


class StoredArray(NamedTuple):
    """What the header of an array in an .npz file says."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put `subject`, usually a file name, in front of any InputError of this block."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{subject}: "):
            raise
        raise InputError(f"{subject}: {error}") from None


def existing_file(path: PathName) -> Path:
    """`path` as a Path. An InputError names it unless it is a file."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder, not a file")
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return path


def check_output(path: PathName, *, overwrite: bool) -> None:
    """Refuse a file that cannot be written, or that exists and may not be replaced."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give a file name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --overwrite (overwrite=True)")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir():
        raise InputError(f"{path}: cannot be written, because {parent} is a file, not a folder")
    if not access(parent, W_OK):
        raise InputError(f"{path}: no permission to write in {parent}")


def write_npz(path: PathName, arrays: dict[str, Any], *, overwrite: bool, compress: bool) -> None:
    """Write an .npz file under exactly this name. It appears only once it is complete."""
    path = Path(path)
    check_output(path, overwrite=overwrite)
    save = np.savez_compressed if compress else np.savez
    with staged(path.parent) as stage, (stage / path.name).open("wb") as file:
        save(file, **arrays)


def read_npz(
    path: PathName, *, newest_version: int, check: Callable[[Mapping[str, StoredArray]], None] | None = None
) -> dict[str, np.ndarray]:
    """Every array of an .npz file but `format_version`, which is 1 if missing. Nothing is ever unpickled.

    `check` sees the shape and type of every array before any is decompressed, and may raise an InputError.
    """
    path = existing_file(path)
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path}: not an .npz file, or cut short")
    with about(path):
        try:
            with zipfile.ZipFile(path) as archive:
                stored = {name.removesuffix(".npy"): _read_header(archive, name) for name in archive.namelist()}
                if version := stored.pop("format_version", None):
                    if version.nbytes > _LARGEST_VERSION_BYTES:
                        raise InputError(f"format_version must be one number, found shape {version.shape}")
                    check_version(_read_array(archive, "format_version").squeeze().tolist(), newest_version)
                if check is not None:
                    check(stored)
                _check_fits_memory(stored)
                return {key: _read_array(archive, key) for key in stored}
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"damaged, or holds Python objects instead of plain arrays ({error})") from None


def _read_header(archive: zipfile.ZipFile, name: str) -> StoredArray:
    if not name.endswith(".npy"):
        raise InputError(f"{name[:80]!r} in it is not an array")
    with archive.open(name) as member:
        start = BytesIO(member.read(_LONGEST_NPY_HEADER))
    is_first_format = np.lib.format.read_magic(start) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_format else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(start)
    if dtype.hasobject or min(shape, default=0) < 0:
        raise ValueError(f"{name} has the type {dtype} and the shape {shape}")
    return StoredArray(shape, dtype)


def _read_array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_fits_memory(stored: Mapping[str, StoredArray]) -> None:
    needed = sum(array.nbytes for array in stored.values())
    memory = psutil.virtual_memory().total
    if needed > memory:
        raise InputError(f"its arrays take {needed / 1e9:.3g} GB, but this machine has {memory / 1e9:.3g} GB")


def check_version(version: Any, newest: int) -> None:
    """Refuse a file's `format_version` unless it is a whole number from 1 to `newest`."""
    if version not in range(1, newest + 1):
        raise InputError(f"format_version is {version!r}, but this release reads up to {newest}; upgrade pgdk-bridge")
