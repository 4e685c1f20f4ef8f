"""What must be known of a band's whole coverage before any one block can be weighted or averaged.

Two passes over the blocks find it. The first counts density and follows each baseline's runs; the
second sums the imaging weights of each window. Compressing and imaging both start here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.archive.blocks import StoredBlock
from mrop_plugin.coverage.block import Block, occupied_batches
from mrop_plugin.coverage.weighting import (
    Density,
    ImagingWeights,
    Weighting,
    over_natural,
    weight_sums,
)
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Field, Geometry
from mrop_plugin.limits import require_memory
from mrop_plugin.operators.response import Moments, Response, WideResponse
from mrop_plugin.operators.windows import OpenRuns, WindowRule
from mrop_plugin.ordering import stable_order
from mrop_plugin.progress import track
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import Streams
from mrop_plugin.spectrum import Passband
from mrop_plugin.units import LIGHT_SPEED

_BYTES_PER_WINDOW = 40


@dataclass(frozen=True, eq=False)
class Coverage:
    """A band's blocks, and the settings that turn them into windows."""

    field: Field
    weighting: Weighting
    average: float
    streams: Streams
    frequencies: np.ndarray
    blocks: Sequence[StoredBlock]
    planned_factors: np.ndarray | None = None

    @property
    def rule(self) -> WindowRule:
        return WindowRule.of(self.field, self.frequencies, self.average)


@dataclass(frozen=True, eq=False)
class Start:
    """What a block needs of the blocks before it, and which channels it has."""

    samples: int
    batches: int
    runs: OpenRuns | None
    frequencies: np.ndarray


@dataclass(frozen=True, eq=False)
class WindowTable:
    """The windows of all baselines, empty ones too, numbered `first[baseline]` + rank."""

    first: np.ndarray
    weights: np.ndarray  # ΣW
    powers: np.ndarray  # s = ΣW²σ² / ΣW
    index: np.ndarray  # the place among those that are not empty


@dataclass(frozen=True, eq=False)
class Late:
    """Other imaging weights W′ than the archive's, which act on whole windows."""

    imaging: ImagingWeights
    total: float  # their sum, before they are scaled to sum to 1
    factors: np.ndarray | None  # with averaging, √(ΣW′ / ΣW) for each window of the table

    def weights(self, block: Block) -> np.ndarray:
        """(row, channel) W′."""
        return self.imaging.of(block) / self.total


