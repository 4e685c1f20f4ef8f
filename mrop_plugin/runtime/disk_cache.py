"""Room on the disk for images that must be kept but are seldom read."""

import mmap
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from mrop_plugin.core import files

Record = TypeVar("Record", bound=Any)

# So much is kept in memory. A small job then needs no file.
_FREE_BYTES = 2**27

# Each file holds a descriptor open, so small arrays share one.
_FILE_BYTES = 2**28


class DiskCache:
    """Keeps arrays that are seldom read on the disk, to save memory.

    Its arrays are ordinary ones, mapped from files with no name in the folder of `beside`.

    They outlive the disk cache, and a file goes with the last of its arrays. Without `beside`, all
    stay in memory; and with it, the first `free` bytes.
    """

    def __init__(self, beside: Path | None = None, free: float = _FREE_BYTES) -> None:
        self._beside, self._free = beside, free
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._open: tuple[IO[bytes], mmap.mmap] | None = None
        self._used, self._lock = 0, threading.Lock()

    def keep(self, array: np.ndarray) -> np.ndarray:
        """`array`, or a copy of it that takes no memory until it is read."""
        if self._beside is None or not array.size or _is_mapped(array):
            return array
        if array.nbytes <= self._free:
            self._free -= array.nbytes
            weakref.finalize(array, _give_back, weakref.ref(self), array.nbytes)
            return array
        return self._written(array, self._beside)

    def _written(self, array: np.ndarray, beside: Path) -> np.ndarray:
        with self._lock, files.writing(beside):
            file, mapped = self._room(array.nbytes, beside)
            # Written and not assigned, so that a full disk is an error and not a crash.
            file.seek(start := self._used)
            for rows in np.array_split(array, 1 if array.flags.c_contiguous else 16):
                file.write(np.ascontiguousarray(rows).data)
            file.flush()
            self._used += -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        return np.frombuffer(mapped, array.dtype, array.size, start).reshape(array.shape)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A cluster's worker gets one that keeps all in memory, which Dask spills as it must."""
        return DiskCache, ()

    def keep_little(self) -> None:
        """From now on only small arrays stay in memory: none that is kept is read often."""
        self._free = min(self._free, _FREE_BYTES // 8)

    def keep_fields(self, record: Record, names: Iterable[str]) -> Record:
        """A dataclass with those of its arrays kept."""
        arrays = {name: getattr(record, name) for name in names}
        kept: dict[str, Any] = {
            k: self.keep(array) for k, array in arrays.items() if array is not None
        }
        return replace(record, **kept)

    def copy(self, array: np.ndarray, seldom_read: bool = False) -> np.ndarray:
        """One to change. It is in memory, unless it is large and `seldom_read`."""
        if seldom_read and self._beside is not None and array.nbytes > _FREE_BYTES:
            copy = self._written(array, self._beside)
        else:
            copy = array.copy()
        self.release()
        return copy

    def keep_large(self, array: np.ndarray) -> np.ndarray:
        """`keep`, for an array that is read too often to be worth it unless it is large."""
        return self.keep(array) if array.nbytes > _FREE_BYTES else array

    def in_turn(self, items: Iterable[Any]) -> Iterator[Any]:
        """`items`, with what has been read released after each."""
        for item in items:
            yield item
            del item
            self.release()

    def release(self) -> None:
        """Give back the memory that reading has taken."""
        if not self._maps:
            return
        with self._lock:
            maps = list(self._maps)
        for mapped in maps:
            mapped.madvise(mmap.MADV_DONTNEED)

    def close(self) -> None:
        opened, self._open = self._open, None
        if opened:
            # What could not be written has been reported already.
            with suppress(OSError):
                opened[0].close()

    def _room(self, size: int, beside: Path) -> tuple[IO[bytes], mmap.mmap]:
        if self._open is None or self._used + size > len(self._open[1]):
            self.close()
            file = tempfile.TemporaryFile(dir=beside.absolute().parent)  # noqa: SIM115
            file.truncate(length := max(size, _FILE_BYTES))
            self._open, self._used = (file, mmap.mmap(file.fileno(), length)), 0
            self._maps.add(self._open[1])
        return self._open


def _is_mapped(array: np.ndarray) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return isinstance(getattr(array.base, "obj", None), mmap.mmap)


def _give_back(owner: "weakref.ref[DiskCache]", size: int) -> None:
    if disk_cache := owner():
        disk_cache._free += size
