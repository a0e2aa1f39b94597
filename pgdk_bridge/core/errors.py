"""The error and the warnings that users see."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .paths import without_folders

_open_records: ContextVar[tuple[list[str], ...]] = ContextVar("noted_warnings", default=())
_is_muted: ContextVar[bool] = ContextVar("muted_warnings", default=False)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause, and what to give instead."""


class InputWarning(UserWarning):
    """Input that can be used, but may not give what was meant."""


class FallbackWarning(UserWarning):
    """The portable projector runs in place of parallelproj, or the CPU in place of a GPU. `pgdk doctor` says why."""


def warn(message: str) -> None:
    """Issue an InputWarning, and note it once in every open `noting_warnings` block.

    Notes end up in outputs, so they name files without their folders.
    """
    if _is_muted.get():
        return
    note = without_folders(message)
    for noted in _open_records.get():
        if note not in noted:
            noted.append(note)
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect this block's warnings for the record of a run, in order and without repeats. They are still shown."""
    noted: list[str] = []
    token = _open_records.set((*_open_records.get(), noted))
    try:
        yield noted
    finally:
        _open_records.reset(token)


@contextmanager
def muted_warnings() -> Iterator[None]:
    """Neither show nor note the warnings of this block, which repeats work whose warnings were given already."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
