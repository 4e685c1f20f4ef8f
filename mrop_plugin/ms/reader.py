"""Reading an observation a span of time at a time, as blocks of plain arrays."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mrop_plugin.coverage.band import Band
from mrop_plugin.coverage.block import Block, Rows, assemble, with_channels
from mrop_plugin.coverage.outliers import SIGMAS, Outliers, find_outliers
from mrop_plugin.coverage.ranges import drop_by_position
from mrop_plugin.errors import DataError
from mrop_plugin.limits import MAX_BLOCK_TABLE
from mrop_plugin.ms.cells import read_cells
from mrop_plugin.ms.dataset import Dataset, Source
from mrop_plugin.ms.index import Runs
from mrop_plugin.ms.spelling import parse_uvrange
from mrop_plugin.ms.stokes import stokes_i
from mrop_plugin.ms.table import open_table
from mrop_plugin.ms.tally import Tally
from mrop_plugin.units import LIGHT_SPEED

# Peak bytes while a block is read, coded and measured.
_BYTES_PER_ROW = 160
_BYTES_PER_SAMPLE = 64
# Cells with all their correlations are reduced to Stokes I this many values at a time.
_RAW_VALUES = 2**20
# A block has tables of times by baselines, which stay small even if every row has its own time.
_MOST_TIMES = 4096
# With fewer channels than this, the noise must come from neighbours in time within a block.
_FEW = 8


@dataclass(frozen=True, eq=False)
class Span:
    """The rows of some consecutive times, in each source that has any."""

    parts: list[tuple[Source, Runs]]
    bytes: int


def plan_spans(dataset: Dataset, block_bytes: float) -> list[Span]:
    """Cut the observation, between integrations, into spans that take about `block_bytes`."""
    times = np.unique(np.concatenate([runs.time for runs in dataset.runs]))
    moments = [np.searchsorted(times, runs.time) for runs in dataset.runs]
    # A file's windows are laid side by side in a block, whether or not they share their rows.
    width = {
        path: len(
            np.unique(np.concatenate([s.frequencies for s in dataset.sources if s.path == path]))
        )
        for path in dataset.paths
    }
    stored, laid_out = np.zeros(len(times)), np.zeros(len(times))
    for source, runs, moment in zip(dataset.sources, dataset.runs, moments, strict=True):
        rows = np.bincount(moment, runs.length, len(times))
        stored += rows * (_BYTES_PER_ROW + _BYTES_PER_SAMPLE * len(source.channels))
        laid_out = np.maximum(laid_out, rows * _BYTES_PER_SAMPLE * width[source.path])
    spent = np.r_[0, np.cumsum(np.maximum(stored, laid_out))]

    fewest = _FEW if min(width.values()) < _FEW else 1
    count = math.ceil(spent[-1] / block_bytes)
    # An odd block out would leave the other threads idle.
    even_share = spent[-1] / (count + count % 2 if count > 1 else 1)
    cuts, most = [0], min(_MOST_TIMES, MAX_BLOCK_TABLE // len(dataset.antennas) ** 2)
    while (start := cuts[-1]) < len(times):
        stop = int(np.searchsorted(spent, spent[start] + even_share))
        cuts.append(min(max(stop, start + fewest), start + most, len(times)))
    spans = []
    for start, stop in pairwise(cuts):
        parts = [
            (source, runs[slice(*np.searchsorted(moment, [start, stop]))])
            for source, runs, moment in zip(dataset.sources, dataset.runs, moments, strict=True)
        ]
        spans.append(Span([p for p in parts if len(p[1])], int(spent[stop] - spent[start])))
    return spans


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns a span into one block for each band. It holds no open file, so it can travel.

    Placeholders are unflagged samples whose value or UVW is exactly zero. With `clip`, outliers
    from that many standard deviations are left out wherever the data are read.
    """

    bands: list[Band]
    uvrange: str = ""
    uv_limit: float = math.inf  # wavelengths: the edge of the image's uv grid
    keep_placeholders: bool = False
    clip: float | None = None
    count_outliers: bool = True  # even without `clip`

    def read(self, span: Span, with_data: bool) -> tuple[list[Block | None], Tally]:
        """A band with nothing usable in the span gives None."""
        parts, tally = self._read_rows(span, with_data)
        blocks = [assemble(rows) for rows in parts]
        if not (with_data and (self.clip or self.count_outliers)):
            return blocks, tally
        usable, outliers = list(tally.usable), list(tally.outliers)
        for number, block in enumerate(blocks):
            if block:
                far, outliers[number] = find_outliers(block, self.clip or SIGMAS)
                if self.clip and outliers[number].count:
                    blocks[number] = block.keeping(~far)
                    usable[number] -= outliers[number].count
        return blocks, replace(tally, usable=tuple(usable), outliers=tuple(outliers))

    def count(self, span: Span) -> Tally:
        return self._read_rows(span, with_data=False)[1]

    def _read_rows(self, span: Span, with_data: bool) -> tuple[list[list[Rows]], Tally]:
        ranges = [(r.low, r.high, r.physical) for r in parse_uvrange(self.uvrange)]
        limits = np.array(ranges, float).reshape(-1, 3), self.uv_limit
        parts: list[list[Rows]] = [[] for _ in self.bands]
        usable, windows, matched = [0] * len(self.bands), set(), frozenset[int]()
        not_finite, beyond, zero_uvw, zeros, reach, start = 0, 0, 0, 0, 0.0, math.inf
        for source, runs in span.parts:
            rows, wanted, invalid, blank = _read_source(
                source, runs, with_data, self.keep_placeholders
            )
            not_finite, zeros = not_finite + invalid, zeros + blank
            matched |= _matched(rows, ranges)
            nowhere = wanted & ~rows.uvw.any(axis=1)
            zero_uvw += int(np.count_nonzero(rows.weights[nowhere]))
            if not self.keep_placeholders:
                wanted &= ~nowhere
            for number, band in enumerate(self.bands):
                part = _within(rows, band)
                counts = drop_by_position(part.weights, wanted, part.uvw, part.frequencies, *limits)
                parts[number].append(part)
                usable[number] += counts[0]
                beyond, reach = beyond + counts[1], max(reach, counts[2])
                if counts[0]:
                    windows.add((number, source.location, source.setup.window))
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
            windows=frozenset(windows),
            ranges=matched,
        )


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


