"""Paths as users give them, hidden files, and what to say when the system refuses one."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mrop_plugin.core.errors import OutputError, ResourceError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

# What the machine can run out of. None of these is the fault of the file that was being used.
_SHORTAGES = {
    errno.EMFILE: "raise the limit on open files with `ulimit -n`, or lower --threads",
    errno.ENFILE: "close some other programs",
    errno.ENOMEM: "lower --memory or --threads",
}
_REMEDIES = {
    errno.ENAMETOOLONG: "choose a shorter --out",
    errno.ENOENT: "create the folder, or choose another --out",
    errno.EFBIG: "free some space, raise `ulimit -f`, or choose another --out",
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, None), "free some space, or choose another --out"),
}


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def as_paths(paths: Paths) -> list[Path]:
    """One path or several, as a list."""
    return [as_path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


@contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """An unused hidden name next to `beside`. Whatever is made there is removed afterwards."""
    # It is short and in ASCII, so that it is valid wherever `beside` is, and for casacore too.
    start = beside.name[:100].encode("ascii", "ignore").decode()
    path = beside.absolute().with_name(f".{start}.{secrets.token_hex(4)}.partial")
    try:
        yield path
    finally:
        if os.path.isdir(path):
            shutil.rmtree(path, ignore_errors=True)
        elif os.path.exists(path):
            path.unlink()


def raise_if_shortage(error: BaseException, path: object) -> None:
    """Raise `ResourceError` if `error`, met while using `path`, is the machine's running short.

    casacore gives only the system's words for the cause, so those are looked for too.
    """
    for code, remedy in _SHORTAGES.items():
        if getattr(error, "errno", None) == code or os.strerror(code) in str(error):
            raise ResourceError(
                f"The system cannot open {path} ({os.strerror(code)}): {remedy}."
            ) from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk within the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise_if_shortage(error, error.filename or path)
        remedy = _REMEDIES.get(error.errno, "check its folder, or choose another --out")
        raise OutputError(f"Cannot write {path} ({error.strerror or error}): {remedy}.") from error
