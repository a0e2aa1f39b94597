"""Saving several files as one transaction: all of them appear, or all stays as it was.

Files are written to a scratch folder beside their place. To commit, the earlier files move into the scratch folder, and
only then do the new ones move out, so the two are never mixed. A journal lets the next run undo a commit that was
killed.
"""

import errno
import json
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from filelock import FileLock

from .paths import relative_path

_PREFIX = ".pgdk-partial-"
_NEW = "files"
_EARLIER = "earlier"
_JOURNAL = "journal.json"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class _Save:
    """The files under `scratch`/files go to the folder that holds `scratch`. Names are relative to that folder."""

    scratch: Path
    replaces: list[str]


_Transaction = tuple[ExitStack, list[_Save]]
_transaction: ContextVar[_Transaction | None] = ContextVar("transaction", default=None)


@contextmanager
def staged(folder: str | PathLike[str], *, replaces: Collection[str] = ()) -> Iterator[Path]:
    """Give a scratch folder whose files move to `folder` once the block has ended without an error.

    `folder` is made if need be. Its files that `replaces` names, such as "replicates/replicate-000.nii.gz", are removed
    unless the block wrote them anew. Other files are left alone.
    """
    folder = Path(folder)
    if any(part.startswith(_PREFIX) for part in folder.parts):  # within a larger save, which does the rest
        stage = folder / _PREFIX
        stage.mkdir(parents=True)
        yield stage
        _move(_files_in(stage), stage, folder)
        shutil.rmtree(stage)
        return
    inner = Path() if folder.is_dir() else Path(folder.name)
    home = folder if folder.is_dir() else folder.parent
    undo_interrupted_saves(home)
    scratch = home.absolute() / f"{_PREFIX}{uuid.uuid4().hex[:12]}"
    stage = scratch / _NEW / inner
    with saved_together() as (cleanup, saves):
        try:
            cleanup.enter_context(_scratch_folder(scratch))
            stage.mkdir(parents=True)
            yield stage
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            name = max(_files_in(stage), key=lambda name: (stage / name).stat().st_mtime_ns, default="")
            raise OSError(error.errno, error.strerror, str(folder / name.replace(f"{_PREFIX}/", ""))) from None
        saves.append(_Save(scratch, [(inner / name).as_posix() for name in replaces]))


@contextmanager
def saved_together() -> Iterator[_Transaction]:
    """Commit all `staged` blocks of this block as one, at its end. They may save to different folders and disks."""
    if outer := _transaction.get():
        yield outer
        return
    saves: list[_Save] = []
    with ExitStack() as cleanup:
        cleanup.callback(_transaction.reset, _transaction.set((cleanup, saves)))
        yield cleanup, saves
        _commit(saves)


def undo_interrupted_saves(folder: Path) -> None:
    """Undo the unfinished saves of dead processes in `folder`, and remove their scratch folders."""
    for scratch in list(folder.glob(f"{_PREFIX}*")):
        # The lock fails if its save is running, is another user's, or lies on a file system without locks.
        with suppress(OSError):
            group = _group_of(scratch)
            left = list(filter(Path.is_dir, group))
            with ExitStack() as locks:
                for member in left:
                    locks.enter_context(_lock_of(member).acquire(blocking=False))
                _undo(group)
                for member in left:
                    shutil.rmtree(member, ignore_errors=True)
            for member in left:  # Windows keeps a folder while its lock is held
                member.rmdir()


@contextmanager
def _scratch_folder(scratch: Path) -> Iterator[None]:
    """Make and lock the folder. At the end it is removed, once what it began of a commit is undone."""
    lock = _lock_of(scratch)
    try:
        while not scratch.is_dir():  # until it is locked, another run may take it for abandoned
            scratch.mkdir(parents=True)
            with suppress(OSError):  # a file system without locks
                lock.acquire()
        yield
    finally:
        try:
            _undo(_group_of(scratch))
        finally:
            lock.release()
        shutil.rmtree(scratch, ignore_errors=True)


