"""Reading an observation a span of time at a time, as blocks of plain arrays."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrop_plugin.coverage.band import Band
from mrop_plugin.coverage.block import Block, Rows, assemble, with_channels
from mrop_plugin.errors import DataError
from mrop_plugin.ms.dataset import Dataset, Source
from mrop_plugin.ms.index import Runs
from mrop_plugin.ms.selection import parse_uvrange
from mrop_plugin.ms.stokes import drop_by_position, stokes_i
from mrop_plugin.ms.table import Table, open_table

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


@dataclass(frozen=True)
class Tally:
    """Counts of samples, which add up over spans."""

    usable: tuple[int, ...]  # in each band
    not_finite: int = 0
    beyond_grid: int = 0
    reach: float = 0.0  # the largest usable |u| or |v|, in wavelengths

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            tuple(a + b for a, b in zip(self.usable, other.usable, strict=True)),
            self.not_finite + other.not_finite,
            self.beyond_grid + other.beyond_grid,
            max(self.reach, other.reach),
        )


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
    cuts = [0]
    while (start := cuts[-1]) < len(times):
        stop = int(np.searchsorted(spent, spent[start] + even_share))
        cuts.append(min(max(stop, start + fewest), start + _MOST_TIMES, len(times)))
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
    """Turns a span into one block for each band. It holds no open file, so it can travel."""

    bands: list[Band]
    uvrange: str = ""
    uv_limit: float = math.inf  # wavelengths: the edge of the image's uv grid

    def read(self, span: Span, with_data: bool) -> tuple[list[Block | None], Tally]:
        """A band with nothing usable in the span gives None."""
        parts, tally = self._read_rows(span, with_data)
        return [assemble(rows) for rows in parts], tally

    def count(self, span: Span) -> Tally:
        return self._read_rows(span, with_data=False)[1]

    def _read_rows(self, span: Span, with_data: bool) -> tuple[list[list[Rows]], Tally]:
        ranges = [(r.low, r.high, r.physical) for r in parse_uvrange(self.uvrange)]
        limits = np.array(ranges, float).reshape(-1, 3), self.uv_limit
        parts: list[list[Rows]] = [[] for _ in self.bands]
        usable, not_finite, beyond, reach = [0] * len(self.bands), 0, 0, 0.0
        for source, runs in span.parts:
            rows, wanted, invalid = _read_source(source, runs, with_data)
            not_finite += invalid
            for number, band in enumerate(self.bands):
                part = _within(rows, band)
                counts = drop_by_position(part.weights, wanted, part.uvw, part.frequencies, *limits)
                parts[number].append(part)
                usable[number] += counts[0]
                beyond, reach = beyond + counts[1], max(reach, counts[2])
        return parts, Tally(tuple(usable), not_finite, beyond, reach)


def _within(rows: Rows, band: Band) -> Rows:
    start = np.searchsorted(rows.frequencies, band.frequencies[0])
    stop = np.searchsorted(rows.frequencies, band.frequencies[-1], side="right")
    return with_channels(rows, slice(start, stop))


def _read_source(source: Source, runs: Runs, with_data: bool) -> tuple[Rows, np.ndarray, int]:
    """The rows; which are cross-correlations; how many unflagged samples were not finite."""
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
    hands, channels, invalid = np.array(source.setup.hands), source.channels - cut.start, 0
    for start in range(0, len(numbers), step):
        rows = slice(start, start + step)
        with open_table(source.location) as main:
            data, flags, given = _read_cells(main, source, numbers[rows], cut, with_data)
        flags[~wanted[rows]] = True
        outputs = values[rows], differences[rows], weights[rows]
        invalid += stokes_i(data, flags, given, hands, channels, *outputs)
    antennas = source.antennas[first], source.antennas[second]
    read = (values, differences) if with_data else (None, None)
    return Rows(time, *antennas, uvw, source.frequencies, weights, *read), wanted, invalid


def _read_cells(
    main: Table, source: Source, rows: np.ndarray, cut: slice, with_data: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Data, flags and weights, as (row, channel, correlation); the weights may have one channel."""
    stored, correlations = len(source.setup.frequencies), len(source.setup.correlations)
    shape = (len(rows), cut.stop - cut.start, correlations)

    def take(column: str, chosen: np.ndarray) -> np.ndarray:
        cells = main.take(column, chosen, None if shape[1] == stored else cut)
        if cells.shape[1:] != shape[1:]:
            raise DataError(
                f"The {column} cells of {source.path} do not have the {stored} channels and "
                f"{correlations} correlations that its subtables give: export the set again."
            )
        return cells

    def spectrum() -> tuple[np.ndarray | None, np.ndarray]:
        """WEIGHT_SPECTRUM's cells that hold values, if any do, and which rows those are."""
        column = "WEIGHT_SPECTRUM"
        filled = np.full(len(rows), column in main.columns)
        try:
            return (take(column, rows) if filled[0] else None), filled
        except (RuntimeError, DataError):
            filled = main.filled(column, rows, stored * correlations)
            return (take(column, rows[filled]) if filled.any() else None), filled

    flags = take("FLAG", rows) if "FLAG" in main.columns else np.zeros(shape, bool)
    by_channel, filled = spectrum()
    if by_channel is not None and filled.all():
        weights = by_channel
    else:
        weights = main.take("WEIGHT", rows)[:, None]
        if weights.shape != (len(rows), 1, correlations):
            raise DataError(f"WEIGHT in {source.path} has the wrong shape: run CASA's initweights.")
        if by_channel is not None:
            weights = weights.repeat(shape[1], axis=1)
            weights[filled] = by_channel
    data = take(source.column, rows) if with_data else np.empty((0, 0, 0))
    return (
        np.ascontiguousarray(data, np.complex64),
        np.ascontiguousarray(flags, bool),
        np.ascontiguousarray(weights, np.float32),
    )
