"""A band's visibilities again: a model's, and what that leaves in each bin.

This is the operator's adjoint, stopped before the gridder. Exporting writes the sum of the two,
and checking compares it with the original.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.linear import summed
from mrop_plugin.core.progress import track
from mrop_plugin.operators.bins import BaselineSubset, BinnedBlock, binned_blocks
from mrop_plugin.operators.chunk import Chunk, ChunkMaker
from mrop_plugin.operators.cutting import Cut, evenly
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.uv_points import UvPoints
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.model import SensingModel

#: Gives a model's (row, channel) visibilities, from UVW and frequencies.
Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]

# The peak memory of predicting, for each row and each visibility.
_ROW_BYTES, _VISIBILITY_BYTES = 110, 90


@dataclass(frozen=True, eq=False)
class Restored:
    """A `chunk` of consecutive partitions. Its `blocks` must be taken before the next one is."""

    chunk: Chunk
    #: (bin,) the mean of the data less the model, or NaN where the bin has no imaging weight.
    #: Projection spreads each measurement's over all its bins. A dirty image gives only zeros.
    residuals: np.ndarray
    #: In the order of time, with the model's (row, channel) visibilities before any gains
    blocks: Iterator[tuple[BinnedBlock, np.ndarray | None]]


def restored(
    band: OpenBand, predict: Predictor | None, disk_cache: DiskCache, workers: Workers
) -> Iterator[Restored]:
    """The model's visibilities wait in the `disk_cache` until the residuals are known.

    For a projection, that is not before the whole band has been predicted.
    """
    maker, cuts, waiting = *_chunking(band, workers), list[np.ndarray]()

    def predicted(points: UvPoints) -> np.ndarray:
        assert predict is not None
        waiting.append(disk_cache.keep(sky := predict(points.uvw, points.frequencies)))
        return sky

    def modelled(chunk: Chunk) -> np.ndarray:
        return _measurements(chunk, predicted) if predict else np.zeros(len(chunk.bins))

    def blocks(cut: Cut) -> Iterator[tuple[BinnedBlock, np.ndarray | None]]:
        for gathered in maker.calls(cut, binned_blocks(band.sampling, cut.selections)):
            yield from _with_their_parts(gathered, waiting.pop(0) if predict else None)
            disk_cache.release()

    left = band.measurements if maker.model else None
    if left is not None and predict:
        chunks = track(map(maker.make, cuts), f"Predicting band {band.number}", len(cuts))
        left = left - summed(chunk.projection.forward(modelled(chunk)) for chunk in chunks)
    for cut in cuts:
        chunk = maker.make(cut)
        if left is not None:
            residual = chunk.projection.adjoint(left)
        elif band.model.keeps_bins():
            residual = chunk.measured(band.partitions) - modelled(chunk)
        else:
            residual = 0 * modelled(chunk)
        bins = disk_cache.keep_fields(chunk.bins, ("totals", "weights", "variances", "index"))
        residual = disk_cache.keep(_means(chunk, residual))
        chunk = replace(chunk, bins=bins)
        yield Restored(chunk, residual, blocks(cut))


def subtracted(
    band: OpenBand, predict: Predictor, disk_cache: DiskCache, workers: Workers
) -> OpenBand:
    """The band with a model taken out of its data, through its own operator and gains."""
    maker, cuts = _chunking(band, workers)
    chunks = track(map(maker.make, cuts), f"Subtracting from band {band.number}", len(cuts))
    each = ((c, _measurements(c, lambda p: predict(p.uvw, p.frequencies))) for c in chunks)
    if maker.model:
        return replace(band, less=summed(chunk.projection.forward(model) for chunk, model in each))
    partitions = list(band.partitions)
    for chunk, model in each:
        means, stop = np.nan_to_num(_means(chunk, model)), 0
        for selection in chunk.cut.selections:
            bins = slice(stop, stop := stop + int(selection.ranks.sum()))
            live = chunk.bins.index[bins] >= 0
            less = np.empty(np.count_nonzero(live), np.complex64)
            less[chunk.bins.index[bins][live] - selection.baselines.first_bins[0]] = means[bins][
                live
            ]
            number = selection.partition
            partitions[number] = replace(partitions[number], less=disk_cache.keep(less))
    return replace(band, partitions=partitions)


def gain_factors(block: Block, gains: Gains) -> np.ndarray:
    """(row, channel) what the `gains` multiply each visibility by, or 0 if they are flagged."""
    rows = np.stack([block.layer, block.antenna1, block.antenna2])
    stage = ApplyGains(gains.at(block.times, block.frequencies), rows)
    factors = stage.forward(np.ones(block.weights.shape, np.complex64))
    factors[block.unsolved(gains)] = 0
    return factors


def _chunking(band: OpenBand, workers: Workers) -> tuple[ChunkMaker, list[Cut]]:
    """Each call of the gridder transforms the whole model, so the calls are as few as will fit."""
    model, sampling = band.model if isinstance(band.model, SensingModel) else None, band.sampling
    shapes = (partition.record.blocks for partition in band.partitions)
    needs = [sum(rows * (_ROW_BYTES + _VISIBILITY_BYTES * n) for rows, n in s) for s in shapes]
    calls = 2 * np.array(needs) / workers.memory
    cuts = [
        Cut(
            [BaselineSubset.whole(sampling, n) for n in some.tolist()], math.ceil(calls[some].sum())
        )
        for some in evenly(calls, math.ceil(calls.sum()))
    ]
    return ChunkMaker(sampling, model, threads=workers.threads), cuts


def _measurements(chunk: Chunk, sky: Callable[[UvPoints], np.ndarray]) -> np.ndarray:
    """(bin,) those of the visibilities that `sky` gives."""
    sums = chunk.sum(lambda points: points.binning(len(chunk.bins)).forward(sky(points)))
    return chunk.reweight.forward(sums)


def _means(chunk: Chunk, measurements: np.ndarray) -> np.ndarray:
    weights = chunk.bins.weights
    return (measurements * np.where(weights > 0, weights, np.nan) ** -0.5).astype(np.complex64)


def _with_their_parts(
    blocks: list[BinnedBlock], sky: np.ndarray | None
) -> Iterator[tuple[BinnedBlock, np.ndarray | None]]:
    """`sky` is (row, channel) for all the `blocks` together."""
    channels, stop = np.unique(np.concatenate([b.block.frequencies for b in blocks])), 0
    for binned in blocks:
        rows = slice(stop, stop := stop + len(binned.labels))
        columns = np.searchsorted(channels, binned.block.frequencies)
        yield binned, None if sky is None else sky[rows][:, columns]