def _read_source(
    source: Source, runs: Runs, with_data: bool, keep_zeros: bool
) -> tuple[Rows, np.ndarray, int, int]:
    """The rows; which are wanted; how many unflagged samples were not finite, and how many zero."""
    numbers, time = runs.rows()
    with open_table(source.location) as main:
        first, second = main.take("ANTENNA1", numbers), main.take("ANTENNA2", numbers)
        uvw = main.take("UVW", numbers).astype(float, copy=False)
        wanted = first != second
        if "FLAG_ROW" in main.columns:
            wanted &= ~main.take("FLAG_ROW", numbers)
    if not wanted.all():
        first, second = first * wanted, second * wanted
    if min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= len(source.antennas):
        raise DataError(
            f"{source.path} has rows for antennas that its ANTENNA table lacks: export it again."
        )

    weights = np.empty((len(numbers), len(source.channels)), np.float32)
    values, differences = (np.empty(weights.shape if with_data else (0, 0), "c8") for _ in range(2))
    cut = slice(int(source.channels.min()), int(source.channels.max()) + 1)
    step = max(1, _RAW_VALUES // ((cut.stop - cut.start) * len(source.setup.correlations)))
    hands, channels = np.array(source.setup.hands), source.channels - cut.start
    counts = np.zeros(2, int)
    for start in range(0, len(numbers), step):
        rows = slice(start, start + step)
        with open_table(source.location) as main:
            data, flags, given = read_cells(main, source, numbers[rows], cut, with_data)
        flags[~wanted[rows]] = True
        outputs = values[rows], differences[rows], weights[rows]
        counts += stokes_i(data, flags, given, hands, channels, keep_zeros, *outputs)
    antennas = source.antennas[first], source.antennas[second]
    read = (values, differences) if with_data else (None, None)
    found = Rows(time, *antennas, uvw, source.frequencies, weights, *read)
    return found, wanted, int(counts[0]), int(counts[1])
