"""Turning a scheduler's address, or an executor, into workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core.errors import InputError
from .workers import ExecutorWorkers, Workers

_CONNECT_S = 15


@contextmanager
def workers_for(scheduler: str | None, executor: Any) -> Iterator[Workers | None]:
    if scheduler is not None and executor is not None:
        raise InputError("give either a scheduler's address or an executor, not both")
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield _from_executor(client)
    elif executor is not None:
        yield _from_executor(executor)
    else:
        yield None


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler needs Dask: pip install distributed (the extra `dask`)") from None
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r} (as in tcp://host:8786): {error}") from None


def _from_executor(executor: Any) -> Workers:
    client = getattr(executor, "_client", executor)  # Dask's own executor wraps a client
    if hasattr(client, "register_plugin"):
        from .cluster import DaskWorkers

        return DaskWorkers(client)
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask Client or a concurrent.futures one, found {type(executor).__name__}")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "OpenMP does not survive a fork; make the executor with mp_context=multiprocessing.get_context('spawn')"
        )
    return ExecutorWorkers(executor)
