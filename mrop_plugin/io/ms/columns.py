"""Writing model visibilities into one column of a Measurement Set.

A new column is filled under another name and renamed when whole, in each of the set's plain tables.
An existing one is written in place, since it may hold other fields' rows, or share its storage
with other columns.
"""

import os
import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from mrop_plugin.core import progress
from mrop_plugin.core.errors import OptionError, OutputError
from mrop_plugin.core.stokes import as_correlations
from mrop_plugin.core.units import format_bytes
from mrop_plugin.io.ms.leftovers import LEFT_OVER, UNFINISHED
from mrop_plugin.io.ms.metadata import Setup
from mrop_plugin.io.ms.parts import Part
from mrop_plugin.io.ms.table import open_casacore_table
from mrop_plugin.io.ms.target import Target
from mrop_plugin.io.ms.writing import Run, writable

_BLOCK_VALUES = 2**24
_BLOCK_ROWS = 2**19
_TILE_VALUES = 2**15

# From UVW (row, 3), frequencies (channel,) and fields (row,) to each Stokes plane's (row, channel).
Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray], Mapping[str, np.ndarray]]


def check_column(target: Target, column: str, overwrite: bool) -> bool:
    """Refuse now a column that could not or must not be written. Returns whether it is new."""
    path = target.path
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", column, re.ASCII) or column in (UNFINISHED, LEFT_OVER):
        raise OptionError(
            f"--column cannot be '{column}': use letters, digits and underscores, as in MODEL_DATA."
        )
    # A reference table shows only the columns that its parent had when it was made.
    holders = [path, *(part.path for part in target.parts)]
    for holder in holders:
        if not all(os.access(part, os.W_OK) for part in (holder, *holder.glob("table.*"))):
            raise OutputError(f"{holder} is read-only: make it writable, or predict into a copy.")
    for holder in holders:
        if description := _description(holder, column):
            _check_existing(holder, column, description, overwrite)
            return False
    _check_space(target, column)
    return True


def write_column(target: Target, column: str, predictor: Predictor) -> None:
    """Give the target's rows the model.

    `clear_leftovers` comes first.
    """
    path, parts = target.path, target.parts
    if not _description(path, column):
        lacking = [part for part in parts if not _description(part.path, column)]
        _create(target, column, lacking, predictor)
        if parts[0].rows is not None:
            with writable(path) as run:
                run(_show, tables.makecoldesc(column, _description(parts[0].path, column)))
        if lacking == parts:
            return
    with writable(path) as run:
        _fill(run, target, column, predictor)


def _description(path: Path, column: str) -> dict[str, Any] | None:
    with open_casacore_table(path) as main:
        return main.describe(column) if column in main.columns else None


def _check_existing(path: Path, column: str, description: dict[str, Any], overwrite: bool) -> None:
    if description["valueType"] not in ("complex", "dcomplex") or "ndim" not in description:
        raise OutputError(f"{column} of {path} is not for visibilities: choose another --column.")
    if "dysco" in description["dataManagerType"].lower():
        raise OutputError(f"{column} of {path} is compressed by Dysco: choose another --column.")
    if not overwrite:
        raise OutputError(
            f"{path} already has a column {column}: choose another --column, or add --overwrite."
        )


def _create(target: Target, column: str, parts: list[Part], predictor: Predictor) -> None:
    """The parts of a multi-MS must keep the same columns, so none is renamed until all are full."""
    with ExitStack() as stack:
        runs = [stack.enter_context(writable(part.path)) for part in parts]
        try:
            for run in runs:
                run(_add_unfinished, column, list(target.setups.values()))
                run(tables.table.flush)
            for run, part in zip(runs, parts, strict=True):
                _fill(run, target, UNFINISHED, predictor, part)
                run(tables.table.flush)
            for run in runs:
                run(tables.table.renamecol, UNFINISHED, column)
        finally:
            for run in runs:
                # Whatever is left is removed by the next run, and the first error matters more.
                with suppress(RuntimeError):
                    run(_discard_unfinished)


def _shape(setup: Setup) -> tuple[int, int]:
    return len(setup.frequencies), len(setup.correlations)


def _check_space(target: Target, column: str) -> None:
    needed = sum(
        8 * rows * int(np.prod(_shape(target.setups[d]))) for d, rows in target.rows.items()
    )
    if needed > (free := shutil.disk_usage(target.parts[0].path).free):
        raise OutputError(
            f"{column} would add {format_bytes(needed)} to {target.path}, and its disk has "
            f"{format_bytes(free)} free: free some space."
        )


def _show(reference: Any, description: dict[str, Any]) -> None:
    """Add to a reference table a column that its parent has."""
    reference.addcols(tables.maketabdesc(description), addtoparent=False)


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


def _fill(
    run: Run, target: Target, column: str, predictor: Predictor, new_in: Part | None = None
) -> None:
    """If the column is new in a part, the rows there that are not the target's get zeros."""
    widest = max(int(np.prod(_shape(setup))) for setup in target.setups.values())
    total, zero_others = run(tables.table.nrows), new_in is not None
    starts = range(0, total, min(_BLOCK_ROWS, max(1, _BLOCK_VALUES // widest)))
    for start in progress.track(starts, "Predicting", len(starts)):
        descriptions, fields, uvw = (
            run(tables.table.getcol, name, start, min(starts.step, total - start))
            for name in ("DATA_DESC_ID", "FIELD_ID", "UVW")
        )
        chosen = np.isin(fields, [pointing.field for pointing in target.pointings])
        if new_in and new_in.rows is not None:
            chosen &= new_in.rows[start : start + len(chosen)]
        for description, setup in target.setups.items():
            rows = np.flatnonzero((descriptions == description) & (chosen | zero_others))
            if not rows.size:
                continue
            cells = np.zeros((len(rows), *_shape(setup)), np.complex64)
            lit = chosen[rows]
            if description in target.used and lit.any():
                model = cells if lit.all() else cells[lit]
                planes = predictor(uvw[rows[lit]], setup.frequencies, fields[rows[lit]])
                as_correlations(planes, model, setup.correlations)
                if model is not cells:
                    cells[lit] = model
            run(_put, column, start + rows, cells)


def _put(table: Any, column: str, rows: np.ndarray, cells: np.ndarray) -> None:
    if rows[-1] - rows[0] + 1 == len(rows):
        table.putcol(column, cells, int(rows[0]), len(rows))
    else:
        table.selectrows(rows).putcol(column, cells)
