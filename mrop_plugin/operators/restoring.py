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
from mrop_plugin.operators.directions import direction_errors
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
    """A model's visibilities in one chunk, with what that model leaves in each bin.

    A `chunk` of consecutive partitions. Its `blocks` must be taken before the next one is.
    """

    chunk: Chunk
    #: (bin,) the mean of the data less the model, or NaN where the bin has no imaging weight.
    #: Projection spreads each measurement's over all its bins. A dirty image gives only zeros.
    residuals: np.ndarray
    #: In the order of time, with the model's (row, channel) visibilities before the common gains
    blocks: Iterator[tuple[BinnedBlock, np.ndarray | None]]


def restored(
    band: OpenBand, predict: Predictor | None, disk_cache: DiskCache, workers: Workers
) -> Iterator[Restored]:
    """The model's visibilities wait in the `disk_cache` until the residuals are known.

    For a projection, that is not before the whole band has been predicted.
    """
    maker, cuts, waiting = *_chunking(band, workers), list[np.ndarray]()
    gains, centre = band.sampling.gains, band.contents.metadata.observation.centre

    def predicted(points: UvPoints) -> np.ndarray:
        assert predict is not None
        sky = predict(points.uvw, points.frequencies)
        if gains and gains.directions:
            sky += direction_errors(gains, centre, points, workers.threads)
        waiting.append(disk_cache.keep(sky))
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


def at_points(predict: Predictor) -> Callable[[UvPoints], np.ndarray]:
    return lambda points: predict(points.uvw, points.frequencies)


def subtracted(
    band: OpenBand, sky: Callable[[UvPoints], np.ndarray], disk_cache: DiskCache, workers: Workers
) -> OpenBand:
    """The band with the visibilities of a `sky` taken out, through its own operator and gains."""
    maker, cuts = _chunking(band, workers)
    chunks = track(map(maker.make, cuts), f"Subtracting from band {band.number}", len(cuts))
    each = ((chunk, _measurements(chunk, sky)) for chunk in chunks)
    if maker.model:
        total = summed(chunk.projection.forward(model) for chunk, model in each)
        return replace(band, less=total if band.less is None else total + band.less)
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
            if (before := partitions[number := selection.partition].less) is not None:
                less += before
            partitions[number] = replace(partitions[number], less=disk_cache.keep(less))
    return replace(band, partitions=partitions)


def corrected(band: OpenBand, disk_cache: DiskCache, workers: Workers) -> OpenBand:
    """The band less the errors of its gains' directions, so that only the common gains are left."""
    if not ((gains := band.sampling.gains) and gains.directions):
        return band
    centre = band.contents.metadata.observation.centre

    def errors(points: UvPoints) -> np.ndarray:
        blank = np.zeros(points.labels.shape, np.complex64)
        return blank + direction_errors(gains, centre, points, workers.threads)

    return subtracted(band, errors, disk_cache, workers).calibrated(replace(gains, directions=()))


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
