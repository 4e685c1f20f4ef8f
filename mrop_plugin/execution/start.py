"""From a command's options to its workers."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from mrop_plugin import units
from mrop_plugin.blas import one_blas_thread
from mrop_plugin.errors import OptionError
from mrop_plugin.execution.cluster import connect
from mrop_plugin.execution.threads import usable_cores
from mrop_plugin.execution.workers import Workers
from mrop_plugin.limits import machine_memory
from mrop_plugin.options.shared import MachineOptions

_LEAST_MEMORY = 1e6


def local_workers(threads: int | None, memory: units.Measure) -> Workers:
    budget = units.parse(memory, units.BYTE_UNITS, "--memory")
    if budget < _LEAST_MEMORY:
        raise OptionError(f"--memory {memory} is under 1 MB: give a unit, as in 500MB.")
    threads = int(threads or usable_cores())
    return Workers(threads, min(budget, machine_memory() / 2), threads)


@contextmanager
def start_workers(machine: MachineOptions) -> Iterator[Workers]:
    home, address = local_workers(machine.threads, machine.memory), machine.scheduler
    started = nullcontext(home) if address is None else connect(address, home)
    with one_blas_thread(), started as workers:
        yield workers
