"""Events on disk, so that memory does not grow with their number."""

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from shutil import disk_usage, rmtree
from typing import Any

import numpy as np

from ...core.errors import InputError


class Scratch:
    """A temporary folder that goes when this object does."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="pgdk-events-"))
        weakref.finalize(self, rmtree, self.folder, ignore_errors=True)

    def check_room(self, n_bytes: int) -> None:
        """Refuse what does not fit. Writing to a mapped file on a full disk would end the process without a word."""
        free = disk_usage(self.folder).free
        if n_bytes > free:
            raise InputError(
                f"this scan needs {n_bytes / 1e9:.2g} GB more in the temporary folder {self.folder.parent}, which has "
                f"{free / 1e9:.2g} GB free; name another folder in TMPDIR"
            )


class EventStore(Scratch):
    """For each frame, columns of these `dtypes` with one row per event or bin. Rows are appended in pieces."""

    def __init__(self, *dtypes: Any) -> None:
        super().__init__()
        self._dtypes = [np.dtype(dtype) for dtype in dtypes]
        self._lengths: dict[int, list[int]] = defaultdict(list)

    def n_rows(self, frame: int) -> int:
        return sum(self._lengths[frame])

    def append(self, frame: int, *columns: np.ndarray) -> None:
        """Add a piece, unless it is empty."""
        if n_rows := len(columns[0]):
            self.check_room(n_rows * sum(dtype.itemsize for dtype in self._dtypes))
            for path, dtype, column in zip(self._paths(frame), self._dtypes, columns, strict=True):
                with path.open("ab") as file:
                    column.astype(dtype, copy=False).tofile(file)
            self._lengths[frame].append(n_rows)

    def read(self, frame: int, first: int = 0, n_rows: int = -1) -> list[np.ndarray]:
        """The columns of a frame: all rows, or at most `n_rows` from `first` on."""
        if not self._lengths[frame]:
            return [np.empty(0, dtype) for dtype in self._dtypes]
        files = zip(self._paths(frame), self._dtypes, strict=True)
        return [np.fromfile(path, dtype, n_rows, offset=first * dtype.itemsize) for path, dtype in files]

    def pieces(self, frame: int) -> Iterator[list[np.ndarray]]:
        """The columns of a frame, in the pieces in which they were appended."""
        first = 0
        for n_rows in self._lengths[frame]:
            yield self.read(frame, first, n_rows)
            first += n_rows

    def discard(self, frame: int) -> None:
        """Free the disk space of a frame."""
        for path in self._paths(frame):
            path.unlink(missing_ok=True)

    def _paths(self, frame: int) -> list[Path]:
        return [self.folder / f"{frame}-{column}" for column in range(len(self._dtypes))]
