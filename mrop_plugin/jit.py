"""numba's compiler, with a place for its cache that can be written. Take `njit` from here."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from numba import config, njit

__all__ = ["njit"]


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
        config.reload_config()


_provide_cache()
