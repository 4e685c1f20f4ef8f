"""Reading casacore tables through dask-ms's table proxy.

The proxy is used directly, and not through `xds_from_ms`, because blocks here are whole
integrations gathered across windows and files. It also leaves no dataset alive afterwards, and
never drops a missing column in silence.
"""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables
from daskms.table_proxy import NOLOCK, TableProxy

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.io.formats import UVFITS, format_of, unread_format
from mrop_plugin.io.protocol import Table

# casacore's table cache is not thread-safe.
_ONE_AT_A_TIME = threading.RLock()


def table_name(path: Path) -> str:
    """The absolute name of `path`, as casacore takes it."""
    name = str(path.resolve())
    try:
        name.encode()
    except UnicodeEncodeError:
        raise DataError(
            f"The name {name} is not valid UTF-8, which casacore needs: rename it."
        ) from None
    return name


def open_proxy(name: str, readonly: bool) -> TableProxy:
    """Raises casacore's RuntimeError if the table does not open."""
    # A process has one lock for each table, so locking by hand would also be forced on a caller
    # that holds the table open; and selecting rows drops such a lock. dask-ms shares proxies that
    # have equal arguments, and a new `partial` keeps this one ours.
    opener = partial(tables.table, name, ack=False, readonly=readonly, lockoptions="autonoread")
    # It is tried here first, since dask-ms prints on stdout when a table has failed to open.
    with opener():
        return TableProxy(opener, __executor_key__="mrop")


class CasacoreTable:
    """A `Table` that casacore reads."""

    def __init__(self, name: str) -> None:
        self._proxy = open_proxy(name, readonly=True)

    def close(self) -> None:
        del self._proxy

    @property
    def rows(self) -> int:
        return self._call("nrows")

    @property
    def columns(self) -> list[str]:
        return self._call("colnames")

    @property
    def keywords(self) -> dict[str, Any]:
        return self._call("getkeywords")

    @property
    def folder(self) -> Path:
        return Path(self._call("name"))

    @property
    def members(self) -> list[Path]:
        """The tables that this one joins or selects from, or else itself."""
        return list(map(Path, self._call("partnames", False)))

    @property
    def parts(self) -> list[Path]:
        """The plain tables that hold its rows in the end."""
        return list(map(Path, self._call("partnames", True)))

    def root_rows(self) -> np.ndarray:
        """For a reference table, its rows' numbers in the table that it selects from."""
        return np.array(self._call("rownumbers"), int)

    def describe(self, column: str) -> dict[str, Any]:
        """The column's description, with its `valueType` and `keywords`."""
        return self._call("getcoldesc", column)

    def column(self, column: str, start: int = 0, count: int = -1) -> np.ndarray:
        return np.asarray(self._call("getcol", column, start, count))

    def cell(self, column: str, row: int) -> Any:
        """One cell, or None if it holds no value."""
        if column in self.columns and self._call("iscelldefined", column, row):
            return self._call("getcell", column, row)
        return None

    def cells(self, column: str) -> list[Any]:
        """All of them, with None for an empty one. Text that is not UTF-8 is taken as Latin-1."""
        return self._proxy.submit(_cells, NOLOCK, column).result()

    def take(self, column: str, rows: np.ndarray, channels: slice | None = None) -> np.ndarray:
        """The cells of ascending `rows`, cut to `channels` along their first axis."""
        return self._proxy.submit(_take, NOLOCK, column, rows, channels).result()

    def filled(self, column: str, rows: np.ndarray, size: int) -> np.ndarray:
        """Which of `rows` hold an array of `size` values."""
        return self._proxy.submit(_filled, NOLOCK, column, rows, size).result()

    def any_row(self, condition: str) -> bool:
        """Whether a row meets a condition in TaQL."""
        return self._proxy.submit(_any_row, NOLOCK, condition).result()

    def _call(self, method: str, *args: Any) -> Any:
        return self._proxy.submit(lambda table: getattr(table, method)(*args), NOLOCK).result()


