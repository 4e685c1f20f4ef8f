"""The container: a ZIP of .npy arrays and a meta.json that lists them with their checksums."""

import errno
import hashlib
import io
import json
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import ArchiveError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.core.stokes import PLANES

FORMAT = "mrop"
FORMAT_VERSION = 3

_META = "meta.json"
_FOLDERS = "", *PLANES[1:]
_LARGEST_META = 2**30
_NPY_PREAMBLE, _LARGEST_NPY_HEADER = 10, 4096
_DTYPES = ("|u1", "<i4", "<i8", "<f4", "<f8", "<c8")
# Deflate cannot shrink by more, so a file's size bounds what it can make a reader allocate.
_BEST_DEFLATE_RATIO = 1032
_LOCAL_HEADER = struct.Struct("<4s22xHH")


@dataclass(frozen=True)
class Entry:
    """Where an array lies in a file. It holds nothing open, so any thread or worker may read it."""

    path: Path
    name: str
    offset: int
    stored_bytes: int
    deflated: bool
    dtype: str
    shape: tuple[int, ...]
    sha256: str

    @property
    def array_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def read(self) -> np.ndarray:
        with _reading(self.path):
            content = bytearray(self._content())
            start = len(content) - self.array_bytes
            # NumPy would parse the header with `ast`, which in Python 3.11 is not thread-safe.
            stated = f"{{'descr': '{self.dtype}', 'fortran_order': False, 'shape': {self.shape}, }}"
            if start < 0 or content[_NPY_PREAMBLE:start].rstrip() != stated.encode():
                raise ValueError(f"{self.name} does not have the size that {_META} gives")
            return np.frombuffer(content, self.dtype, offset=start).reshape(self.shape)

    def verify(self) -> bytes:
        """Returns its .npy file."""
        with _reading(self.path):
            return self._content()

    def _content(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            magic, name_length, extra_length = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            file.seek(name_length + extra_length, io.SEEK_CUR)
            content = file.read(self.stored_bytes)
        if self.deflated:
            limit = self.array_bytes + _LARGEST_NPY_HEADER
            content = zlib.decompressobj(wbits=-15).decompress(content, limit)
        if magic != b"PK\3\4" or hashlib.sha256(content).hexdigest() != self.sha256:
            raise ValueError(f"{self.name} fails its checksum")
        return content


class Writer:
    """Writes a container. Each entry can be read back as soon as it has been added."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry] = {}
        self._file = path.open("wb")
        self._zip, self._folder = zipfile.ZipFile(self._file, "w"), ""
        self._pointing = ""

    def __enter__(self) -> "Writer":
        return self

    def __exit__(self, *_: object) -> None:
        # After a failure, a second one from the same full disk must not hide the first.
        for opened in (self._zip, self._file):
            with suppress(OSError, ValueError):
                opened.close()

    def within(self, folder: str) -> "Writer":
        """For entries in that Stokes plane's `folder`, or at the top if it is empty."""
        other = copy(self)
        other._folder = folder
        return other

    def add_pointing(self, number: int, entries: Mapping[str, Entry]) -> None:
        """Copy all the `entries` of another archive, as that pointing of a mosaic."""
        pointing = copy(self)
        pointing._pointing = f"pointing{number}/"
        for name, entry in entries.items():
            folder, _, rest = name.partition("/")
            folder, rest = (folder, rest) if folder in _FOLDERS else ("", name)
            pointing.within(folder).copy(rest, entry)

    def add(self, name: str, array: np.ndarray, deflate: bool = False) -> Entry:
        """An array that another folder has under the same name is stored only once."""
        buffer = io.BytesIO()
        np.lib.format.write_array(buffer, np.ascontiguousarray(array), version=(1, 0))
        described = array.dtype.str, array.shape, hashlib.sha256(buffer.getbuffer()).hexdigest()
        return self._add(name, buffer.getvalue, deflate, *described)

    def copy(self, name: str, entry: Entry) -> Entry:
        """Add an `entry` of any container, which is verified on the way."""
        return self._add(name, entry.verify, entry.deflated, entry.dtype, entry.shape, entry.sha256)

    def _add(
        self, name: str, content: Callable[[], bytes], deflate: bool, *described: Any
    ) -> Entry:
        path, *namesakes = (self._pointing + _in(each, name) for each in (self._folder, *_FOLDERS))
        alike = (e for e in map(self.entries.get, namesakes) if e and e.sha256 == described[-1])
        if not (entry := next(alike, None)):
            entry = _entry(self.path, self._write(f"{path}.npy", content(), deflate), *described)
        self.entries[path] = entry
        return entry

    def finish(self, meta: dict[str, Any]) -> None:
        text = json.dumps(self.sealed(meta), allow_nan=False, separators=(",", ":"))
        self._write(_META, text.encode(), deflate=True)
        self._zip.close()
        self._file.close()

    def sealed(self, meta: dict[str, Any]) -> dict[str, Any]:
        """`meta` with the format's name and version, the list of entries, and its own checksum."""
        listed = {
            name: {"dtype": entry.dtype, "shape": entry.shape, "sha256": entry.sha256}
            | ({} if entry.name == f"{name}.npy" else {"same_as": entry.name.removesuffix(".npy")})
            for name, entry in self.entries.items()
        }
        whole = {"format": FORMAT, "format_version": FORMAT_VERSION, **meta, "entries": listed}
        return {**whole, "checksum": checksum(whole)}

    def _write(self, name: str, content: bytes, deflate: bool) -> zipfile.ZipInfo:
        # With ZipInfo's fixed date, the same data and options give the same bytes.
        info = zipfile.ZipInfo(name)
        info.external_attr = 0o644 << 16
        kind = zipfile.ZIP_DEFLATED if deflate else zipfile.ZIP_STORED
        self._zip.writestr(info, content, kind, compresslevel=9 if name == _META else None)
        self._file.flush()
        return info


def checksum(meta: dict[str, Any]) -> str:
    covered = {key: value for key, value in meta.items() if key != "checksum"}
    text = json.dumps(covered, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def open_container(path: Path) -> tuple[dict[str, Any], dict[str, Entry]]:
    """The metadata, checked, and the entries, whose sizes have been checked but not their bytes."""
    if not path.is_file():
        problem = "is a folder, not an archive" if path.is_dir() else "does not exist"
        raise ArchiveError(f"{path} {problem}: give a file made by mrop compress.")
    with _reading(path):
        # Given a path, `is_zipfile` would take a failure to open it for an answer.
        with path.open("rb") as file:
            start, whole = file.read(4), zipfile.is_zipfile(file)
        if not b"PK\3\4".startswith(start):
            raise _not_an_archive(path)
        if not whole:
            raise ArchiveError(
                f"{path} is cut short (truncated) or damaged: its table of contents is missing. "
                "Copy it again, or make it again from the data."
            )
        with zipfile.ZipFile(path) as container:
            meta = _read_meta(path, container)
            entries = {
                n: _listed(path, container, n, **described)
                for n, described in meta["entries"].items()
            }
            if len(container.infolist()) != len({entry.name for entry in entries.values()}) + 1:
                raise ValueError(f"it holds entries that {_META} does not list")
    return meta, entries


class Damaged(ArchiveError):
    """The bytes of the file at `path` are not those that were written, as `cause` shows."""

    path: Path
    cause: str


def damaged(path: Path, cause: object, remedy: str = "") -> Damaged:
    error = Damaged(
        f"{path} is damaged or has been altered ({cause}): copy it again, or make it again from "
        f"the data.{remedy}"
    )
    error.path, error.cause = path, str(cause)
    return error


def _read_meta(path: Path, container: zipfile.ZipFile) -> dict[str, Any]:
    if _META not in container.namelist():
        raise ArchiveError(
            f"{path} is not an MROP archive, or a damaged one: it has no {_META}. "
            "Give a file made by mrop compress."
        )
    _check_storage(path, container.getinfo(_META), _LARGEST_META)
    meta = json.loads(container.read(_META))
    if not isinstance(meta, dict) or meta.get("format") != FORMAT:
        raise _not_an_archive(path)
    version = meta["format_version"]
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ArchiveError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads: upgrade mrop-plugin."
        )
    if version not in range(1, FORMAT_VERSION + 1) or meta["checksum"] != checksum(meta):
        raise ValueError(f"{_META} fails its checksum")
    return meta


def split_pointing(name: str) -> tuple[str, str]:
    """The folder of an entry's pointing, such as 'pointing3/', if it has one; and the rest."""
    folder, slash, rest = name.partition("/")
    return (folder + slash, rest) if folder.startswith("pointing") else ("", name)


def _in(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def _listed(
    path: Path, container: zipfile.ZipFile, name: str, same_as: str = "", **described: Any
) -> Entry:
    # Else a small file could list one large array any number of times.
    pointing, within = split_pointing(name)
    alike = (pointing + _in(folder, within.partition("/")[2]) for folder in _FOLDERS)
    if same_as and same_as not in alike:
        raise ValueError(f"{name} cannot be the same as {same_as}")
    return _entry(path, container.getinfo(f"{same_as or name}.npy"), **described)


def _entry(path: Path, info: zipfile.ZipInfo, dtype: str, shape: Any, sha256: str) -> Entry:
    if dtype not in _DTYPES or not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError(f"{info.filename} has no valid type and shape")
    deflated = info.compress_type == zipfile.ZIP_DEFLATED
    place = path.absolute(), info.filename, info.header_offset, info.compress_size, deflated
    entry = Entry(*place, dtype, tuple(shape), sha256)
    _check_storage(path, info, entry.array_bytes + _LARGEST_NPY_HEADER)
    if info.file_size < entry.array_bytes:
        raise ValueError(f"{info.filename} is smaller than {_META} says")
    return entry


def _check_storage(path: Path, info: zipfile.ZipInfo, largest: int) -> None:
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} is neither stored nor deflated")
    if info.compress_size > path.stat().st_size or info.file_size > min(
        largest, _BEST_DEFLATE_RATIO * info.compress_size
    ):
        raise ValueError(f"{info.filename} declares an impossible size, {info.file_size} bytes")


def _not_an_archive(path: Path) -> ArchiveError:
    return ArchiveError(
        f"{path} is not an MROP archive, or is damaged: give a file made by mrop compress."
    )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise_if_shortage(error, path)
        # A damaged table of contents can ask to seek before the file's start.
        if error.errno in (None, errno.EINVAL):
            raise damaged(path, error) from error
        remedy = "check its owner" if isinstance(error, PermissionError) else "check its disk"
        remedy = "leave it in place until the run ends" if error.errno == errno.ENOENT else remedy
        raise ArchiveError(f"Cannot read {path} ({error.strerror}): {remedy}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        AttributeError,
        EOFError,
        KeyError,
        OverflowError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error
