"""numba's compiler, with a place for its cache that can be written. Take `njit` from here."""

import atexit
import fcntl
import os
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba

_Kernel = TypeVar("_Kernel")


def njit(**options: Any) -> Callable[[_Kernel], _Kernel]:
    """As `numba.njit`, but a cache that cannot be saved, as on a full disk, does not end a run."""

    def decorate(function: Any) -> Any:
        kernel = numba.njit(**options)(function)
        if cache := getattr(kernel, "_cache", None):
            # numba has no public switch. It loads and saves within this.
            cache._guard_against_spurious_io_errors = lambda: suppress(OSError)
            cache._cache_file.save = partial(_save_alone, cache._cache_file.save, cache.cache_path)
        return kernel

    return decorate


def _save_alone(save: Callable[..., None], folder: str, *arguments: Any) -> None:
    """Two processes that saved one kernel at once could each give its file to other types."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some shared file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        save(*arguments)
    finally:
        os.close(descriptor)


def _private_folder() -> Path:
    """A temporary folder that no other user can write, since numba runs what it finds there."""
    folder = Path(tempfile.gettempdir(), f"mrop-numba-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="mrop-numba-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _provide_cache() -> None:
    """numba tries NUMBA_CACHE_DIR, the package's own folder and the user's cache, then raises."""
    try:
        njit(cache=True)(_provide_cache)
    except RuntimeError:
        # numba reads the environment again before it compiles, and child processes inherit it.
        os.environ["NUMBA_CACHE_DIR"] = str(_private_folder())
        numba.config.reload_config()


_provide_cache()
