"""What is needed of a file of visibilities.

A format gives the `Table`s of a Measurement Set. Selection and everything else then work on it, and
compressing reads it through one `WindowReader` for each spectral window.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from mrop_plugin.core.block import Rows


class Table(Protocol):
    """The main table of a Measurement Set (version 2) or one of its subtables, open for reading."""

    @property
    def rows(self) -> int:
        """How many it has."""

    @property
    def columns(self) -> list[str]:
        """Their names."""

    @property
    def keywords(self) -> dict[str, Any]:
        """The main table has one for each of its subtables."""

    @property
    def folder(self) -> Path:
        """Where it lies."""

    def describe(self, column: str) -> dict[str, Any]:
        """The column's `valueType` and `keywords`, and its `ndim` if its cells are arrays."""

    def column(self, column: str, start: int = 0, count: int = -1) -> np.ndarray:
        """The cells of `count` rows from `start`, or of all."""

    def cell(self, column: str, row: int) -> Any:
        """One cell, or None if it holds no value or there is no such column."""

    def cells(self, column: str) -> list[Any]:
        """All of them, with None for an empty one."""

    def take(self, column: str, rows: np.ndarray, channels: slice | None = None) -> np.ndarray:
        """The cells of ascending `rows`, cut to `channels` along their first axis."""

    def filled(self, column: str, rows: np.ndarray, size: int) -> np.ndarray:
        """Which of `rows` hold an array of `size` values."""


@dataclass(frozen=True, eq=False)
class PlaneRows:
    """One Stokes plane of some rows, with counts of the unflagged visibilities that it lost."""

    rows: Rows
    wanted: np.ndarray  # (row,) false for autocorrelations, and rows that are flagged or not chosen
    not_finite: int
    zeros: int
    cross_hands_dropped: bool


class WindowReader(Protocol):
    """The selected rows and channels of one spectral window in one file.

    It holds nothing open, so it can be sent to a worker. Antennas are numbered by name.
    """

    @property
    def path(self) -> Path: ...

    @property
    def frequencies(self) -> np.ndarray:
        """(channel,) Hz, rising."""

    def rows_at_times(self) -> tuple[np.ndarray, np.ndarray]:
        """Times that never fall, in MS seconds, and how many rows each stands for."""

    def between(self, first: float, last: float) -> Self | None:
        """Only its rows from the time `first` to the time `last`; None if there are none."""

    def within(self, low: float, high: float) -> Self | None:
        """Only its channels from `low` to `high` Hz; None if there are none."""

    def some_uvw(self, count: int) -> np.ndarray:
        """(row, 3) metres, of about so many rows from all over it."""

    def read(self, stokes: str, with_data: bool, keep_zeros: bool) -> dict[str, PlaneRows]:
        """Those of the `stokes` that it can give. Unless kept, exact zeros get no weight."""
