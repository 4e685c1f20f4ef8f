"""Room on the disk for images that must be kept but are seldom read."""

import ctypes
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

from mrop_plugin import files

Record = TypeVar("Record", bound=Any)

# So much is kept in memory. A small job then needs no file.
_FREE_BYTES = 2**27

# Each file holds a descriptor open, so small arrays share one.
_FILE_BYTES = 2**28


class Shelf:
    """Its arrays are ordinary ones, mapped from files with no name in the folder of `beside`.

    They outlive the shelf, and a file goes with the last of its arrays. Without `beside`, all
    stay in memory; and with it, the first `free` bytes.
    """

    def __init__(self, beside: Path | None = None, free: float = _FREE_BYTES) -> None:
        self._beside, self._free = beside, free
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._open: tuple[IO[bytes], mmap.mmap] | None = None
        self._used, self._lock = 0, threading.Lock()

    def keep(self, array: np.ndarray) -> np.ndarray:
        """`array`, or a copy of it that takes no memory until it is read."""
        if self._beside is None or _is_mapped(array):
            return array
        if array.nbytes <= self._free:
            self._free -= array.nbytes
            weakref.finalize(array, _give_back, weakref.ref(self), array.nbytes)
            return array
        with self._lock, files.writing(self._beside):
            file, mapped = self._room(array.nbytes, self._beside)
            # Written and not assigned, so that a full disk is an error and not a crash.
            file.seek(start := self._used)
            file.write(np.ascontiguousarray(array).data)
            file.flush()
            self._used += -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        return np.frombuffer(mapped, array.dtype, array.size, start).reshape(array.shape)

    @property
    def in_use(self) -> bool:
        """Whether any of its arrays is on the disk."""
        return bool(self._maps)

    def keep_little(self) -> None:
        """From now on only small arrays stay in memory: none that is kept is read often."""
        self._free = min(self._free, _FREE_BYTES // 8)

    def keep_fields(self, record: Record, names: Iterable[str]) -> Record:
        """A dataclass with those of its arrays kept."""
        arrays = {name: getattr(record, name) for name in names}
        kept: dict[str, Any] = {k: self.keep(own) for k, own in arrays.items() if own is not None}
        return replace(record, **kept)

    def fetch(self, array: np.ndarray) -> np.ndarray:
        """A copy of `array` in memory."""
        copy = array.copy()
        self.release()
        return copy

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


def trim_heap() -> None:
    """Give back what threads have freed: glibc keeps it, and the next step may not reuse it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _is_mapped(array: np.ndarray) -> bool:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return isinstance(getattr(array.base, "obj", None), mmap.mmap)


def _give_back(owner: "weakref.ref[Shelf]", size: int) -> None:
    if shelf := owner():
        shelf._free += size
