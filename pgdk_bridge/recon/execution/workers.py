"""Workers that reconstruct batches of frames, or whole replicates."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import numpy as np

Item = TypeVar("Item")
Job: TypeAlias = Callable[[Any, Item], np.ndarray]
Finished: TypeAlias = Iterator[tuple[Item, np.ndarray]]
# A job uses every core of its process, and Numba's threads cannot serve two callers at once.
_one_at_a_time = threading.Lock()


class Workers(ABC):
    """Other processes or threads. A run that has none does all its work itself."""

    @property
    @abstractmethod
    def count(self) -> int:
        """How many jobs run at a time."""

    @abstractmethod
    def each(self, job: Job[Item], shared: Any, items: Iterable[Item]) -> Finished[Item]:
        """Each item with `job(shared, item)`, as they finish."""


class ExecutorWorkers(Workers):
    """Any `concurrent.futures` executor. It has no memory between tasks, so `shared` travels with each item."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    @property
    def count(self) -> int:
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def each(self, job: Job[Item], shared: Any, items: Iterable[Item]) -> Finished[Item]:
        waiting = iter(items)
        running: dict[Future[np.ndarray], Item] = {}
        try:
            while True:
                for item in islice(waiting, self.count - len(running)):
                    running[self._executor.submit(run_alone, job, shared, item)] = item
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()


def run_alone(job: Job[Item], shared: Any, item: Item) -> np.ndarray:
    with _one_at_a_time:
        return job(shared, item)
