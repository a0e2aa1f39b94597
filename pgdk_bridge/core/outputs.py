"""Who may write where: one run at a time for each output, and no file replaced that is not an earlier result."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock, Timeout

from .errors import InputError
from .files import PathName, check_output
from .staging import undo_interrupted_saves

_LOCK_ENDING = ".pgdk-lock"
_LONGEST_LOCK_NAME = 200
_held: ContextVar[tuple[Path, ...]] = ContextVar("locked_outputs", default=())


class OutputInUseError(InputError):
    """Another run is writing to the same output."""


@contextmanager
def locked(output: PathName) -> Iterator[None]:
    """Keep every other run from writing to a file or folder until the block ends. Blocks may be nested.

    The output need not exist, and is not made. The operating system holds the lock, so it is freed when its process
    dies, however that happens. A save that such a process left unfinished is undone before the block starts.
    """
    place = Path(output).resolve()
    if place in _held.get():
        yield
        return
    with ExitStack() as stack:
        # A new folder can only be locked from beside it, and one in a read-only parent only from inside.
        if place.name:
            beside = place.with_name(f".{place.name[:_LONGEST_LOCK_NAME]}{_LOCK_ENDING}")
            stack.enter_context(_lock_file(beside, output))
        if place.is_dir():
            stack.enter_context(_lock_file(place / _LOCK_ENDING, output))
        stack.callback(_held.reset, _held.set((*_held.get(), place)))
        undo_interrupted_saves(place)
        undo_interrupted_saves(Path(output).parent)
        yield


def check_replaceable(
    files: Iterable[Path],
    *,
    overwrite: bool,
    inputs: Iterable[PathName | None] = (),
    written_before: Collection[str] | None = None,
) -> None:
    """Refuse to write files unless each is new, or is an earlier result that may be replaced.

    The command's `inputs` are never replaced, under any name or link. Nor is a file whose name is not among those
    `written_before`, as the command's record lists them. None is for a file that the user named, which needs no record.
    """
    files = list(files)
    inputs = list(inputs)
    for file in files:
        if is_among(file, inputs):
            raise InputError(f"{file}: is an input and would be replaced by a result; choose another output")
        if written_before is not None and file.name not in written_before and file.is_file():
            raise InputError(
                f"{file} exists, and is no earlier result of this command, so not even --overwrite replaces it; "
                "choose another output, or move the file"
            )
    for file in files:
        check_output(file, overwrite=overwrite)


def is_among(file: Path, others: Iterable[PathName | None]) -> bool:
    """Whether `file` exists and is one of `others`, perhaps through a link or in another spelling."""
    for other in others:
        with suppress(OSError, ValueError):
            if other is not None and file.samefile(other):
                return True
    return False


@contextmanager
def _lock_file(path: Path, output: PathName) -> Iterator[None]:
    """Lock `path`. Afterwards it is removed, with any folders that were made for it and are still empty."""
    new_folders = [folder for folder in path.parents if not folder.exists()]
    # Any user may take over the file. A soft lock is ruled out, since it can outlive a run killed on another host.
    lock = FileLock(path, mode=0o666, blocking=False, fallback_to_soft=False)
    with suppress(OSError):  # a read-only folder, or a file system without locks
        try:
            lock.acquire()
        except Timeout:
            message = f"{output}: another run is writing there; wait for it, or choose another output"
            raise OutputInUseError(message) from None
    try:
        yield
    finally:
        try:
            with suppress(OSError):
                path.unlink()  # before the release, or the next run's lock could be the one removed
        finally:
            lock.release()
        with suppress(OSError):
            for folder in new_folders:
                folder.rmdir()
