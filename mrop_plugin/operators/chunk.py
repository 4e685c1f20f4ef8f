"""A chunk: consecutive blocks made ready to weight, average and grid in one call.

`Chunk.average` compresses the data and is applied to a model's visibilities alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.operators.nodes import find_nodes
from mrop_plugin.operators.sampling import Sampling, WindowTable
from mrop_plugin.operators.windows import gather, spread
from mrop_plugin.ordering import stable_order
from mrop_plugin.sensing.model import Model, SensingModel, Windows

# A node costs the gridder more than a sample that shares its row with others.
_WORTHWHILE_NODES = 0.6
# Of the samples, in a corner. A window's errors mostly cancel, and fall steeply inwards.
_NODE_TOLERANCE = 10


@dataclass(frozen=True, eq=False)
class Chunk:
    uvw: np.ndarray  # (row, 3)
    frequencies: np.ndarray  # (channel,)
    labels: np.ndarray  # (row, channel) each sample's window in this chunk, or -1
    factors: np.ndarray  # (row, channel) W / √ΣW, where the sum is over the whole window
    weights: np.ndarray  # (window,) ΣW
    powers: np.ndarray  # (window,) the variance s of its value, for unit noise
    windows: Windows | None  # only for a model that projects them

    @property
    def bytes(self) -> int:
        arrays = [*vars(self).values(), *(vars(self.windows).values() if self.windows else ())]
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def average(self, visibilities: np.ndarray) -> np.ndarray:
        """The windows' values, ΣWv / √ΣW."""
        flat = self.labels.ravel(), self.factors.ravel(), visibilities.ravel()
        return gather(*flat, len(self.weights))

    def degrid(self, gridder: Gridder, image: np.ndarray, threads: int) -> np.ndarray:
        """The windows' values for `image`."""
        return self.average(gridder.degrid(image, self.uvw, self.frequencies, self._mask, threads))

    def grid(self, gridder: Gridder, values: np.ndarray, threads: int) -> np.ndarray:
        """The adjoint of `degrid`."""
        single = getattr(gridder, "single_precision", False)
        samples = np.empty(self.labels.shape, np.complex64 if single else np.complex128)
        values = values.astype(complex, copy=False)
        spread(self.labels.ravel(), self.factors.ravel(), values, samples.ravel())
        return gridder.grid(samples, self.uvw, self.frequencies, self._mask, threads)

    @property
    def _mask(self) -> np.ndarray:
        return self.labels >= 0


