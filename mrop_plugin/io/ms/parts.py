"""The plain tables that hold the rows of a Measurement Set.

A set may be a *reference table*, which is a saved selection of another's rows, or a *multi-MS*,
which joins several. casacore cannot rename or remove a column through either.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import OutputError
from mrop_plugin.io.formats import format_of
from mrop_plugin.io.ms.table import open_casacore_table


@dataclass(frozen=True, eq=False)
class Part:
    """A plain table. `rows` marks those of its rows that the set has; None stands for all."""

    path: Path
    rows: np.ndarray | None = None


def read_parts(path: Path) -> list[Part]:
    with open_casacore_table(path) as main:
        paths, kind = main.parts, storage_of(path)
        numbers = main.root_rows() if kind == "RefTable" else None
        nested = kind == "ConcatTable" and any(storage_of(p) != "PlainTable" for p in main.members)
    if nested:
        raise OutputError(
            f"{path} joins reference tables or other multi-MSs: predict into each of its members."
        )
    if numbers is None:
        return [Part(path) for path in paths]
    parts, start = [], 0
    for member in paths:
        with open_casacore_table(member) as main:
            rows = np.zeros(main.rows, bool)
        rows[numbers[(numbers >= start) & (numbers < start + len(rows))] - start] = True
        parts.append(Part(member, rows))
        start += len(rows)
    return parts


def storage_of(path: Path) -> str:
    """casacore's class for the table, from the start of its table.dat."""
    with (path / "table.dat").open("rb") as file:
        start = file.read(64)
    return next((k for k in ("RefTable", "ConcatTable") if k.encode() in start), "PlainTable")


def references_naming(column: str, folders: set[Path]) -> Iterator[Path]:
    """The reference tables in `folders` that may use `column`. A table does not know of them."""
    for folder in folders:
        for description in folder.glob("*/table.dat"):
            with suppress(OSError):
                is_reference = storage_of(description.parent) == "RefTable"
                if is_reference and column.encode() in description.read_bytes():
                    yield description.parent


def last_changes(path: Path) -> list[int]:
    """When the cells of each table that holds the set's rows were last written."""
    if format_of(path):
        return [max(file.stat().st_mtime_ns for file in (path, *path.rglob("*")))]
    with open_casacore_table(path) as main:
        folders = main.parts
    return [
        max((f.stat().st_mtime_ns for f in folder.glob("table.f*")), default=0)
        for folder in folders
    ]
