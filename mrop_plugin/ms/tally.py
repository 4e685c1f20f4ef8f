"""What reading an observation found, and what it left out."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from mrop_plugin.coverage.outliers import Outliers


@dataclass(frozen=True)
class Tally:
    """Counts of samples, which add up over spans. Those that need the data are 0 without them.

    Two are equal if they found the same samples usable.
    """

    usable: tuple[int, ...]  # in each band
    outliers: tuple[Outliers, ...] = field(compare=False)  # in each band, clipped or not
    not_finite: int = 0
    beyond_grid: int = 0
    zero_uvw: int = 0
    zeros: int = field(default=0, compare=False)
    reach: float = 0.0  # the largest usable |u| or |v|, in wavelengths
    start_time: float = math.inf  # of the first usable sample
    windows: frozenset[tuple[int, Path, int]] = frozenset()  # band, file and window that gave one
    ranges: frozenset[int] = frozenset()  # the items of --uvrange that hold a baseline
    cross_hands_dropped: bool = field(default=False, compare=False)  # some that hold data

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            tuple(a + b for a, b in zip(self.usable, other.usable, strict=True)),
            tuple(a + b for a, b in zip(self.outliers, other.outliers, strict=True)),
            self.not_finite + other.not_finite,
            self.beyond_grid + other.beyond_grid,
            self.zero_uvw + other.zero_uvw,
            self.zeros + other.zeros,
            max(self.reach, other.reach),
            min(self.start_time, other.start_time),
            self.windows | other.windows,
            self.ranges | other.ranges,
            self.cross_hands_dropped or other.cross_hands_dropped,
        )
