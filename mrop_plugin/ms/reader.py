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
from mrop_plugin.ms.stokes import form_plane, formula, holds_data, unkept_cross_hands
from mrop_plugin.ms.table import open_table
from mrop_plugin.ms.tally import Tally
from mrop_plugin.units import LIGHT_SPEED

# Peak bytes while a block is read, coded and measured.
_BYTES_PER_ROW = 160
_BYTES_PER_SAMPLE = 64
# What each further Stokes plane adds to those.
_PLANE_SHARE = 0.5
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
    spent *= 1 + _PLANE_SHARE * (len(dataset.stokes) - 1)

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


#: One Stokes plane of a span: a block for each band, or None if it has nothing usable.
Read = tuple[list[Block | None], Tally]


@dataclass(frozen=True, eq=False)
class _Formed:
    """One Stokes plane of a source's rows, with counts of the unflagged samples that it lost."""

    rows: Rows
    wanted: np.ndarray  # (row,)
    not_finite: int
    zeros: int
    cross_hands_dropped: bool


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
    stokes: str = "I"

    def read(self, span: Span, with_data: bool) -> Read:
        """Only the first of its planes."""
        return replace(self, stokes=self.stokes[0]).read_planes(span, with_data)[0]

    def read_planes(self, span: Span, with_data: bool) -> list[Read]:
        """Planes with the same flags and weights get blocks whose `weights` are one array.

        The first of them is the one that is searched for outliers, which all of them then lose.
        """
        planes, read = self._read_rows(span, with_data), list[Read]()
        judged = with_data and (self.clip or self.count_outliers)
        # For each band: the first plane's rows, block and outliers, of each coverage.
        firsts: list[list[tuple]] = [[] for _ in self.bands]
        while planes:
            (parts, tally), blocks = planes.pop(0), []
            usable, outliers = list(tally.usable), list(tally.outliers)
            for number, rows in enumerate(parts):
                weights, far = [own.weights for own in rows], None
                twin = next((own for own in firsts[number] if _equal(own[0], weights)), None)
                block = assemble(rows) if with_data or not twin else twin[1]
                if twin:
                    far, outliers[number] = twin[2:]
                elif block and judged:
                    far, outliers[number] = find_outliers(block, self.clip or SIGMAS)
                if block and far is not None and self.clip and outliers[number].count:
                    block = block.keeping(~far)
                    usable[number] -= outliers[number].count
                if not twin:
                    firsts[number].append((weights, block, far, outliers[number]))
                elif block:
                    block = replace(twin[1], visibilities=block.visibilities, differences=None)
                blocks.append(block)
            read.append((blocks, replace(tally, usable=tuple(usable), outliers=tuple(outliers))))
        return read

    def count(self, span: Span) -> Tally:
        """Of all its planes together."""
        first, *others = (tally for _, tally in self._read_rows(span, with_data=False))
        return sum(others, first)

    def _read_rows(self, span: Span, with_data: bool) -> list[tuple[list[list[Rows]], Tally]]:
        options = self.stokes, with_data, self.keep_placeholders
        read = [(source, _read_source(source, runs, *options)) for source, runs in span.parts]
        return [
            self._select([(source, own.pop(plane)) for source, own in read if plane in own])
            for plane in self.stokes
        ]

    def _select(self, read: list[tuple[Source, _Formed]]) -> tuple[list[list[Rows]], Tally]:
        """One plane's rows for each band."""
        ranges = [(r.low, r.high, r.physical) for r in parse_uvrange(self.uvrange)]
        limits = np.array(ranges, float).reshape(-1, 3), self.uv_limit
        parts: list[list[Rows]] = [[] for _ in self.bands]
        usable, windows, matched = [0] * len(self.bands), set(), frozenset[int]()
        not_finite, beyond, zero_uvw, zeros, reach, start = 0, 0, 0, 0, 0.0, math.inf
        for source, formed in read:
            rows, wanted = formed.rows, formed.wanted
            not_finite, zeros = not_finite + formed.not_finite, zeros + formed.zeros
            matched |= _matched(rows, ranges)
            nowhere = wanted & ~rows.uvw.any(axis=1)
            zero_uvw += int(np.count_nonzero(rows.weights[nowhere]))
            if not self.keep_placeholders:
                wanted = wanted & ~nowhere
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
            cross_hands_dropped=any(formed.cross_hands_dropped for _, formed in read),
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


def _read_source(
    source: Source, runs: Runs, stokes: str, with_data: bool, keep_zeros: bool
) -> dict[str, _Formed]:
    """Those of the `stokes` that it can give."""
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

    setup, shape = source.setup, (len(numbers), len(source.channels))
    formulas = {plane: formula(setup, plane) for plane in stokes if setup.hands(plane)}
    outputs = {
        plane: (
            np.empty(shape if with_data else (0, 0), "c8"),
            np.empty(shape if with_data and plane == "I" else (0, 0), "c8"),
            np.empty(shape, np.float32),
        )
        for plane in formulas
    }
    cut = slice(int(source.channels.min()), int(source.channels.max()) + 1)
    step = max(1, _RAW_VALUES // ((cut.stop - cut.start) * len(setup.correlations)))
    counts, channels = {plane: np.zeros(2, int) for plane in formulas}, source.channels - cut.start
    unkept, dropped = unkept_cross_hands(setup, stokes), False
    for start in range(0, len(numbers) if formulas else 0, step):
        rows = slice(start, start + step)
        with open_table(source.location) as main:
            data, flags, given = read_cells(main, source, numbers[rows], cut, with_data)
        flags[~wanted[rows]] = True
        dropped = dropped or any(holds_data(data, flags, hand) for hand in unkept)
        for plane, how in formulas.items():
            own = (array[rows] for array in outputs[plane])
            counts[plane] += form_plane(data, flags, given, *how, channels, keep_zeros, *own)
    where = time, source.antennas[first], source.antennas[second], uvw, source.frequencies
    return {
        plane: _Formed(
            Rows(*where, weights, *(own if len(own) else None for own in read)),
            wanted,
            int(counts[plane][0]),
            int(counts[plane][1]),
            dropped,
        )
        for plane, (*read, weights) in outputs.items()
    }
