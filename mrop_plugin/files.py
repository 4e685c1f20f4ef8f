"""Paths as users give them, and writing so that a kill or a full disk never leaves half a file."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mrop_plugin.errors import OutputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [as_path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def check_writable(path: Path, overwrite: bool = True, inputs: Iterable[Path] = ()) -> None:
    """Refuse now, before any long work, a file that could not or must not be written."""
    for source in inputs:
        if path.resolve().is_relative_to(source.resolve()):
            raise OutputError(
                f"Writing {path} would change the input {source}: choose another --out."
            )
    if path.is_dir():
        raise OutputError(f"{path} is a folder: give --out the name of a file.")
    if path.exists() and not overwrite:
        raise OutputError(f"{path} exists: choose another --out, or add --overwrite.")
    with scratch(path) as trial:
        try:
            trial.touch()
        except OSError as error:
            raise OutputError(
                f"Cannot write in the folder {path.parent} ({error.strerror}): "
                "create it, or choose another --out."
            ) from error


@contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """An unused hidden name next to `beside`. Whatever is made there is removed afterwards."""
    path = beside.absolute().with_name(f".{beside.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        yield path
    finally:
        if os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        elif os.path.exists(path):
            path.unlink()


def publish(temporary: Path, path: Path) -> None:
    """Give a finished file its real name, once its bytes and then its name are on the disk."""
    _sync(temporary)
    os.replace(temporary, path)
    if os.access(path.parent, os.R_OK):
        _sync(path.parent)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk within the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path} ({error.strerror or error}): free some space, or choose "
            "another --out. Nothing was replaced."
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the block succeeds."""
    with writing(path), scratch(path) as temporary:
        yield temporary
        publish(temporary, path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
