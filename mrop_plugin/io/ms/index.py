"""Which rows of a Measurement Set hold which integration, without holding a value for each row."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.io.ms.table import open_table

_ROWS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class RowRanges:
    """Stretches of consecutive rows that share a time, a setup, a field and a scan."""

    start: np.ndarray
    length: np.ndarray
    time: np.ndarray
    description: np.ndarray
    field: np.ndarray
    scan: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "RowRanges":
        return RowRanges(*(values[chosen] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.start)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' numbers, ascending, and their times."""
        runs = self[np.argsort(self.start)]
        before = np.cumsum(runs.length) - runs.length
        numbers = np.repeat(runs.start - before, runs.length) + np.arange(runs.length.sum())
        return numbers, np.repeat(runs.time, runs.length)

    def row_batches(self) -> Iterator[np.ndarray]:
        """The rows' numbers, in ascending batches that are small enough to hold."""
        batch = np.cumsum(self.length) // _ROWS_AT_ONCE
        return (self[batch == number].rows()[0] for number in np.unique(batch))


def read_runs(path: Path) -> RowRanges:
    parts = []
    with open_table(path) as main:
        for first in range(0, main.rows, _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, main.rows - first)
            keys = [
                main.column(name, first, count) if name in main.columns else np.zeros(count, int)
                for name in ("TIME", "DATA_DESC_ID", "FIELD_ID", "SCAN_NUMBER")
            ]
            changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
            starts = np.flatnonzero(np.r_[True, changes])
            lengths = np.diff(starts, append=count)
            parts.append([first + starts, lengths, *(key[starts] for key in keys)])
    return RowRanges(*map(np.concatenate, zip(*parts, strict=True)))
