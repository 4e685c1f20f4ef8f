"""From a command's options to its workers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from mrop_plugin.core import units
from mrop_plugin.core.errors import OptionError
from mrop_plugin.runtime.blas import one_blas_thread
from mrop_plugin.runtime.cluster import connect
from mrop_plugin.runtime.memory import machine_memory
from mrop_plugin.runtime.threads import usable_cores
from mrop_plugin.runtime.workers import Workers

_LEAST_MEMORY = 1e6


def local_workers(threads: int | None, memory: units.Measure) -> Workers:
    budget = units.parse(memory, units.BYTE_UNITS, "--memory")
    if budget < _LEAST_MEMORY:
        raise OptionError(f"--memory {memory} is under 1 MB: give a unit, as in 500MB.")
    threads = int(threads or usable_cores())
    return Workers(threads, min(budget, machine_memory() / 2), threads)


@contextmanager
def start_workers(
    threads: int | None, memory: units.Measure, scheduler: str | None
) -> Iterator[Workers]:
    home = local_workers(threads, memory)
    started = nullcontext(home) if scheduler is None else connect(scheduler, home)
    with one_blas_thread(), started as workers:
        yield workers
