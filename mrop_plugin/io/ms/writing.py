"""Opening a casacore table to change it, through dask-ms's proxy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from casacore import tables
from daskms.table_proxy import NOLOCK

from mrop_plugin.core.errors import OutputError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.io.ms.table import open_proxy

_LOCK_SECONDS = 3

#: Calls a function on the casacore table, in the thread that dask-ms keeps for it.
Run = Callable[..., Any]


@contextmanager
def writable(path: Path) -> Iterator[Run]:
    try:
        proxy = open_proxy(str(path.resolve()), readonly=False)

        def run(function: Callable[..., Any], *args: Any) -> Any:
            return proxy.submit(function, NOLOCK, *args).result()

        try:
            run(tables.table.lock, True, _LOCK_SECONDS)
            if not run(tables.table.haslock, True):
                raise OutputError(f"Another program has locked {path}: close it there first.")
            yield run
            run(tables.table.flush)
        finally:
            run(tables.table.close)
    except RuntimeError as error:
        raise_if_shortage(error, path)
        raise OutputError(
            f"Cannot write into {path} ({' '.join(str(error).split())}): check its disk and "
            "permissions, or choose a new --column."
        ) from None
