"""The hidden folder where partitions wait until the archive is sealed, and which --resume reads."""

import fcntl
import hashlib
import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mrop_plugin import __version__
from mrop_plugin.archive.container import open_container
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scope import Scope
from mrop_plugin.core import files
from mrop_plugin.core.errors import ArchiveError, MropError, OptionError, OutputError
from mrop_plugin.io.ms.parts import last_changes


@dataclass(frozen=True, eq=False)
class Workspace:
    """The files in which partitions wait until the archive is sealed."""

    paths: list[Path]  # a container for each stretch of time, or each pointing of a mosaic
    resumed: frozenset[int] = frozenset()  # the places of those that an earlier run left whole


@contextmanager
def temporary_workspace(beside: Path, scope: Scope) -> Iterator[Workspace]:
    """One that no later run can take up."""
    with files.scratch(beside) as folder:
        folder.mkdir()
        yield Workspace([folder / f"{number}.zip" for number in range(len(scope.stretches))])


@contextmanager
def resumable_workspace(out: Path, key: str, count: int, resume: bool) -> Iterator[Workspace]:
    """For `count` containers. It outlasts an interruption or a full disk, if any of them is whole.

    `key` is a `digest` of all that they depend on.
    """
    start = out.name[:100].encode("ascii", "ignore").decode()
    folder = out.absolute().with_name(f".{start}.{zlib.crc32(os.fsencode(out.name)):08x}.resume")
    paths = [folder / f"{key}-{number}.zip" for number in range(count)]
    with _locked(folder, out):
        whole = set(folder.glob("*.zip")) if resume else set()
        if not whole <= set(paths):
            raise OptionError(
                f"The interrupted run for {out} had other data or other options, or the data have "
                "changed since: repeat its command, or leave out --resume to start again."
            )
        whole = set(filter(_is_sound, whole))
        for path in set(folder.iterdir()) - whole:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        try:
            yield Workspace(paths, frozenset(map(paths.index, whole)))
        except BaseException as error:
            # Any other refusal would only come again.
            passing = isinstance(error, OutputError) or not isinstance(error, MropError)
            if not (passing and len(paths) > 1 and any(map(Path.exists, paths))):
                shutil.rmtree(folder, ignore_errors=True)
            elif isinstance(error, OutputError):
                raise OutputError(f"{error} --resume goes on from what is in {folder}.") from error
            raise
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _locked(folder: Path, out: Path) -> Iterator[None]:
    folder.mkdir(exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"Another run is writing {out}: wait, or choose another --out."
            ) from None
        except OSError:
            pass  # some shared file systems have no locks
        yield
    finally:
        os.close(descriptor)


def _is_sound(path: Path) -> bool:
    with suppress(ArchiveError):
        return all(entry.verify() for entry in open_container(path)[1].values())
    return False


def stretches_key(scope: Scope, recipe: Recipe) -> str:
    # With averaging, the stretches owe nothing to --memory, so a run may go on with less of it.
    # A cube's are cut by frequency to suit it.
    free = recipe.settings.average and not recipe.cube
    cuts = [None if free else stretch[0].end for stretch in scope.stretches]
    return digest(scope.dataset.paths, recipe, scope.geometry, scope.reader.keep_placeholders, cuts)


def digest(sets: Sequence[Path], *settings: object) -> str:
    """Of this release, the `sets` as they now are, and the `settings`."""
    described = __version__, [(path.resolve(), last_changes(path)) for path in sets], *settings
    return hashlib.sha256(repr(described).encode(errors="replace")).hexdigest()[:16]
