"""What a selection keeps of an archive's visibilities."""

import zlib
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import Block


@dataclass(frozen=True, eq=False, repr=False)
class Kept:
    """The baselines, times and channels of an archive that a selection keeps.

    A visibility is kept if its baseline, its time and its channel all are.
    """

    baselines: np.ndarray  # (antenna, antenna) bool
    times: np.ndarray  # MS seconds
    frequencies: np.ndarray  # Hz

    def of(self, block: Block) -> np.ndarray:
        """(row, channel) bool."""
        rows = self.baselines[block.antenna1, block.antenna2]
        rows &= np.isin(block.times, self.times)[block.layer]
        return np.outer(rows, np.isin(block.frequencies, self.frequencies))

    def __repr__(self) -> str:
        """A checkpoint knows its run by this."""
        return f"Kept{[zlib.crc32(array.tobytes()) for array in vars(self).values()]}"