@contextmanager
def open_table(path: Path, subtable: str = "") -> Iterator[Table]:
    """Open visibilities in any format that is read, or one of their subtables."""
    if not (kind := format_of(path)):
        with open_casacore_table(path, subtable) as table:
            yield table
        return
    with _ONE_AT_A_TIME:
        # A store is a folder, which is made anew when it is written again.
        found = _computed(path.absolute(), kind, path.stat().st_ino, path.stat().st_mtime_ns)
        if subtable not in found:
            raise DataError(f"{path} has no {subtable} table.")
        yield found[subtable]


@lru_cache(maxsize=16)
def _computed(path: Path, kind: str, *version: int) -> Mapping[str, Table]:
    from mrop_plugin.io.msv4.tables import read_msv4
    from mrop_plugin.io.uvfits.tables import read_uvfits

    return read_uvfits(path) if kind == UVFITS else read_msv4(path)


@contextmanager
def open_casacore_table(path: Path, subtable: str = "") -> Iterator[CasacoreTable]:
    """Open a Measurement Set, or one of its subtables. casacore's errors become `DataError`."""
    if not os.path.exists(path):
        raise DataError(f"{path} does not exist: check the path.")
    if not (path / "table.dat").is_file():
        remedy = "give the folder that holds table.dat"
        raise DataError(unread_format(path) or f"{path} is not a Measurement Set: {remedy}.")
    with _ONE_AT_A_TIME:
        try:
            name = table_name(path) + f"::{subtable}" * bool(subtable)
            with closing(CasacoreTable(name)) as table:
                yield table
        except RuntimeError as error:
            raise_if_shortage(error, path)
            part = f"its {subtable} table" if subtable else "it"
            cause = " ".join(str(error).split())
            raise DataError(
                f"{path} is damaged or not a Measurement Set: casacore cannot read {part} "
                f"({cause}). Copy or export the set again."
            ) from None


def _take(table: Any, column: str, rows: np.ndarray, channels: slice | None) -> np.ndarray:
    start, count = int(rows[0]), len(rows)
    if _may_have_gaps(table, column) and not _filled(table, column, rows).all():
        raise RuntimeError(f"{column} has no values in some of rows {start} to {rows[-1]}")
    if rows[-1] - start + 1 != count:
        table, start = table.selectrows(rows), 0
    if channels is None:
        return table.getcol(column, start, count)
    first, last = [channels.start, -1], [channels.stop - 1, -1]
    return table.getcolslice(column, first, last, [], start, count)


def _cells(table: Any, column: str) -> list[Any]:
    def cell(row: int) -> Any:
        try:
            value = table.getcell(column, row) if table.iscelldefined(column, row) else None
        except UnicodeDecodeError as error:
            return error.object.decode("latin-1")
        # python-casacore gives text of two or more axes as its shape and its values.
        return np.reshape(value["array"], value["shape"]) if isinstance(value, dict) else value

    return list(map(cell, range(table.nrows())))


def _any_row(table: Any, condition: str) -> bool:
    return tables.taql(f"SELECT FROM $1 WHERE {condition} LIMIT 1", tables=[table]).nrows() > 0


def _may_have_gaps(table: Any, column: str) -> bool:
    """Whether it is tiled and may have empty cells: casacore crashes on reading across one."""
    description = table.getcoldesc(column)
    if "ndim" not in description or "shape" in description:
        return False
    manager = table.getdminfo(column)
    if manager["TYPE"] != "TiledShapeStMan":
        return False
    cubes = [cube["CubeShape"] for cube in manager["SPEC"]["HYPERCUBES"].values()]
    is_plain = table.partnames(True) == [table.name()]
    return not is_plain or sum(shape[-1] for shape in cubes if len(shape)) != table.nrows()


def _filled(table: Any, column: str, rows: np.ndarray, size: int | None = None) -> np.ndarray:
    query = f"SELECT ROWID() AS ROW FROM $1 WHERE ISDEFINED({column})"
    query += f" && NELEMENTS({column})=={size}" * (size is not None)
    found = tables.taql(query, tables=[table.selectrows(rows)])
    filled = np.zeros(len(rows), bool)
    if found.nrows():
        filled[found.getcol("ROW")] = True
    return filled
