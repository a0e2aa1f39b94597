"""Batches on the workers of a Dask cluster. Importing this module needs the extra `dask`."""

import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pickle import PicklingError
from typing import Any

import numpy as np
from distributed import Client, KilledWorker, WorkerPlugin, as_completed, get_worker

from ...core.errors import InputError
from ...core.threads import all_threads
from .workers import Finished, Item, Job, Workers, run_alone

_MOST_SENDINGS = 5
_PAUSE_S = 0.5  # for the scheduler to notice a death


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
        running: dict[Any, Item] = {}
        try:
            self._send(_Resident(shared), name)
            for item in items:
                running[client.submit(_run_resident, name, job, item, pure=False)] = item
            for future in as_completed(list(running), loop=client.loop):
                yield running.pop(future), future.result()
                future.release()
        except KilledWorker:
            raise OSError(
                "one worker after another died on the same frames, most likely for lack of memory; "
                "give the same command with a smaller --memory, and it goes on from the finished frames"
            ) from None
        finally:
            # A worker that has just died cannot be told, and after a failed sending some have nothing to remove.
            with suppress(OSError, KeyError, ValueError):
                client.cancel(list(running))
                client.unregister_worker_plugin(name)

    def _send(self, resident: _Resident, name: str) -> None:
        """Dask gives up a broadcast when one worker dies in it, so it is repeated for those that are left."""
        for sendings_left in reversed(range(_MOST_SENDINGS)):
            try:
                self._client.register_plugin(resident, name=name)
                return
            except (TypeError, PicklingError) as error:
                raise InputError(
                    f"the scan's projector cannot be sent to workers ({error}); run without a scheduler"
                ) from None
            except OSError as error:
                if not sendings_left:
                    raise OSError(
                        f"the scan could not be sent to the workers in {_MOST_SENDINGS} tries ({error}); "
                        "check that the scheduler runs, and that the workers have the memory for it"
                    ) from None
                time.sleep(_PAUSE_S)
