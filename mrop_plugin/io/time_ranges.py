"""Cutting an observation, between integrations, into ranges of time that are read at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrop_plugin.core.limits import MAX_BLOCK_TABLE
from mrop_plugin.io.protocol import WindowReader

# Peak bytes while a block is read, coded and averaged.
_BYTES_PER_ROW, _BYTES_PER_VISIBILITY = 160, 64
# What each further Stokes plane adds to those.
_PLANE_SHARE = 0.5
# A block has tables of times by baselines, which stay small even if every row has its own time.
_MOST_TIMES = 4096
#: With fewer channels than this, the noise must come from as many neighbours in time.
FEW = 8


@dataclass(frozen=True, eq=False)
class TimeRange:
    """The rows of some consecutive times, by the number of each window that has any."""

    windows: dict[int, WindowReader]
    end: float  # the last of those times
    bytes: int


def distinct_times(windows: Sequence[WindowReader]) -> np.ndarray:
    return np.unique(np.concatenate([window.rows_at_times()[0] for window in windows]))


def time_ranges(
    windows: Sequence[WindowReader],
    antennas: int,
    planes: int,
    most_bytes: float,
    stretches: int = 1,
) -> list[list[TimeRange]]:
    """Ranges that take at most about `most_bytes`, in so many `stretches` of equal data.

    The ends of the stretches owe nothing to `most_bytes`.
    """
    times = distinct_times(windows)
    # A file's windows are laid side by side in a block, whether or not they share their rows.
    widths = {
        path: len(np.unique(np.concatenate([w.frequencies for w in windows if w.path == path])))
        for path in {window.path for window in windows}
    }
    visibilities, stored, laid_out = np.zeros((3, len(times)))
    for window in windows:
        when, counts = window.rows_at_times()
        rows = np.bincount(np.searchsorted(times, when), counts, len(times))
        visibilities += rows * len(window.frequencies)
        stored += rows * (_BYTES_PER_ROW + _BYTES_PER_VISIBILITY * len(window.frequencies))
        laid_out = np.maximum(laid_out, rows * _BYTES_PER_VISIBILITY * widths[window.path])
    spent = np.r_[0, np.cumsum(np.maximum(stored, laid_out))] * (1 + _PLANE_SHARE * (planes - 1))
    fewest = FEW if min(widths.values()) < FEW else 1
    most = min(_MOST_TIMES, MAX_BLOCK_TABLE // antennas**2)

    def ranges(first: int, end: int) -> list[TimeRange]:
        count, cuts = math.ceil((spent[end] - spent[first]) / most_bytes), [first]
        # An odd block out would leave the other threads idle.
        share = (spent[end] - spent[first]) / (count + count % 2 * (count > 1 and stretches == 1))
        while (start := cuts[-1]) < end:
            stop = int(np.searchsorted(spent, spent[start] + share))
            cuts.append(min(max(stop, start + fewest), start + most, end))
        return [time_range(*cut) for cut in pairwise(cuts)]

    def time_range(start: int, stop: int) -> TimeRange:
        each = enumerate(window.between(times[start], times[stop - 1]) for window in windows)
        size = int(spent[stop] - spent[start])
        return TimeRange({n: part for n, part in each if part}, float(times[stop - 1]), size)

    before = np.r_[0, np.cumsum(visibilities)]
    edges = np.searchsorted(before, before[-1] * np.arange(stretches) / stretches)
    return [ranges(*edge) for edge in pairwise(np.unique([*edges, len(times)]).tolist())]
