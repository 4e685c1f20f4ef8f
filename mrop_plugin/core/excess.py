"""How much noisier some of an archive's data proved than their weights say."""

import zlib
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import Block


@dataclass(frozen=True, eq=False, repr=False)
class Excess:
    """Factors on the variance, for each baseline in cells of time and frequency."""

    factors: np.ndarray  # (baseline, time cell, frequency cell), at least 1
    times: np.ndarray  # (time cell,) the first of each, in MS seconds
    frequencies: np.ndarray  # (frequency cell,) likewise, in Hz

    def cells(self, block: Block) -> np.ndarray:
        """(row, channel) the flat place of each visibility among the `factors`."""
        when, where = (
            np.searchsorted(starts[1:], values, "right")
            for starts, values in ((self.times, block.times), (self.frequencies, block.frequencies))
        )
        rows = block.baseline.astype(np.int64) * len(self.times) + when[block.layer]
        return rows[:, None] * len(self.frequencies) + where

    def of(self, block: Block) -> np.ndarray:
        """(row, channel)"""
        return self.factors.ravel()[self.cells(block)]

    def __repr__(self) -> str:
        """A checkpoint knows its run by this."""
        return f"Excess({zlib.crc32(self.factors.tobytes())})"
