"""A long vector of which each block knows a few places, summed without ever copying it whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Scattered:
    """The (`size`,) sum of some `pieces`. `np.asarray` gives it.

    A piece is distinct places and their values; or all places, as a slice, and theirs.
    """

    size: int
    pieces: tuple[tuple[np.ndarray | slice, np.ndarray], ...]

    def __add__(self, other: "Scattered") -> "Scattered":
        both = Scattered(self.size, self.pieces + other.pieces)
        # Gathering passes over the whole vector, so it waits until it has as much to add.
        if sum(len(values) for _, values in both.pieces) < 1.5 * self.size:
            return both
        return Scattered(self.size, ((slice(None), np.asarray(both)),))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        total = np.zeros(self.size, dtype or complex)
        for places, values in self.pieces:
            total[places] += values
        return total
