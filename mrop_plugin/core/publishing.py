"""The one way in which commands write their results.

A command *claims* each output before any long work, writes it under a hidden name, and *publishes*
all of them at its end. Each claim is checked again then, since much may have changed meanwhile:

    with Outputs(inputs=[archive]) as outputs:
        outputs.claim(path)
        ...
        with outputs.new(path) as hidden:
            hidden.write_bytes(content)
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mrop_plugin.core import files
from mrop_plugin.core.errors import MropError, OutputError

#: How the message of a failed write ends, when it is true.
NOTHING_REPLACED = " Nothing was replaced."


@dataclass(frozen=True)
class _Claim:
    """An output that a command means to write, and what it may replace."""

    target: Path  # absolute
    overwrite: bool
    check_folder: Callable[[Path], None] | None


class Outputs:
    """The results of one command, none of which may be, hold or lie within one of its `inputs`.

    They are published when its `with` block ends, and dropped if that ends in an exception.
    """

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = list(inputs)
        self._claims: dict[Path, _Claim] = {}
        self._hidden: dict[Path, Path] = {}
        self._writable: set[Path] = set()
        self._cleanup, self._published = ExitStack(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._cleanup:
            if error is None:
                self.publish()
            elif isinstance(error, OutputError) and self._hidden and not self._published:
                raise _with_outcome(error, []) from error.__cause__

    def claim(
        self,
        path: Path,
        overwrite: bool = True,
        check_folder: Callable[[Path], None] | None = None,
    ) -> None:
        """Refuse now an output that could not or must not be written.

        One that is a folder needs `check_folder`, which is called on whatever has its name already
        and raises `OutputError` unless that may be replaced. A link to a folder is followed.
        """
        target = Path(os.path.realpath(path)) if check_folder else path.absolute()
        self._claims[path] = _Claim(target, overwrite, check_folder)
        self._check(path)
        if target.parent not in self._writable:
            _try_folder(path, target)
            self._writable.add(target.parent)

    @contextmanager
    def new(self, path: Path) -> Iterator[Path]:
        """The hidden name at which to write `path`, which must have been claimed."""
        with files.writing(path):
            hidden = self._cleanup.enter_context(files.scratch(self._claims[path].target))
            self._hidden[path] = hidden
            yield hidden

    def publish(self) -> None:
        """Give all that was written its real names. If any claim now fails, none gets its name."""
        replaced, self._published = list[Path](), True
        try:
            for path, hidden in self._hidden.items():
                with files.writing(path):
                    _sync(hidden)
            for path in self._hidden:
                self._check(path)
            for path, hidden in self._hidden.items():
                with files.writing(path):
                    existed = os.path.lexists(self._claims[path].target)
                    _rename(hidden, self._claims[path])
                replaced += [path] * existed
        except MropError as error:
            raise _with_outcome(error, replaced) from error.__cause__
        self._hidden.clear()
        for folder in self._writable:
            with suppress(OSError):  # a folder may be writable and not readable
                _sync(folder)

    def discard(self) -> None:
        """Remove what has not been published, as the end of a `with` block does."""
        self._cleanup.close()

    def _check(self, path: Path) -> None:
        claim = self._claims[path]
        taken = _is_taken(path, claim.target)
        if taken and claim.check_folder:
            claim.check_folder(path)
        for source in self._inputs:
            if _nested(path, source):
                raise OutputError(
                    f"Writing {path} would change the input {source}: choose another --out."
                )
        if taken and not claim.check_folder and path.is_dir():
            raise OutputError(f"{path} is a folder: give --out the name of a file.")
        if taken and not claim.overwrite:
            raise OutputError(f"{path} exists: choose another --out, or add --overwrite.")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """For a file that gets its name at once, as a checkpoint does: a hidden name to write to."""
    with files.writing(path), files.scratch(path) as hidden:
        yield hidden
        _sync(hidden)
        os.replace(hidden, path)


def _with_outcome(error: MropError, replaced: list[Path]) -> MropError:
    names = ", ".join(map(str, replaced))
    outcome = f" These had already been replaced: {names}." if replaced else NOTHING_REPLACED
    return type(error)(f"{error}{outcome}")


def _is_taken(path: Path, target: Path) -> bool:
    """It also refuses a name that is too long."""
    with files.writing(path):
        try:
            target.lstat()
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return False  # `_try_folder` names what is wrong with its folder
    return True


def _nested(output: Path, source: Path) -> bool:
    """Whether one is the other or holds it, by their own names or by where their links lead."""
    ours, theirs = _places(output), _places(source)
    return any(a.is_relative_to(b) or b.is_relative_to(a) for a in ours for b in theirs)


def _places(path: Path) -> set[Path]:
    named = os.path.normpath(os.path.join(os.path.realpath(path.parent), path.name))
    return {Path(named), Path(os.path.realpath(path))}


def _try_folder(path: Path, target: Path) -> None:
    with files.scratch(target) as trial:
        try:
            trial.touch()
        except OSError as error:
            files.raise_if_shortage(error, path)
            remedy = "create it, or " * isinstance(error, FileNotFoundError)
            raise OutputError(
                f"Cannot write in the folder {path.parent} ({error.strerror}): "
                f"{remedy}choose another --out."
            ) from error


def _rename(hidden: Path, claim: _Claim) -> None:
    """Without `overwrite`, the system itself refuses a name that was taken in the last instant."""
    target = claim.target
    if not claim.check_folder:
        if not claim.overwrite:
            try:
                return os.link(hidden, target)
            except FileExistsError:
                raise
            except OSError:  # some file systems have no hard links
                pass
        return os.replace(hidden, target)
    if not (claim.overwrite and target.exists()):
        return os.rename(hidden, target)
    # A folder cannot be renamed over another, so the old one steps aside. It is deleted only once
    # the new one is in its place.
    with files.scratch(target) as old:
        kept = old.with_suffix(".replaced")
        target.rename(kept)
        try:
            hidden.rename(target)
        except BaseException:
            kept.rename(target)
            raise
        kept.rename(old)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
