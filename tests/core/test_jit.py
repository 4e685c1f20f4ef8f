import fcntl
import os

import pytest
from numba.core.caching import IndexDataCacheFile

from mrop_plugin.core.jit import njit


def test_no_other_process_may_save_while_a_kernel_is_saved(monkeypatch):
    saved = []

    def save(file, *_):
        descriptor = os.open(file._cache_path, os.O_RDONLY)
        with pytest.raises(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(descriptor)
        saved.append(file)

    monkeypatch.setattr(IndexDataCacheFile, "save", save)
    assert njit(cache=True)(lambda x: x + 1)(1) == 2
    assert len(saved) == 1
