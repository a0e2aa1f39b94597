"""Finished stages and frames on disk, so that an interrupted run goes on where it stopped."""

import json
import re
import shutil
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...core.errors import InputError
from ...core.files import write_npz
from ...kernels.kernel import Kernel

_IDENTITY_FILE = "checkpoint.npz"
_INNER_FOLDER = "checkpoint-of-repeat"
_ROUNDS_FOLDER = re.compile(r"checkpoint-rounds-[0-9a-f]{32}")
# Every file holds the token of the run that wrote it under this key.
_RUN_KEY = "pgdk_run"
_HALF_WRITTEN = re.compile(r"\.pgdk-partial-\w+")
_UNREADABLE = (OSError, ValueError, EOFError, zipfile.BadZipFile)


class Checkpoint:
    """Keeps the work of one run in `folder`; without a folder it keeps nothing.

    A stage may have any name. Files are written whole or not at all. One that is damaged, or that another run wrote,
    is made again.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.is_resumed = False
        self._token = uuid.uuid4().hex

    def claim(self, identity: str, signature: np.ndarray) -> None:
        """Take over the files of an earlier run with the same identity, and drop those of any other."""
        if self.folder is None:
            return
        found = self._read_file(_IDENTITY_FILE)
        if found and "identity" not in found:
            raise InputError(f"{self.folder / _IDENTITY_FILE}: this is another program's file; choose another folder")
        # Projections on several threads or on a GPU do not repeat to the last bit, so the signature is not hashed.
        if (
            _RUN_KEY in found
            and found["identity"] == identity
            and np.shape(found.get("signature", 0)) == signature.shape
            and np.allclose(found["signature"], signature, rtol=1e-4, atol=0)
        ):
            self._token = str(found[_RUN_KEY])
            self.is_resumed = True
            return
        self._remove_files()
        self._write(_IDENTITY_FILE, {"identity": identity, "signature": signature})

    def clear(self) -> None:
        """Remove the checkpoint. Other files in its folder stay."""
        self._remove_files()
        if self.folder is not None:
            with suppress(OSError):  # it holds other files, or is a link
                self.folder.rmdir()

    def inner(self) -> "Checkpoint":
        """The checkpoint of a repetition within this run, such as a replicate. The next one to claim it empties it."""
        return Checkpoint(None if self.folder is None else self.folder / _INNER_FOLDER)

    @property
    def rounds_folder(self) -> Path | None:
        """Where a builder may keep its own unfinished work. It is named after this run, and goes with its files."""
        return None if self.folder is None else self.folder / f"checkpoint-rounds-{self._token}"

    def keep(self, stage: str, arrays: dict[str, Any]) -> None:
        """Keep the arrays of a finished stage."""
        self._write(f"checkpoint-{stage}.npz", arrays)

    def restore(self, stage: str) -> dict[str, np.ndarray]:
        """The arrays that this run kept under this name, or none."""
        found = self._read_file(f"checkpoint-{stage}.npz")
        return found if str(found.get(_RUN_KEY)) == self._token else {}

    def keep_frames(self, stage: str | None, frames: np.ndarray, images: np.ndarray) -> None:
        for column, frame in enumerate(frames if stage else ()):
            self.keep(f"{stage}-{frame}", {"image": images[..., column]})

    def restore_frame(self, stage: str | None, frame: int, images: np.ndarray) -> bool:
        """Fill in this frame of `images` if it was kept, and say whether it was."""
        found = self.restore(f"{stage}-{frame}") if stage else {}
        if found:
            images[..., frame] = found["image"]
        return bool(found)

    def kernel(self, build: Callable[[], Kernel]) -> Kernel:
        """The kernel that was kept, or else that of `build`, which is then kept."""
        if self.folder is None:
            return build()
        if found := self.restore("kernel"):
            n_voxels = len(found["indptr"]) - 1
            matrix = scipy.sparse.csr_array((found["data"], found["indices"], found["indptr"]), (n_voxels, n_voxels))
            return Kernel._adopt(matrix, found["image_shape"], settings=json.loads(str(found["settings"])))
        kernel = build()
        shutil.rmtree(str(self.rounds_folder), ignore_errors=True)
        matrix = kernel._matrix  # a copy may take gigabytes
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        settings = json.dumps(kernel.settings, default=lambda value: np.asarray(value).tolist())
        self.keep("kernel", arrays | {"image_shape": kernel.in_shape, "settings": settings})
        return kernel

    def _remove_files(self) -> None:
        if self.folder is None or not self.folder.is_dir():
            return
        (self.folder / _IDENTITY_FILE).unlink(missing_ok=True)
        self.inner().clear()
        for path in filter(_is_checkpoint_file, list(self.folder.iterdir())):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def _write(self, name: str, arrays: dict[str, Any]) -> None:
        if self.folder is not None:
            write_npz(self.folder / name, arrays | {_RUN_KEY: self._token}, overwrite=True, compress=False)

    def _read_file(self, name: str) -> dict[str, np.ndarray]:
        if self.folder is None:
            return {}
        try:
            with (self.folder / name).open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except _UNREADABLE:
            return {}


def _is_checkpoint_file(path: Path) -> bool:
    if _HALF_WRITTEN.fullmatch(path.name) or _ROUNDS_FOLDER.fullmatch(path.name):
        return True
    if not path.match("checkpoint-*.npz"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_RUN_KEY}.npy" in archive.namelist()
    except _UNREADABLE:
        return False