@dataclass(frozen=True, eq=False)
class Sampling:
    """With `late` weights, the layout, the response, the passband and `w_rms` are theirs."""

    coverage: Coverage
    starts: list[Start]
    imaging: ImagingWeights
    imaging_total: float  # the sum of imaging weights, before they are scaled to sum to 1
    natural_total: float
    occupied_cells: int
    layout: Layout
    table: WindowTable | None
    response: Response | WideResponse | None
    passband: Passband
    w_rms: float  # wavelengths, under the imaging weights
    late: Late | None = None

    def weights(self, block: Block) -> np.ndarray:
        """(row, channel) imaging weights W."""
        weights = self.imaging.of(block)
        weights /= self.imaging_total
        return weights

    def window_powers(self) -> np.ndarray:
        """(window,) the variance s of each one's value for unit noise, before any late weight."""
        if self.table:
            return self.table.powers[self.table.weights > 0]
        return self._by_batch(lambda block: over_natural(self.weights(block), block.weights))

    def late_factors(self) -> np.ndarray | float:
        """(window,) what the late weights multiply each one's value by."""
        if not (late := self.late):
            return 1.0
        if self.table and late.factors is not None:
            return late.factors[self.table.weights > 0]
        return self._by_batch(
            lambda own: np.sqrt(over_natural(late.weights(own), self.weights(own)))
        )

    def variances(self, model: Model) -> np.ndarray | float:
        """Of each real number of the `model`'s measurements, for unit noise."""
        return model.stored_as.variances(model.layout, model.measurements, self.window_powers)

    def _by_batch(self, of: Callable[[Block], np.ndarray]) -> np.ndarray:
        """What `of` gives each usable sample, in the order of windows that are not averaged."""
        parts = []
        for block in (stored.load() for stored in self.coverage.blocks):
            usable = block.weights > 0
            order = stable_order(_batch_numbers(block)[block.layer][usable])
            parts.append(of(block)[usable][order].astype(np.float32))
        return np.concatenate(parts)

    def batches(self, number: int, block: Block) -> np.ndarray:
        """(row, channel): the batch of each usable sample of block `number`, without averaging."""
        return _batch_numbers(block)[block.layer] + self.starts[number].batches

    def runs(self, number: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each row of block `number`: its run's first window, and its windows to a hertz."""
        return _runs(self.coverage, self.starts[number], block)


def block_bytes(shape: Sequence[int]) -> int:
    """The peak memory of working on a block, gridding included."""
    rows, channels = shape
    return rows * (110 + 90 * channels)


def blocks_at_once(coverage: Coverage, workers: Workers) -> int:
    largest = max(block_bytes(block.shape) for block in coverage.blocks)
    return min(workers.own_threads, workers.width(largest), len(coverage.blocks))


def analyse(coverage: Coverage, made_for: Geometry, workers: Workers) -> Sampling:
    """`made_for` decides nothing here: it is passed on to the model, for its default size."""
    width = blocks_at_once(coverage, workers)
    density, starts, end, counts = _first_pass(coverage, width)
    imaging = density.weights()
    if coverage.planned_factors is not None:
        imaging = replace(imaging, factors=coverage.planned_factors)

    first, size = np.cumsum(counts) - counts, int(counts.sum()) if coverage.average else end.batches
    require_memory(
        size * _BYTES_PER_WINDOW,
        f"Keeping track of {size:,} windows",
        "use more --bands, a smaller image or a larger --average",
    )
    totals, moments, passband, w_power = sum_weights(coverage, starts, imaging, first, size, width)
    weights, squares = totals[0], totals[1:]
    total = float(weights.sum())
    weights /= total
    squares /= total**2
    table, response, none = None, None, np.zeros(0)
    if coverage.average:
        image_power, powers = float(squares[0].sum()), over_natural(squares[0], weights)
        index = np.cumsum(weights > 0) - 1
        table = WindowTable(first, weights.astype(np.float32), powers.astype(np.float32), index)
        sums = int(index[-1]) + 1, image_power, float(powers.sum()), none, none
        response = moments.response()
    else:
        powers = squares[1] * total
        sums = end.samples, float(squares[0].sum()), float(powers.sum()), weights, powers
    windows, baselines = sums[0], int(np.count_nonzero(counts))
    layout = Layout(made_for, coverage.streams, end.samples, windows, baselines, *sums[1:])
    natural, occupied = float(density.sums.sum()), density.occupied_cells()
    spread = response, passband, (w_power / total) ** 0.5
    return Sampling(coverage, starts, imaging, total, natural, occupied, layout, table, *spread)


def _first_pass(coverage: Coverage, width: int) -> tuple[Density, list[Start], Start, np.ndarray]:
    """The density; each block's start; the end; each baseline's windows (1 with no averaging)."""
    antennas = len(coverage.streams.antennas)
    density, starts = Density(coverage.field, coverage.weighting), []
    runs = OpenRuns.none(antennas * (antennas - 1) // 2)
    samples = batches = 0
    loaded = threaded_map(lambda stored: stored.load(), coverage.blocks, width)
    for block in track(loaded, "Counting density", len(coverage.blocks)):
        baseline = block.baseline
        present = baseline[np.flatnonzero(np.diff(baseline, prepend=-1))]
        before = runs[present] if coverage.average else None
        starts.append(Start(samples, batches, before, block.frequencies))
        density.add(block.uvw, block.frequencies, block.weights)
        samples += int(np.count_nonzero(block.weights))
        if before is None:
            batches += int(_batch_numbers(block)[-1, -1]) + 1
            runs.windows[present] = 1
        else:
            runs[present] = coverage.rule.follow(before, baseline, block.uvw)[0]
    return density, starts, Start(samples, batches, None, coverage.frequencies), runs.windows


def sum_weights(
    coverage: Coverage,
    starts: list[Start],
    imaging: ImagingWeights,
    first: np.ndarray,
    size: int,
    width: int,
) -> tuple[np.ndarray, Moments, Passband, float]:
    """ΣW and ΣW²σ² for each window; with no averaging, those and ΣWσ² for each batch.

    Last comes ΣWw² of all the samples, in wavelengths.
    """
    moments = Moments(size if coverage.average else 1)
    by_channel, w_powers = [np.zeros(0)] * len(starts), np.zeros(len(starts))

    def block_sums(number: int) -> tuple[np.ndarray, np.ndarray, tuple | None]:
        block = coverage.blocks[number].load()
        weights = imaging.of(block)
        by_channel[number] = np.einsum("rc->c", weights)
        by_row = np.einsum("rc,c->r", weights, (block.frequencies / LIGHT_SPEED) ** 2)
        w_powers[number] = np.sum(by_row * block.uvw[:, 2] ** 2)
        if not coverage.average:
            labels = _batch_numbers(block)[block.layer]
            places = starts[number].batches + np.arange(labels.max() + 1)
            return places, weight_sums(labels, weights, block.weights, len(places)), None
        baseline, runs = block.baseline, _runs(coverage, starts[number], block)
        labels, rows, ranks = coverage.rule.label(baseline, *runs, block.frequencies, weights > 0)
        places = first[baseline[rows]] + ranks
        sums = weight_sums(labels, weights, block.weights, len(places))
        return places, sums, moments.of(labels, places, block.uvw, block.frequencies, weights)

    totals = np.zeros((2 if coverage.average else 3, size))
    parts = threaded_map(block_sums, range(len(starts)), width)
    for places, sums, own_moments in track(parts, "Weighting", len(starts)):
        totals[:, places] += sums[: len(totals)]
        if own_moments:
            moments.add(*own_moments)
    passband = Passband.of([start.frequencies for start in starts], by_channel)
    return totals, moments, passband, float(w_powers.sum())


def _runs(coverage: Coverage, start: Start, block: Block) -> tuple[np.ndarray, np.ndarray]:
    assert start.runs is not None
    return coverage.rule.follow(start.runs, block.baseline, block.uvw)[1:]


def _batch_numbers(block: Block) -> np.ndarray:
    """(layer, channel): batches counted by time and then frequency, leaving out empty ones."""
    occupied = occupied_batches(block.layer, block.weights, len(block.times))
    return np.cumsum(occupied).reshape(occupied.shape) - 1