def _lock_of(scratch: Path) -> FileLock:
    return FileLock(scratch / "lock", fallback_to_soft=False)


def _commit(saves: list[_Save]) -> None:
    if not saves or (len(saves) == 1 and _committed_by_one_rename(saves[0])):
        return
    new = {save.scratch: _files_in(save.scratch / _NEW) for save in saves}
    # The commit is unfinished as long as the first journal exists, so that one is written last.
    for scratch in reversed(new):
        stamps = {name: _stamp(scratch / _NEW / name) for name in new[scratch]}
        group = [relative_path(member, scratch) for member in new]
        (scratch / _JOURNAL).write_text(json.dumps({"group": group, "new": stamps}), encoding="utf-8")
    for save in saves:
        home = save.scratch.parent
        earlier = [name for name in {*new[save.scratch], *save.replaces} if _is_file_or_link(home / name)]
        _move(reversed(_images_last(earlier)), home, save.scratch / _EARLIER)
    for scratch, names in new.items():
        _move(_images_last(names), scratch / _NEW, scratch.parent)
    for save in saves:
        _remove_empty_folders(save.scratch.parent, save.replaces)
    (saves[0].scratch / _JOURNAL).unlink()


def _committed_by_one_rename(save: _Save) -> bool:
    """A single file, or a whole new folder, needs no journal."""
    home = save.scratch.parent
    entries = list((save.scratch / _NEW).iterdir())
    if len(entries) != 1 or (home / entries[0].name).is_dir():
        return False
    if any(name != entries[0].name and _is_file_or_link(home / name) for name in save.replaces):
        return False
    entries[0].replace(home / entries[0].name)
    return True


def _undo(group: list[Path]) -> None:
    """Take back an unfinished commit. This may itself be interrupted and run again."""
    if _journal(group[0]) is None:
        return
    for scratch in group:
        home = scratch.parent
        stamps = (_journal(scratch) or {}).get("new", {})
        # A journal cannot have a file removed that lies elsewhere, or that has changed since.
        names = [name for name in stamps if ".." not in Path(name).parts and not Path(name).anchor]
        for name in reversed(_images_last(names)):
            if not (scratch / _NEW / name).exists() and _stamp(home / name) == stamps[name]:
                _move([name], home, scratch / _NEW)
        _remove_empty_folders(home, names)
    for scratch in group:
        earlier = _files_in(scratch / _EARLIER)
        if not any(_is_file_or_link(scratch.parent / name) for name in earlier):  # else the user has put others there
            _move(_images_last(earlier), scratch / _EARLIER, scratch.parent)
    (group[0] / _JOURNAL).unlink()


def _group_of(scratch: Path) -> list[Path]:
    """The scratch folders that are committed with this one, itself included."""
    group = [(scratch / member).resolve() for member in (_journal(scratch) or {}).get("group", ())]
    return [member for member in group if member.name.startswith(_PREFIX)] or [scratch]


def _journal(scratch: Path) -> dict[str, Any] | None:
    try:
        return json.loads((scratch / _JOURNAL).read_text("utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):  # one that is cut short was written before any move
        return None


def _images_last(names: Iterable[str]) -> list[str]:
    """An image is the last to arrive and the first to leave, so that it is never there without its sidecar."""
    return sorted(names, key=lambda name: (name.lower().endswith((".nii", ".nii.gz")), -name.count("/"), name))


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)


def _remove_empty_folders(home: Path, names: Iterable[str]) -> None:
    for folder in sorted({folder for name in names for folder in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):  # it holds other files
            (home / folder).rmdir()


def _files_in(folder: Path) -> list[str]:
    return [file.relative_to(folder).as_posix() for file in folder.rglob("*") if _is_file_or_link(file)]


def _is_file_or_link(path: Path) -> bool:
    return path.is_symlink() or path.is_file()


def _stamp(path: Path) -> list[int] | None:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else None