def make_chunk(
    sampling: Sampling,
    model: Model,
    numbers: Sequence[int],
    blocks: Sequence[Block],
    accuracy: float = 0.0,
) -> Chunk:
    """The chunk of `blocks`, which have those `numbers` in the band.

    Its rows are theirs, in turn. Given an `accuracy`, they may be interpolation nodes instead,
    and the chunk then serves only for images.
    """
    frequencies = reduce(np.union1d, (block.frequencies for block in blocks))
    weights = side_by_side(blocks, [sampling.weights(block) for block in blocks], frequencies)
    stack = _Stack(list(zip(numbers, blocks, strict=True)), frequencies, weights)
    if sampling.table is not None:
        chunk = _averaging(sampling, sampling.table, stack, accuracy)
    else:
        chunk = _plain(sampling, stack, isinstance(model, SensingModel))
    if chunk.windows is None or not isinstance(model, SensingModel):
        return chunk

    windows = chunk.windows
    batch = windows.batch + model.batch_offsets(windows.antenna1, windows.antenna2)
    order = stable_order(batch)
    # The spare last place keeps a label of -1 as it is.
    places = np.full(len(order) + 1, -1, np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    index = windows.index if sampling.table is None else windows.index[order]
    return replace(
        chunk,
        labels=places[chunk.labels],
        weights=chunk.weights[order],
        powers=chunk.powers[order],
        windows=Windows(windows.antenna1[order], windows.antenna2[order], batch[order], index),
    )


@dataclass(frozen=True, eq=False)
class _Stack:
    """Numbered blocks, one below the other, with their imaging weights."""

    blocks: list[tuple[int, Block]]
    frequencies: np.ndarray
    weights: np.ndarray

    def rows(self, of: Callable[[Block], np.ndarray]) -> np.ndarray:
        return _stacked([of(block) for _, block in self.blocks])

    def samples(self, of: Callable[[int, Block], np.ndarray]) -> np.ndarray:
        arrays = [of(number, block) for number, block in self.blocks]
        return side_by_side([block for _, block in self.blocks], arrays, self.frequencies)

    def antennas(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.rows(lambda b: b.antenna1), self.rows(lambda b: b.antenna2)
        return first.astype(np.int16)[rows], second.astype(np.int16)[rows]


def _plain(sampling: Sampling, stack: _Stack, projected: bool) -> Chunk:
    """Every usable sample is a window. Their indices follow the order of the batches."""
    usable, windows = stack.weights > 0, None
    labels = np.where(usable, np.cumsum(usable, dtype=np.int32).reshape(usable.shape) - 1, -1)
    totals = stack.weights[usable]
    powers = totals / stack.samples(lambda _, block: block.weights)[usable]
    if projected:
        index = sampling.starts[stack.blocks[0][0]].samples + np.arange(len(totals))
        batches = stack.samples(sampling.batches)[usable]
        windows = Windows(*stack.antennas(np.nonzero(usable)[0]), batches, index)
    factors, totals, powers = (
        a.astype(np.float32) for a in (np.sqrt(stack.weights), totals, powers)
    )
    uvw = stack.rows(lambda block: block.uvw)
    return Chunk(uvw, stack.frequencies, labels, factors, totals, powers, windows)


def _averaging(sampling: Sampling, table: WindowTable, stack: _Stack, accuracy: float) -> Chunk:
    runs = [sampling.runs(number, block) for number, block in stack.blocks]
    rank, pitch = (_stacked(list(part)) for part in zip(*runs, strict=True))
    baseline, uvw = stack.rows(lambda block: block.baseline), stack.rows(lambda block: block.uvw)
    # By baseline, so that a window that spans several blocks is labelled once.
    order, usable, frequencies = stable_order(baseline), stack.weights > 0, stack.frequencies
    labels, rows, ranks = sampling.coverage.rule.label(
        baseline, rank, pitch, frequencies, usable, order
    )
    number = table.first[baseline[rows]] + ranks
    totals, powers = table.weights[number], table.powers[number]
    factors = (stack.weights * (totals**-0.5)[labels]).astype(np.float32)
    windows = Windows(*stack.antennas(rows), ranks, table.index[number])

    most = int(_WORTHWHILE_NODES * np.count_nonzero(usable))
    if accuracy and len(windows) < most / 2:
        starts = np.flatnonzero(
            np.diff((table.first[baseline] + rank)[order], prepend=-1, append=-1)
        )
        times = stack.rows(lambda block: block.times[block.layer])
        samples = times, uvw, frequencies, labels, factors
        tolerance = _NODE_TOLERANCE * accuracy
        if nodes := find_nodes(
            sampling.layout.geometry, tolerance, (order, starts), *samples, most
        ):
            uvw, labels, factors = nodes[0], nodes[1][:, None], nodes[2][:, None]
            frequencies = frequencies[-1:]
    return Chunk(uvw, frequencies, labels, factors, totals, powers, windows)


def side_by_side(
    blocks: Sequence[Block], arrays: Sequence[np.ndarray], frequencies: np.ndarray
) -> np.ndarray:
    """(row, channel) `arrays`, one for each block, stacked on the channels at `frequencies`."""
    widened = []
    for block, array in zip(blocks, arrays, strict=True):
        if len(block.frequencies) < len(frequencies):
            wide = np.zeros((len(array), len(frequencies)), array.dtype)
            wide[:, np.searchsorted(frequencies, block.frequencies)] = array
            array = wide
        widened.append(array)
    return _stacked(widened)


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
