"""Reading an observation a range of time at once, as blocks of plain arrays."""

import math
import operator
from dataclasses import dataclass, field, replace
from itertools import repeat

import numpy as np

from mrop_plugin.core.band import Band
from mrop_plugin.core.block import Block, Rows, assemble, with_channels
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.core.uv_ranges import drop_by_position
from mrop_plugin.io.outliers import SIGMAS, Outliers, find_outliers
from mrop_plugin.io.protocol import PlaneRows
from mrop_plugin.io.spelling import parse_uvrange
from mrop_plugin.io.tally import NEVER, Tally
from mrop_plugin.io.time_ranges import TimeRange
from mrop_plugin.runtime.threads import threaded_map

#: One Stokes plane of a range of time: a block for each band, or None if it has nothing usable.
Read = tuple[list[Block | None], Tally]


@dataclass(eq=False)
class _Judged:
    """The first plane that has some coverage in a band, and what was found of its outliers."""

    weights: list[np.ndarray]  # of its rows, as they were read
    block: Block | None
    outliers: Outliers = field(default_factory=Outliers)
    kept: np.ndarray | None = None  # (row, channel), if any were left out

    def clipped(self, block: Block | None) -> Block | None:
        return block.keeping(self.kept) if block and self.kept is not None else block


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a range of time into one block for each band. It holds no open file, so it can travel.

    Placeholders are unflagged visibilities whose value or UVW is exactly zero. With `clip`,
    outliers from that many standard deviations are left out wherever the data are read.
    """

    bands: list[Band]
    uvrange: str = ""
    uv_limit: float = math.inf  # wavelengths: the edge of the image's uv grid
    keep_placeholders: bool = False
    clip: float | None = None
    count_outliers: bool = True  # even without `clip`
    stokes: str = "I"

    def read(self, time_range: TimeRange, with_data: bool) -> Read:
        """Only the first of its planes."""
        return replace(self, stokes=self.stokes[0]).read_planes(time_range, with_data)[0]

    def read_planes(self, time_range: TimeRange, with_data: bool, threads: int = 1) -> list[Read]:
        """Planes with the same flags and weights get blocks whose `weights` are one array.

        The first of them is the one that is searched for outliers, which all of them then lose.
        The `threads` share the bands.
        """
        planes, read = self._read_rows(time_range, with_data), list[Read]()
        coverages: list[list[_Judged]] = [[] for _ in self.bands]
        while planes:  # popped, so that each one's rows are freed
            parts, tally = planes.pop(0)
            bands = zip(parts, coverages, repeat(with_data))
            made = threaded_map(lambda band: self._block(*band), bands, min(threads, len(parts)))
            blocks, outliers = zip(*made, strict=True)
            lost = (outlier.count if self.clip else 0 for outlier in outliers)
            usable = tuple(map(operator.sub, tally.usable, lost))
            read.append((list(blocks), replace(tally, usable=usable, outliers=outliers)))
        return read

    def _block(
        self, rows: list[Rows], earlier: list[_Judged], with_data: bool
    ) -> tuple[Block | None, Outliers]:
        """One band of a plane. If its coverage is none of the `earlier` planes', it joins those."""
        if not rows:
            return None, Outliers()
        weights = [row.weights for row in rows]
        if first := next((other for other in earlier if _equal(other.weights, weights)), None):
            if with_data and first.block and (block := first.clipped(assemble(rows))):
                shared = replace(first.block, visibilities=block.visibilities, differences=None)
                return shared, first.outliers
            return first.block, first.outliers
        first = _Judged(weights, assemble(rows))
        if first.block and with_data and (self.clip or self.count_outliers):
            far, first.outliers = find_outliers(first.block, self.clip or SIGMAS)
            first.kept = ~far if self.clip and first.outliers.count else None
            first.block = first.clipped(first.block)
        earlier.append(first)
        return first.block, first.outliers

    def count(self, time_range: TimeRange) -> Tally:
        """Of all its planes together."""
        first, *others = (tally for _, tally in self._read_rows(time_range, with_data=False))
        return sum(others, first)

    def _read_rows(
        self, time_range: TimeRange, with_data: bool
    ) -> list[tuple[list[list[Rows]], Tally]]:
        options = self.stokes, with_data, self.keep_placeholders
        read = {number: window.read(*options) for number, window in time_range.windows.items()}
        return [
            self._select({n: planes.pop(plane) for n, planes in read.items() if plane in planes})
            for plane in self.stokes
        ]

    def _select(self, read: dict[int, PlaneRows]) -> tuple[list[list[Rows]], Tally]:
        """One plane's rows for each band, from those of each window."""
        ranges = [(r.low, r.high, r.physical) for r in parse_uvrange(self.uvrange)]
        limits = np.array(ranges, float).reshape(-1, 3), self.uv_limit
        parts: list[list[Rows]] = [[] for _ in self.bands]
        usable, windows, matched = [0] * len(self.bands), set(), frozenset[int]()
        not_finite, beyond, zero_uvw, zeros, reach, start = 0, 0, 0, 0, 0.0, NEVER
        for window, formed in read.items():
            rows, wanted = formed.rows, formed.wanted
            not_finite, zeros = not_finite + formed.not_finite, zeros + formed.zeros
            matched |= _matched(rows, ranges)
            nowhere = wanted & ~rows.uvw.any(axis=1)
            zero_uvw += int(np.count_nonzero(rows.weights[nowhere]))
            if not self.keep_placeholders:
                wanted = wanted & ~nowhere
            for number, band in enumerate(self.bands):
                if (
                    band.frequencies[0] > rows.frequencies[-1]
                    or band.frequencies[-1] < rows.frequencies[0]
                ):
                    continue
                part = _within(rows, band)
                counts = drop_by_position(part.weights, wanted, part.uvw, part.frequencies, *limits)
                parts[number].append(part)
                usable[number] += counts[0]
                beyond, reach = beyond + counts[1], max(reach, counts[2])
                if counts[0]:
                    windows.add((number, window))
                    start = min(start, float(part.time[part.weights.any(axis=1)].min()))
        return parts, Tally(
            usable=tuple(usable),
            outliers=(Outliers(),) * len(self.bands),
            not_finite=not_finite,
            beyond_grid=beyond,
            zero_uvw=zero_uvw,
            zeros=zeros,
            reach=reach,
            start_time=start,
            windows=tuple(sorted(windows)),
            ranges=tuple(sorted(matched)),
            cross_hands_dropped=any(formed.cross_hands_dropped for formed in read.values()),
        )


def _equal(these: list[np.ndarray], those: list[np.ndarray]) -> bool:
    return len(these) == len(those) and all(map(np.array_equal, these, those))


def _within(rows: Rows, band: Band) -> Rows:
    start = np.searchsorted(rows.frequencies, band.frequencies[0])
    stop = np.searchsorted(rows.frequencies, band.frequencies[-1], side="right")
    return with_channels(rows, slice(start, stop))


def _matched(rows: Rows, ranges: list[tuple[float, float, bool]]) -> frozenset[int]:
    """The `ranges` that some baseline reaches into, flagged or not."""
    if not ranges:
        return frozenset()
    metres = np.hypot(*rows.uvw[rows.antenna1 != rows.antenna2, :2].T)
    scales = {False: (1.0, 1.0), True: tuple(rows.frequencies[[0, -1]] / LIGHT_SPEED)}
    return frozenset(
        number
        for number, (low, high, physical) in enumerate(ranges)
        if ((metres * scales[physical][0] <= high) & (metres * scales[physical][1] >= low)).any()
    )
