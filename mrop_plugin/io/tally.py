"""What reading an observation found, and what it left out."""

import sys
from dataclasses import dataclass

from mrop_plugin.io.outliers import Outliers

#: Later than any time. JSON has no infinity.
NEVER = sys.float_info.max


@dataclass(frozen=True)
class Tally:
    """Counts of visibilities, which add up. Those that need the data are 0 without them."""

    usable: tuple[int, ...]  # in each band
    outliers: tuple[Outliers, ...]  # in each band, clipped or not
    not_finite: int = 0
    beyond_grid: int = 0
    zero_uvw: int = 0
    zeros: int = 0
    reach: float = 0.0  # the largest usable |u| or |v|, in wavelengths
    start_time: float = NEVER  # of the first usable visibility
    windows: tuple[tuple[int, ...], ...] = ()  # each band and window that gave one
    ranges: tuple[int, ...] = ()  # the items of --uvrange that hold a baseline
    cross_hands_dropped: bool = False  # some that hold data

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
            tuple(sorted({*self.windows, *other.windows})),
            tuple(sorted({*self.ranges, *other.ranges})),
            self.cross_hands_dropped or other.cross_hands_dropped,
        )
