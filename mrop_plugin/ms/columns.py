"""Writing model visibilities into one column of a Measurement Set, through dask-ms's proxy.

A new column is filled under another name and renamed when whole. An existing one is written in
place, since it may hold other fields' rows, or share its storage with other columns.
"""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables
from daskms.table_proxy import NOLOCK, TableProxy

from mrop_plugin import progress
from mrop_plugin.errors import OptionError, OutputError
from mrop_plugin.ms.metadata import Setup
from mrop_plugin.ms.table import open_table
from mrop_plugin.ms.target import Target
from mrop_plugin.units import format_bytes

UNFINISHED = "MROP_UNFINISHED"

_BLOCK_VALUES = 2**24
_BLOCK_ROWS = 2**19
_TILE_VALUES = 2**15
_LOCK_SECONDS = 3

# From UVW (row, 3) and frequencies (channel,) to Stokes I (row, channel).
Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Calls a function on the casacore table, in the thread that dask-ms keeps for it.
_Run = Callable[..., Any]


def check_column(target: Target, column: str, overwrite: bool) -> bool:
    """Refuse now a column that could not or must not be written. Returns whether it is new."""
    path = target.path
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", column, re.ASCII) or column == UNFINISHED:
        raise OptionError(
            f"--column cannot be '{column}': use letters, digits and underscores, as in MODEL_DATA."
        )
    if not all(os.access(part, os.W_OK) for part in (path, *path.glob("table.*"))):
        raise OutputError(f"{path} is read-only: make it writable, or predict into a copy.")
    with open_table(path) as main:
        description = main.describe(column) if column in main.columns else None
    if description is None:
        _check_space(target, column)
    elif description["valueType"] not in ("complex", "dcomplex") or "ndim" not in description:
        raise OutputError(f"{column} of {path} is not for visibilities: choose another --column.")
    elif "dysco" in description["dataManagerType"].lower():
        raise OutputError(f"{column} of {path} is compressed by Dysco: choose another --column.")
    elif not overwrite:
        raise OutputError(
            f"{path} already has a column {column}: choose another --column, or add --overwrite."
        )
    return description is None


def write_column(target: Target, column: str, predictor: Predictor) -> None:
    """Give the parallel hands of the target's rows the model, and their cross hands zero."""
    with _writable(target.path) as run:
        run(_discard_unfinished)
        if column in run(tables.table.colnames):
            _fill(run, target, column, predictor, zero_others=False)
            return
        try:
            run(_add_unfinished, column, list(target.setups.values()))
            _fill(run, target, UNFINISHED, predictor, zero_others=True)
            run(tables.table.flush)
            run(tables.table.renamecol, UNFINISHED, column)
        finally:
            # Whatever is left is removed by the next run, and the first error matters more.
            with suppress(RuntimeError):
                run(_discard_unfinished)


def _shape(setup: Setup) -> tuple[int, int]:
    return len(setup.frequencies), len(setup.correlations)


def _check_space(target: Target, column: str) -> None:
    needed = sum(
        8 * rows * int(np.prod(_shape(target.setups[d]))) for d, rows in target.rows.items()
    )
    if needed > (free := shutil.disk_usage(target.path).free):
        raise OutputError(
            f"{column} would add {format_bytes(needed)} to {target.path}, and its disk has "
            f"{format_bytes(free)} free: free some space."
        )


@contextmanager
def _writable(path: Path) -> Iterator[_Run]:
    # dask-ms shares proxies that have equal arguments; a new `partial` keeps this one ours.
    # Locking is automatic because selecting rows drops a lock that was taken by hand.
    opener = partial(tables.table, str(path.resolve()), ack=False, lockoptions="autonoread")
    try:
        proxy = TableProxy(opener, readonly=False, __executor_key__="mrop")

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
        raise OutputError(
            f"Cannot write into {path} ({' '.join(str(error).split())}): check its disk and "
            "permissions, or choose a new --column."
        ) from None


def _discard_unfinished(table: Any) -> None:
    if UNFINISHED in table.colnames():
        table.removecols(UNFINISHED)


def _add_unfinished(table: Any, column: str, setups: list[Setup]) -> None:
    shapes = sorted({_shape(setup) for setup in setups})
    # A fixed shape is quicker, but would stop a set that allows other windows from gaining them.
    fixed = len(shapes) == 1 and "shape" in table.getcoldesc("FLAG")
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    name = next(name for n in count() if (name := f"Tiled{column}{n or ''}") not in taken)
    kind = "TiledColumnStMan" if fixed else "TiledShapeStMan"
    description = tables.makearrcoldesc(
        UNFINISHED,
        0j,
        ndim=2,
        shape=list(shapes[0]) if fixed else [],
        valuetype="complex",
        datamanagertype=kind,
        datamanagergroup=name,
        keywords={"UNIT": "Jy"},
    )
    channels, correlations = shapes[-1]
    tile = [correlations, channels, max(1, _TILE_VALUES // (channels * correlations))]
    manager = {"TYPE": kind, "NAME": name, "SPEC": {"DEFAULTTILESHAPE": np.array(tile, np.int32)}}
    table.addcols(tables.maketabdesc(description), manager)


def _fill(run: _Run, target: Target, column: str, predictor: Predictor, zero_others: bool) -> None:
    widest = max(int(np.prod(_shape(setup))) for setup in target.setups.values())
    total = sum(target.rows.values())
    starts = range(0, total, min(_BLOCK_ROWS, max(1, _BLOCK_VALUES // widest)))
    for start in progress.track(starts, "Predicting", len(starts)):
        descriptions, fields, uvw = (
            run(tables.table.getcol, name, start, min(starts.step, total - start))
            for name in ("DATA_DESC_ID", "FIELD_ID", "UVW")
        )
        chosen = np.isin(fields, list(target.centres))
        for description, setup in target.setups.items():
            rows = np.flatnonzero((descriptions == description) & (chosen | zero_others))
            if not rows.size:
                continue
            cells = np.zeros((len(rows), *_shape(setup)), np.complex64)
            lit = chosen[rows]
            if setup.hands and lit.any():
                model = predictor(uvw[rows[lit]], setup.frequencies)
                for hand in setup.hands:
                    cells[lit, :, hand] = model
            run(_put, column, start + rows, cells)


def _put(table: Any, column: str, rows: np.ndarray, cells: np.ndarray) -> None:
    if rows[-1] - rows[0] + 1 == len(rows):
        table.putcol(column, cells, int(rows[0]), len(rows))
    else:
        table.selectrows(rows).putcol(column, cells)
