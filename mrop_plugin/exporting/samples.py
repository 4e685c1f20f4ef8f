"""A band's samples again: the chain's adjoint, stopped before the gridder."""

import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gains import Gains
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.part import ChunkPart, Context
from mrop_plugin.operators.sampling import block_bytes
from mrop_plugin.progress import track

#: Gives a model's (row, channel) visibilities, from UVW and frequencies.
Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]


def restored_blocks(
    band: OpenBand, predict: Predictor | None, spool: IO[bytes], workers: Workers
) -> Iterator[Block]:
    """Its blocks in the order of time. A sample is the model's, plus its window's mean residual.

    Projection spreads each measurement's residual over all the windows in it. With gains, that
    residual is divided by each sample's, and the weights follow. The residual needs the model's
    samples of the whole band, so they wait in the `spool`, which other bands share.
    """
    gains = band.sampling.gains
    context, count = Context(band.sampling, band.model, workers.threads), len(band.sampling.starts)
    if band.model.stored_as.keeps_samples:
        for stored in band.sampling.coverage.blocks:
            yield _calibrated(stored.load(with_data=True), gains)
        return
    left, place = band.measurements, spool.seek(0, io.SEEK_END)
    if predict:
        left -= _modelled(band, context, predict, spool, workers)
    for number in range(count):
        (block,) = context.load(range(number, number + 1))
        part = _part(context, number, block)
        roots = np.sqrt(part.chunk.weights)
        means = part.projection.adjoint(left) / np.where(roots > 0, roots, 1)
        values = means.astype(np.complex64)[part.chunk.labels]
        values[block.weights == 0] = 0
        # A window is flagged whole, by a late weight of 0, if any of its samples has no gain.
        weights = block.weights * (part.chunk.weights > 0)[part.chunk.labels]
        block = _calibrated(replace(block, visibilities=values, weights=weights), gains)
        if predict:
            assert block.visibilities is not None
            spool.seek(place)
            np.add(block.visibilities, np.load(spool), block.visibilities, where=block.weights > 0)
            place = spool.tell()
        yield block


def _calibrated(block: Block, gains: Gains | None) -> Block:
    if gains is None or block.visibilities is None:
        return block
    own = block.baseline_gains(gains)
    own[block.unsolved(gains)] = 0
    values = np.divide(block.visibilities, own, out=np.zeros_like(own), where=own != 0)
    return replace(block, visibilities=values, weights=block.weights * abs(own) ** 2)


def _modelled(
    band: OpenBand, context: Context, predict: Predictor, spool: IO[bytes], workers: Workers
) -> np.ndarray:
    """The model's measurements. Its samples go to the `spool`, block by block."""
    total: Any = None
    frequencies, groups = band.sampling.coverage.frequencies, list(_groups(band, workers))
    for numbers in track(groups, f"Predicting band {band.number}", len(groups)):
        blocks = context.load(numbers)
        together = predict(np.concatenate([block.uvw for block in blocks]), frequencies)
        parts = np.split(together, np.cumsum([len(block.uvw) for block in blocks])[:-1])
        for number, block, rows in zip(numbers, blocks, parts, strict=True):
            values = rows[:, np.searchsorted(frequencies, block.frequencies)]
            np.save(spool, values)
            part = _part(context, number, block)
            own = band.model.stored_as.measure(part, part.chunk.average().forward(values))
            total = own if total is None else total + own
    return np.asarray(total)


def _groups(band: OpenBand, workers: Workers) -> Iterator[range]:
    """As many blocks as fit, since each call of the gridder transforms the whole image."""
    coverage, first, size = band.sampling.coverage, 0, 0
    for number, block in enumerate(coverage.blocks):
        own = block_bytes((block.shape[0], len(coverage.frequencies)))
        if size and size + own > workers.memory / 2:
            yield range(first, number)
            first, size = number, 0
        size += own
    yield range(first, len(coverage.blocks))


def _part(context: Context, number: int, block: Block) -> ChunkPart:
    """Its gridder is never used."""
    numbers, grid = range(number, number + 1), context.model.layout.geometry
    gridder = WGridder(grid.shape, grid.cell)
    return ChunkPart(context, numbers, context.chunk(numbers, [block]), gridder)
