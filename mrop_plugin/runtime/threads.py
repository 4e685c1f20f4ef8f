"""Threads for kernels that release the GIL.

numba's own `parallel=True` is avoided: its default layer aborts the process when two threads
enter it at once, as they do in a Dask worker.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map`, in order, running no further ahead than keeps `threads` busy."""
    if threads <= 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    pool, caller = ThreadPoolExecutor(threads), threading.get_ident()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield _first_result(pending)
        while pending:
            yield _first_result(pending)
    finally:
        # If an error leaves this suspended, the garbage collector may end it in any thread, even
        # one that holds a lock which joining needs. So only its caller waits, and for the jobs.
        pool.shutdown(wait=False, cancel_futures=True)
        if threading.get_ident() == caller:
            wait([job for job in pending if not job.cancelled()])


def _first_result(pending: deque[Future[R]]) -> R:
    wait([pending[0]])  # it stays pending if this is interrupted
    return pending.popleft().result()
