"""Two passes over a band's partitions, which find its weights. Compressing and imaging start here.

The first counts density and follows each baseline's runs. The second adds up the bins.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.progress import track
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.core.weighting import Density, Reweighting, noise_power
from mrop_plugin.operators.bin_rule import Runs, batch_numbers
from mrop_plugin.operators.bins import BinSums, binned_blocks
from mrop_plugin.operators.cadence import Cadence
from mrop_plugin.operators.cutting import Cut, cut_band
from mrop_plugin.operators.response import Moments, Response
from mrop_plugin.operators.sampling import Baselines, Coverage, Sampling, Summary
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.layout import Layout

# The response is found from at most about so many bins.
_MOST_MOMENTS = 2**18
# The peak bytes of decoding a block, for each row and each visibility.
_ROW_BYTES, _VISIBILITY_BYTES = 110, 30


def decoded_blocks(coverage: Coverage, workers: Workers) -> Iterator[Block]:
    """All of the band's, in the order of time, decoded by this process's threads."""
    places = [(part, n) for part in coverage.partitions for n in range(len(part.blocks))]
    shapes = (part.blocks[n].shape for part, n in places)
    largest = max(rows * (_ROW_BYTES + _VISIBILITY_BYTES * channels) for rows, channels in shapes)
    threads = min(workers.local_threads, workers.width(largest), len(places))
    return threaded_map(lambda place: place[0].load(place[1]), places, threads)


def analyse(
    coverage: Coverage, made_for: Geometry, workers: Workers, asked: Reweighting | None = None
) -> tuple[Sampling, Summary]:
    """Under the coverage's own weights, or those that are `asked` for.

    `made_for` decides nothing here: it is passed on to the model, for its default size. Raises
    `NothingSelected` if every weight is 0.
    """
    densities = {}
    if coverage.weighted_bins or not asked:
        densities[False] = Density(coverage.fov, coverage.weighting)
    if asked:
        densities[True] = Density(asked.fov, asked.weighting)
    natural, visibilities = 0.0, 0

    def counted(block: Block) -> Block:
        nonlocal natural, visibilities
        for selecting, density in densities.items():
            weights = asked.selected(block)[0] if asked and selecting else block.weights
            density.add(block.uvw, block.frequencies, weights)
        natural += float(block.weights.sum(dtype=float))
        visibilities += int(np.count_nonzero(block.weights))
        return block

    count = sum(len(partition.blocks) for partition in coverage.partitions)
    blocks = map(counted, track(decoded_blocks(coverage, workers), "Counting density", count))
    baselines, cadence, batches = _follow_baselines(coverage, blocks)

    density = densities[bool(asked)]
    if not density.sums.any():
        raise NothingSelected
    imaging, occupied = replace(density.weights(), reweighting=asked), density.occupied_cells()
    if coverage.planned_factors is not None:
        imaging = replace(imaging, factors=coverage.planned_factors)
    # Any rough total keeps the weights within single precision, until the true one is known.
    rough, within, within_total = density.total(imaging), None, natural / visibilities
    if coverage.weighted_bins:
        within = densities[False].weights() if asked else imaging
        within_total = densities[False].total(within)
    del density
    densities.clear()
    sampling = Sampling(coverage, baselines, imaging, rough, within, within_total)

    sums, sampling = _sum_bins(sampling, batches, workers)
    if not sums.weight:
        raise NothingSelected
    weight, total = sums.weight, rough * sums.weight
    layout = Layout(
        made_for,
        coverage.streams,
        visibilities,
        sums.bins,
        int(np.count_nonzero(cadence.rows)),
        sums.image_power / weight**2,
        sums.bin_power / weight,
        *sums.by_batch / weight,
    )
    price = (layout.image_power * sums.selected**2 / sums.unbinned_power) ** 0.5
    summary = Summary(
        layout,
        occupied,
        Response.of(sums.moments) if coverage.average else None,
        Passband.of(*zip(*sums.by_channel, strict=True)),
        (sums.w_power / sums.selected) ** 0.5,
        cadence,
        max(price, 1),
        min(sums.shortest),
        *sums.counts.tolist(),
    )
    return replace(sampling, imaging_total=total), summary


class NothingSelected(Exception):
    """The weights that were asked for leave nothing of a band."""


def _follow_baselines(
    coverage: Coverage, blocks: Iterator[Block]
) -> tuple[list[Baselines], Cadence, int]:
    """Each partition's baselines; the band's cadence; and without averaging, its batches."""
    antennas, found, times = len(coverage.streams.antennas), [], []
    count, batches, visibilities = antennas * (antennas - 1) // 2, 0, 0
    integrations, begun, earlier = np.zeros((3, count), np.int64)
    for partition in coverage.partitions:
        rows, ranks, w, channels = *np.zeros((2, count), np.int64), np.zeros(count), np.zeros(0)
        runs = Runs(coverage.rule, count) if coverage.average else None
        first_batch, first_bin = batches, visibilities
        for block in islice(blocks, len(partition.blocks)):
            firsts = np.flatnonzero(np.diff(baseline := block.baseline, prepend=-1))
            present, lengths = baseline[firsts], np.diff(firsts, append=len(baseline))
            rows[present] += lengths
            w[present] += np.add.reduceat(abs(block.uvw[:, 2]), firsts)
            # The rows of a baseline at one time are one integration.
            changes = np.diff(block.times[block.layer], prepend=-np.inf) != 0
            changes[firsts] = True
            integrations[present] += np.add.reduceat(changes, firsts, dtype=np.int64)
            channels = np.union1d(channels, block.frequencies)
            times.append(block.times)
            if runs:
                runs.follow(block, baseline)
            else:
                ranks[present] += lengths * len(block.frequencies)
                batches += int(batch_numbers(block)[-1, -1]) + 1
                visibilities += int(np.count_nonzero(block.weights))
        if runs:
            ranks, begun = runs.bins, begun + runs.count
        live = np.flatnonzero(rows).astype(np.int32)
        counts = rows[live], ranks[live], earlier[live], (w[live] / rows[live]).astype(np.float32)
        first_bins = np.broadcast_to(first_bin, len(live))
        found.append(Baselines(live, *counts, first_bins, first_batch, channels))
        earlier += ranks
    next(blocks, None)  # which ends its reports of progress
    runs_of = begun if coverage.average else integrations
    return found, Cadence(np.unique(np.concatenate(times)), integrations, runs_of), batches


@dataclass(frozen=True, eq=False)
class _Sums:
    """What chunks add up to. Weights are over the sampling's rough total."""

    bins: int  # that are not empty
    weight: float  # ΣΩ
    image_power: float  # ΣΩ²σ²
    bin_power: float  # ΣΩσ²
    by_batch: np.ndarray  # (2, batch) ΣΩ and ΣΩσ²
    moments: np.ndarray  # as `Moments.total` gives them
    selected: float  # ΣW of the visibilities
    unbinned_power: float  # ΣW²σ²
    w_power: float  # ΣWw², in wavelengths
    by_channel: list[tuple[np.ndarray, np.ndarray]]  # frequencies and their ΣW, for each block
    shortest: list[float]  # wavelengths, for each block that has weight
    counts: np.ndarray  # as `BinSums.selected` gives them

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def _sum_bins(sampling: Sampling, batches: int, workers: Workers) -> tuple[_Sums, Sampling]:
    """The sums, and the sampling with the place of each baseline's bins in the band."""
    cuts = cut_band(sampling, 0, workers)
    stride = -(-sum(int(part.ranks.sum()) for part in sampling.baselines) // _MOST_MOMENTS)
    shared = workers.share((sampling, batches, stride, cuts.calls_at_once * cuts.threads))
    results = workers.each(_sums_of, cuts.cuts, shared, width=cuts.chunks_at_once)
    counts, total = [np.zeros(len(part.numbers), np.int64) for part in sampling.baselines], None
    results = track(results, "Weighting", len(cuts.cuts))
    for (sums, found), cut in zip(results, cuts.cuts, strict=True):
        total = sums if total is None else total + sums
        for selection in cut.selections if sampling.coverage.average else ():
            counts[selection.partition] += found[: len(selection.chosen)]
            found = found[len(selection.chosen) :]
    assert total is not None
    if not sampling.coverage.average:
        return total, sampling
    starts = np.cumsum([0, *(count.sum() for count in counts)])
    each = zip(sampling.baselines, starts, counts, strict=False)
    placed = [replace(part, first_bins=start + np.cumsum(n) - n) for part, start, n in each]
    return total, replace(sampling, baselines=placed)


def _sums_of(cut: Cut, shared: tuple[Sampling, int, int, int]) -> tuple[_Sums, np.ndarray]:
    """Those of one chunk; and with averaging, `BinSums.counts`."""
    sampling, batches, stride, threads = shared
    sums, averaging = BinSums(sampling, cut.selections), bool(sampling.coverage.average)
    moments = Moments((sums.baseline + sums.batch) % stride == 0) if averaging else None
    by_channel, shortest, unbinned_power, w_power = [], [], 0.0, 0.0
    for binned in binned_blocks(sampling, cut.selections, threads):
        block, imaging = binned.block, sums.add(binned)
        imaging /= sampling.imaging_total
        by_channel.append((block.frequencies, np.einsum("rc->c", imaging)))
        by_row = np.einsum("rc,c->r", imaging, (block.frequencies / LIGHT_SPEED) ** 2)
        w_power += float(np.sum(by_row * block.uvw[:, 2] ** 2))
        if by_row.any():
            lowest = block.frequencies[by_channel[-1][1] > 0].min() / LIGHT_SPEED
            shortest.append(float(np.hypot(*block.uvw[by_row > 0, :2].T).min() * lowest))
        unbinned_power += noise_power(imaging, block.weights)
        if moments:
            moments.add(binned.labels, block.uvw, block.frequencies, binned.weights)
    bins = sums.bins()
    weights, by_batch = bins.weights.astype(float), np.zeros((2, batches))
    powers = weights * bins.variances * (1 if bins.excess is None else bins.excess)
    if not averaging:
        by_batch[:] = [np.bincount(sums.batch.clip(0), part, batches) for part in (weights, powers)]
    found = _Sums(
        int(np.count_nonzero(bins.totals)),
        float(weights.sum()),
        float(np.sum(weights * powers)),
        float(powers.sum()),
        by_batch,
        moments.total(weights) if moments else np.zeros(0),
        float(sum(weights.sum() for _, weights in by_channel)),
        unbinned_power,
        w_power,
        by_channel,
        shortest,
        sums.selected(),
    )
    return found, sums.counts() if averaging else np.zeros(0)
