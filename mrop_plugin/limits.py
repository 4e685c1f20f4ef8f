"""The largest jobs that are accepted, and the check that one fits this machine."""

from pathlib import Path

from mrop_plugin.errors import ResourceError
from mrop_plugin.units import format_bytes

MIN_SIZE = 16
MAX_SIZE = 65_536
MAX_MEASUREMENTS = 2**33
MAX_ANTENNAS = 4096
MAX_BANDS = 4096
MAX_TERMS = 8
MAX_WEIGHT_GRID = 8
# Samples are numbered within a block by 32-bit integers.
MAX_BLOCK_SAMPLES = 2**31 - 1
# A block has a table of its baselines by its times, which may be so large however few its rows.
MAX_BLOCK_TABLE = 2**26

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Bytes of memory that this process may have: the machine's, or a container's if less."""
    import resource

    import psutil

    limits = [psutil.virtual_memory().total, resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in map(Path, _CGROUP_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse `job` if its estimate of `needed` bytes cannot be met."""
    if needed > (available := machine_memory()):
        raise ResourceError(
            f"{job} needs about {format_bytes(needed)} of memory, and this machine has "
            f"{format_bytes(available)}: {remedy}."
        )
