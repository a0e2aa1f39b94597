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

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_this_thread = threading.local()


def side_by_side(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """`map` on a pool of threads, for C calls that release the interpreter. Inside the pool it is a plain `map`."""
    return map(function, items) if in_pool() else _pool(numba.get_num_threads(), os.getpid()).map(function, items)


def in_pool() -> bool:
    return getattr(_this_thread, "in_pool", False)


@cache
def _pool(size: int, _process: int) -> ThreadPoolExecutor:
    """One per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(size, "pgdk", setattr, (_this_thread, "in_pool", True))


@contextmanager
def limited_threads(threads: int | None) -> Iterator[None]:
    """Run Numba, OpenMP and BLAS on at most `threads` threads. None leaves them alone."""
    if threads is None:
        yield
        return
    threads, before = min(threads, numba.config.NUMBA_NUM_THREADS), numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        numba.set_num_threads(before)
