"""How much memory this machine has, and the check that a job fits in it."""

from pathlib import Path

from mrop_plugin.core.errors import ResourceError
from mrop_plugin.core.units import format_bytes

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
