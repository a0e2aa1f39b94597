"""The error and the warnings that users see."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("noted_warnings", default=())


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and what would do."""


class InputWarning(UserWarning):
    """Input that can be used, but may not give what was meant."""


class FallbackWarning(UserWarning):
    """The portable projector runs in place of parallelproj."""


def warn(message: str) -> None:
    for noted in _lists.get():
        if message not in noted:
            noted.append(message)
    warnings.warn(message, InputWarning, stacklevel=3)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Keep the warnings of this block for the record of a run. They are still shown."""
    noted: list[str] = []
    token = _lists.set((*_lists.get(), noted))
    try:
        yield noted
    finally:
        _lists.reset(token)
