"""The folder that holds a study, and lets it go on after an interruption."""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mrop_plugin.core import files
from mrop_plugin.core.errors import OutputError
from mrop_plugin.core.publishing import atomic


class Folder:
    """The paths of the files in a study's folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.design, self.table = path, path / "study.json", path / "study.csv"
        self.curves = path / "curves.png"
        # One name for every run, so that the next clears what a killed one leaves.
        self.scratch = path / ".scratch"

    def panels(self, array: str, sky: str) -> Path:
        return self.path / f"panels-{array}-{sky}.png"

    def images(self, array: str, sky: str, case: str) -> Path:
        return self.path / "images" / array / sky / f"{case}.npz"


@contextmanager
def claim(path: Path, design: dict[str, Any]) -> Iterator[Folder]:
    """The folder for this design, which must be new, empty or its own, and not in use."""
    if path.exists() and not path.is_dir():
        raise OutputError(f"{path} is a file: give --out the name of a folder.")
    folder = Folder(path)
    with files.writing(path):
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY)
    try:
        _lock(descriptor, path)
        _adopt(folder, design)
        shutil.rmtree(folder.scratch, ignore_errors=True)
        with files.writing(folder.scratch):
            folder.scratch.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)
    finally:
        os.close(descriptor)


def _lock(descriptor: int, path: Path) -> None:
    # Some network file systems have no locks, and a study should run there all the same.
    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise OutputError(
                f"A study is running in {path}: let it finish, or choose another --out."
            ) from error


def _adopt(folder: Folder, design: dict[str, Any]) -> None:
    if not folder.design.exists():
        if any(entry.suffix != ".partial" for entry in folder.path.iterdir()):
            raise OutputError(f"{folder.path} holds files but no study: choose an empty --out.")
        with atomic(folder.design) as temporary:
            temporary.write_text(json.dumps(design) + "\n")
        return
    try:
        held = dict(json.loads(folder.design.read_bytes()))
    except (OSError, TypeError, ValueError) as error:
        raise OutputError(f"{folder.design} cannot be read: choose another --out.") from error
    if others := [name for name in design if held.get(name) != design[name]]:
        names = ", ".join("preset" if name == "rounds" else name for name in others)
        raise OutputError(
            f"{folder.path} holds a study that differs in {names}: give the options that it was "
            "started with, or choose another --out."
        )
