"""A band's visibilities again: the operator's adjoint, stopped before the gridder."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.linear import summed
from mrop_plugin.core.progress import track
from mrop_plugin.operators.bins import BaselineSubset, BinnedBlock, binned_blocks
from mrop_plugin.operators.chunk import Chunk, ChunkMaker
from mrop_plugin.operators.cutting import Cut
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


def restored_blocks(
    band: OpenBand, predict: Predictor | None, disk_cache: DiskCache, workers: Workers
) -> Iterator[Block]:
    """Its blocks in the order of time. A visibility is the model's, plus its bin's mean residual.

    Projection spreads each measurement's residual over all the bins in it. With gains, that
    residual is divided by each visibility's, and the weights follow. The model's visibilities wait
    in the `disk_cache` until the residual is known: a partition's, or a projected band's.
    """
    sampling, gains = band.sampling, band.sampling.gains
    if band.model.stores == "visibilities":
        for partition in band.partitions:
            yield from (_calibrated(block, gains) for block in partition.loaded(with_data=True))
        return
    model = band.model if isinstance(band.model, SensingModel) else None
    maker, waiting = ChunkMaker(sampling, model, threads=workers.threads), list[np.ndarray]()

    def cut(number: int) -> Cut:
        shapes = band.partitions[number].record.blocks
        size = sum(rows * (_ROW_BYTES + _VISIBILITY_BYTES * channels) for rows, channels in shapes)
        return Cut([BaselineSubset.whole(sampling, number)], math.ceil(2 * size / workers.memory))

    def modelled(chunk: Chunk) -> np.ndarray:
        """The model's (bin,) measurements."""

        def sums(points: UvPoints) -> np.ndarray:
            assert predict is not None
            waiting.append(disk_cache.keep(sky := predict(points.uvw, points.frequencies)))
            return points.binning(len(chunk.bins)).forward(sky)

        return chunk.reweight.forward(chunk.sum(sums)) if predict else np.zeros(len(chunk.bins))

    cuts, left = list(map(cut, range(len(band.partitions)))), band.measurements if model else None
    if left is not None and predict:
        chunks = track(map(maker.make, cuts), f"Predicting band {band.number}", len(cuts))
        left = left - summed(chunk.projection.forward(modelled(chunk)) for chunk in chunks)

    def means(chunk: Chunk) -> np.ndarray:
        """(bin,) of the residual. A bin with no imaging weight has been flagged, and gets NaN."""
        if left is None:
            residual = chunk.measured(band.partitions) - modelled(chunk)
        else:
            residual = chunk.projection.adjoint(left)
        with np.errstate(invalid="ignore", divide="ignore"):
            return disk_cache.keep((residual / np.sqrt(chunk.bins.weights)).astype(np.complex64))

    for whole in cuts:
        residuals = means(maker.make(whole))
        for blocks in maker.calls(whole, binned_blocks(sampling, whole.selections)):
            yield from _with_model(blocks, residuals, waiting.pop(0) if predict else None, gains)
            disk_cache.release()


def _with_model(
    blocks: list[BinnedBlock], residuals: np.ndarray, sky: np.ndarray | None, gains: Gains | None
) -> Iterator[Block]:
    """`sky` is (row, channel) for all the `blocks` together."""
    channels, stop = np.unique(np.concatenate([b.block.frequencies for b in blocks])), 0
    for binned in blocks:
        values = residuals[binned.labels]
        weights = binned.block.weights * np.isfinite(values)
        values[weights == 0] = 0
        block = _calibrated(replace(binned.block, visibilities=values, weights=weights), gains)
        rows = slice(stop, stop := stop + len(values))
        if sky is not None and block.visibilities is not None:
            model = sky[rows][:, np.searchsorted(channels, block.frequencies)]
            np.add(block.visibilities, model, block.visibilities, where=block.weights > 0)
        yield block


def _calibrated(block: Block, gains: Gains | None) -> Block:
    if gains is None or block.visibilities is None:
        return block
    rows = np.stack([block.layer, block.antenna1, block.antenna2])
    stage = ApplyGains(gains.at(block.times, block.frequencies), rows)
    factors = stage.forward(np.ones_like(block.visibilities))
    factors[block.unsolved(gains)] = 0
    values = np.divide(block.visibilities, factors, out=np.zeros_like(factors), where=factors != 0)
    return replace(block, visibilities=values, weights=block.weights * abs(factors) ** 2)
