"""Progress of long work. The library only counts; whoever listens decides what to show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Advance: TypeAlias = Callable[[float], None]
Listener: TypeAlias = Callable[[str, float], Advance]

_listener: ContextVar[Listener | None] = ContextVar("progress_listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the tasks that start inside this block to `listener`, or to no one."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def start_task(label: str, total: float) -> Advance:
    """Announce `total` units of work. Call the result with the units done since the last call."""
    listener = _listener.get()
    return listener(label, total) if listener else lambda _done: None
