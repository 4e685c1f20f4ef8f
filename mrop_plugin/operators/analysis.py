"""Two passes over a band's blocks, which find its `Sampling`. Compressing and imaging start here.

The first counts density and follows each baseline's runs; the second sums the imaging weights of
each window.
"""

from dataclasses import replace

import numpy as np

from mrop_plugin.coverage.weighting import (
    Density,
    ImagingWeights,
    over_natural,
    weight_sums,
)
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Geometry
from mrop_plugin.limits import require_memory
from mrop_plugin.operators.cadence import Cadence
from mrop_plugin.operators.response import Moments
from mrop_plugin.operators.sampling import (
    Coverage,
    Sampling,
    Start,
    WindowTable,
    batch_numbers,
    block_bytes,
)
from mrop_plugin.operators.windows import OpenRuns
from mrop_plugin.progress import track
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.spectrum import Passband
from mrop_plugin.units import LIGHT_SPEED

_BYTES_PER_WINDOW = 40


def blocks_at_once(coverage: Coverage, workers: Workers) -> int:
    largest = max(block_bytes(block.shape) for block in coverage.blocks)
    return min(workers.own_threads, workers.width(largest), len(coverage.blocks))


def analyse(coverage: Coverage, made_for: Geometry, workers: Workers) -> Sampling:
    """`made_for` decides nothing here: it is passed on to the model, for its default size."""
    width = blocks_at_once(coverage, workers)
    density, starts, end, counts, cadence = _first_pass(coverage, width)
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
    spread = response, passband, (w_power / total) ** 0.5, cadence
    return Sampling(coverage, starts, imaging, total, natural, occupied, layout, table, *spread)


def _first_pass(
    coverage: Coverage, width: int
) -> tuple[Density, list[Start], Start, np.ndarray, Cadence]:
    """The density; each block's start; the end; each baseline's windows (1 with no averaging)."""
    antennas = len(coverage.streams.antennas)
    density, starts, times = Density(coverage.field, coverage.weighting), [], []
    runs = OpenRuns.none(antennas * (antennas - 1) // 2)
    rows, begun = np.zeros((2, len(runs.rank)), np.int64)
    samples = batches = 0
    loaded = threaded_map(lambda stored: stored.load(), coverage.blocks, width)
    for block in track(loaded, "Counting density", len(coverage.blocks)):
        baseline = block.baseline
        firsts = np.flatnonzero(np.diff(baseline, prepend=-1))
        present = baseline[firsts]
        before = runs[present] if coverage.average else None
        starts.append(Start(samples, batches, before, block.frequencies))
        density.add(block.uvw, block.frequencies, block.weights)
        samples += int(np.count_nonzero(block.weights))
        times.append(block.times)
        rows[present] += _changes(block.times[block.layer], firsts, -np.inf)
        if before is None:
            batches += int(batch_numbers(block)[-1, -1]) + 1
            runs.windows[present] = 1
        else:
            runs[present], ranks, _ = coverage.rule.follow(before, block)
            begun[present] += _changes(ranks, firsts, np.where(before.windows, before.rank, -1))
    cadence = Cadence(np.unique(np.concatenate(times)), rows, begun if coverage.average else rows)
    end = Start(samples, batches, None, coverage.frequencies)
    return density, starts, end, runs.windows, cadence


def _changes(values: np.ndarray, firsts: np.ndarray, before: np.ndarray | float) -> np.ndarray:
    """How often the (row,) `values` change on each baseline, whose rows start at `firsts`."""
    earlier = np.roll(values, 1)
    earlier[firsts] = before
    return np.add.reduceat(values != earlier, firsts)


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
            labels = batch_numbers(block)[block.layer]
            places = starts[number].batches + np.arange(labels.max() + 1)
            return places, weight_sums(labels, weights, block.weights, len(places)), None
        baseline, runs = block.baseline, starts[number].follow(coverage.rule, block)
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
