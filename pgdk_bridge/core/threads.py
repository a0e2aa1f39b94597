"""Threads: how many, and a pool of them."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numba
from threadpoolctl import threadpool_limits

from .forks import check_not_forked

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_this_thread = threading.local()


def side_by_side(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """`map` on a pool of threads, for thread-safe C calls that release the GIL. Inside the pool it is a plain `map`."""
    if in_pool():
        return map(function, items)  # waiting for the pool from inside it could wait forever
    pool = _pool(numba.get_num_threads(), os.getpid())
    return pool.map(function, items)


def in_pool() -> bool:
    """Whether the calling thread is one of those of `side_by_side`."""
    return getattr(_this_thread, "in_pool", False)


@cache
def _pool(size: int, _process: int) -> ThreadPoolExecutor:
    """One per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(size, "pgdk", initializer=lambda: setattr(_this_thread, "in_pool", True))


@contextmanager
def limited_threads(threads: int | None) -> Iterator[None]:
    """Run Numba, OpenMP and BLAS on at most `threads` threads. None leaves them alone."""
    check_not_forked()
    if threads is None:
        yield
        return
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)
    before = numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        numba.set_num_threads(before)


@contextmanager
def all_threads() -> Iterator[None]:
    """Give OpenMP as many threads as Numba has in this thread, whatever OMP_NUM_THREADS says."""
    with threadpool_limits(numba.get_num_threads(), user_api="openmp"):
        yield
