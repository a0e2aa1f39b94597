"""Batches on the workers of a Dask cluster. Importing this module needs the extra `dask`."""

import uuid
from collections.abc import Iterable
from contextlib import suppress
from pickle import PicklingError
from typing import Any

import numpy as np
from distributed import Client, WorkerPlugin, as_completed, get_worker

from ...core.errors import InputError
from ...core.threads import all_threads
from .workers import Finished, Item, Job, Workers, run_alone


class _Resident(WorkerPlugin):
    """The scheduler hands a plugin once to each worker, also to one that joins late or replaces a dead one."""

    def __init__(self, shared: Any) -> None:
        self.shared = shared


def _run_resident(name: str, job: Job[Item], item: Item) -> np.ndarray:
    resident: Any = get_worker().plugins[name]
    with all_threads():  # Dask's nanny starts a worker with OMP_NUM_THREADS=1
        return run_alone(job, resident.shared, item)


class DaskWorkers(Workers):
    def __init__(self, client: Client) -> None:
        self._client = client

    @property
    def count(self) -> int:
        self._client.wait_for_workers(1)  # a batch queue may not have started any yet
        return max(len(self._client.nthreads()), 1)

    def each(self, job: Job[Item], shared: Any, items: Iterable[Item]) -> Finished[Item]:
        client = self._client
        name = f"pgdk-bridge-{uuid.uuid4().hex}"
        try:
            client.register_plugin(_Resident(shared), name=name)
        except (TypeError, PicklingError) as error:
            raise InputError(
                f"the scan's projector cannot be sent to workers ({error}); run without a scheduler"
            ) from None
        running: dict[Any, Item] = {}
        try:
            for item in items:
                running[client.submit(_run_resident, name, job, item, pure=False)] = item
            for future in as_completed(list(running), loop=client.loop):
                yield running.pop(future), future.result()
                future.release()
        finally:
            with suppress(OSError):  # a worker that has just died cannot be told
                client.cancel(list(running))
                client.unregister_worker_plugin(name)
