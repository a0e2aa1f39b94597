"""The number of threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import numba
from threadpoolctl import threadpool_limits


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
