"""Keeping glibc from holding memory that threads have freed. Elsewhere these do nothing."""

import ctypes

from mrop_plugin.runtime.threads import usable_cores

_M_ARENA_MAX = -8  # from malloc.h
_THREADS_A_HEAP = 8


def share_heaps() -> None:
    """Let threads use what others have freed. It changes the whole process, so only `mrop` does."""
    if option := getattr(ctypes.CDLL(None), "mallopt", None):
        option(_M_ARENA_MAX, -(-usable_cores() // _THREADS_A_HEAP))


def trim_heap() -> None:
    """Give back what has been freed, since the next step may not reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
