"""Whether the rows and columns of a set that are not read hold anything."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import Table

_VALUES_AT_ONCE = 2**20


def has_unflagged(path: Path, runs: RowRanges) -> bool:
    """Whether those rows have a cross-correlation that is not flagged."""
    with open_table(path) as main:
        return any(_unflagged(main, rows).any() for rows in _batches(main, runs))


def other_columns(path: Path, runs: RowRanges, read: Sequence[str]) -> list[str]:
    """The columns whose visibilities in those rows are not those of any that is `read`.

    A model can be predicted again, so its columns do not count. Nor do empty ones or zeros.
    """
    with open_table(path) as main:
        kinds = {name: main.describe(name) for name in main.columns}
        return [
            name
            for name, kind in kinds.items()
            if kind["valueType"] in ("complex", "dcomplex") and "ndim" in kind
            if name not in read and "MODEL" not in name.upper()
            if all(_differs(main, runs, name, other) for other in read)
        ]


def _differs(main: Table, runs: RowRanges, column: str, other: str) -> bool:
    for rows in _batches(main, runs):
        size = np.size(main.cell(other, int(rows[0])))
        if len(rows := rows[main.filled(column, rows, size)]):
            values = main.take(column, rows)
            apart = (values != main.take(other, rows)) & np.isfinite(values) & (values != 0)
            if (apart & _unflagged(main, rows)).any():
                return True
    return False


def _unflagged(main: Table, rows: np.ndarray) -> np.ndarray:
    wanted = main.take("ANTENNA1", rows) != main.take("ANTENNA2", rows)
    if "FLAG_ROW" in main.columns:
        wanted &= ~main.take("FLAG_ROW", rows)
    flags = main.take("FLAG", rows) if "FLAG" in main.columns else np.zeros((1, 1, 1), bool)
    return wanted[:, None, None] & ~flags


def _batches(main: Table, runs: RowRanges) -> Iterator[np.ndarray]:
    """Rising rows whose cells have one shape, few enough to read at once."""
    for description in np.unique(runs.description):
        for rows in runs[runs.description == description].row_batches():
            step = 1 + _VALUES_AT_ONCE // max(np.size(main.cell("FLAG", int(rows[0]))), 1)
            yield from np.split(rows, range(step, len(rows), step))
