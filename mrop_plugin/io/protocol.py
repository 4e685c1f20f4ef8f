"""What compressing needs of a file of visibilities. A new format implements this, and no more."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from mrop_plugin.core.block import Rows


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
