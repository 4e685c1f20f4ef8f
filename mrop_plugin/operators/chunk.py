"""A chunk: consecutive blocks made ready to weight, average and grid in one call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mrop_plugin.coverage.block import Block, concatenated
from mrop_plugin.gains import Gains
from mrop_plugin.geometry import Field
from mrop_plugin.jit import njit
from mrop_plugin.operators.nodes import find_nodes
from mrop_plugin.operators.sampling import Sampling, WindowTable
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.ordering import stable_order
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel
from mrop_plugin.spectrum import Spectrum

# A row costs the gridder as much as two samples more, and each node is a row. Nodes must bring that
# cost down to this part, to pay for finding them.
_ROW_COST, _WORTHWHILE_NODES = 2, 0.7
# Of the samples, in a corner. A window's errors mostly cancel, and fall steeply inwards.
_NODE_TOLERANCE = 5


@dataclass(frozen=True)
class Interpolation:
    """Allows nodes in place of samples, as good as `accuracy` for any sky within `field`."""

    field: Field
    accuracy: float


@dataclass(frozen=True, eq=False)
class Chunk:
    uvw: np.ndarray  # (row, 3)
    frequencies: np.ndarray  # (channel,)
    labels: np.ndarray  # (row, channel) as `Average` takes them
    factors: np.ndarray  # (row, channel) likewise; complex if there are gains
    weights: np.ndarray  # (window,) ΣW
    powers: np.ndarray  # (window,) the variance s of its value, for unit noise
    windows: Windows | None  # only for a model that projects them
    #: (term, channel) the spectrum's polynomials. Nodes have theirs summed into `node_factors`.
    colours: np.ndarray
    node_factors: np.ndarray | None = None  # (term, node)
    mean_gains: np.ndarray | float = 1.0  # (window,) over its samples in this chunk

    @property
    def bytes(self) -> int:
        arrays = [*vars(self).values(), *(vars(self.windows).values() if self.windows else ())]
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def average(self, single_precision: bool = False, term: int = 0) -> Average:
        """The stage for the visibilities of one spectral `term`."""
        factors = self.factors
        if term and self.node_factors is not None:
            factors = self.node_factors[term, :, None]
        elif term:
            factors = factors * self.colours[term].astype(np.float32)
        return Average(self.labels, factors, len(self.weights), single_precision)


def make_chunk(
    sampling: Sampling,
    projector: SensingModel | None,
    numbers: Sequence[int],
    blocks: Sequence[Block],
    interpolation: Interpolation | None = None,
    spectrum: Spectrum | None = None,
) -> Chunk:
    """The chunk of `blocks`, which have those `numbers` in the band.

    Its rows are theirs, in turn. With `interpolation` they may be nodes instead, and the chunk
    then serves only for images. For a `projector`, its windows come by rising batch.
    """
    frequencies = reduce(np.union1d, (block.frequencies for block in blocks))
    colours = spectrum.at(frequencies) if spectrum else np.ones((1, len(frequencies)))
    joined = _Joined(list(zip(numbers, blocks, strict=True)), frequencies, colours)
    if sampling.table is not None:
        chunk = _averaging(sampling, sampling.table, joined, interpolation)
    else:
        chunk = _plain(sampling, joined, projector is not None)
    if chunk.windows is None or projector is None:
        return chunk

    windows = chunk.windows
    batch = windows.batch + projector.batch_offsets(windows.antenna1, windows.antenna2)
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
        mean_gains=np.take(chunk.mean_gains, order) if sampling.gains else 1.0,
        windows=Windows(windows.antenna1[order], windows.antenna2[order], batch[order], index),
    )


@dataclass(frozen=True, eq=False)
class _Joined:
    """Numbered blocks, one below the other."""

    blocks: list[tuple[int, Block]]
    frequencies: np.ndarray
    colours: np.ndarray

    def rows(self, of: Callable[[Block], np.ndarray]) -> np.ndarray:
        return concatenated([of(block) for _, block in self.blocks])

    def samples(self, of: Callable[[int, Block], np.ndarray]) -> np.ndarray:
        arrays = [of(number, block) for number, block in self.blocks]
        return side_by_side([block for _, block in self.blocks], arrays, self.frequencies)

    def antennas(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, second = self.rows(lambda b: b.antenna1), self.rows(lambda b: b.antenna2)
        return first.astype(np.int16)[rows], second.astype(np.int16)[rows]


def _plain(sampling: Sampling, joined: _Joined, projected: bool) -> Chunk:
    """Every usable sample is a window. Their indices follow the order of the batches."""
    weights, windows = joined.samples(lambda _, block: sampling.weights(block)), None
    usable = weights > 0
    if late := sampling.late:
        weights = joined.samples(lambda _, block: late.weights(block))
    labels = np.where(usable, np.cumsum(usable, dtype=np.int32).reshape(usable.shape) - 1, -1)
    totals = weights[usable]
    powers = totals / joined.samples(lambda _, block: block.weights)[usable]
    if projected:
        index = sampling.starts[joined.blocks[0][0]].samples + np.arange(len(totals))
        batches = joined.samples(sampling.batches)[usable]
        windows = Windows(*joined.antennas(np.nonzero(usable)[0]), batches, index)
    factors, totals, powers = (a.astype(np.float32) for a in (np.sqrt(weights), totals, powers))
    uvw = joined.rows(lambda block: block.uvw)
    chunk = Chunk(uvw, joined.frequencies, labels, factors, totals, powers, windows, joined.colours)
    return _with_gains(chunk, joined, sampling.gains)


def _with_gains(chunk: Chunk, joined: _Joined, gains: Gains | None) -> Chunk:
    if gains is None:
        return chunk
    samples, average = joined.samples(lambda _, own: own.baseline_gains(gains)), chunk.average()
    # A window whose late weight is 0 has no mean.
    sums = average.forward(np.ones(samples.shape, np.complex64)).real
    means = average.forward(samples) / np.where(sums > 0, sums, 1)
    samples *= chunk.factors
    return replace(chunk, factors=samples, mean_gains=means.astype(np.complex64))


def _averaging(
    sampling: Sampling, table: WindowTable, joined: _Joined, interpolation: Interpolation | None
) -> Chunk:
    runs = [sampling.runs(number, block) for number, block in joined.blocks]
    rank, pitch = (concatenated(list(part)) for part in zip(*runs, strict=True))
    baseline, uvw = joined.rows(lambda block: block.baseline), joined.rows(lambda block: block.uvw)
    # By baseline, so that a window that spans several blocks is labelled once.
    order, frequencies = stable_order(baseline), joined.frequencies
    usable = joined.samples(lambda _, block: block.weights > 0)
    labels, rows, ranks = sampling.coverage.rule.label(
        baseline, rank, pitch, frequencies, usable, order
    )
    number = table.first[baseline[rows]] + ranks
    totals, powers = table.weights[number], table.powers[number]
    factors = joined.samples(lambda _, block: sampling.weights(block).astype(np.float32))
    scales = totals**-0.5
    if sampling.late and sampling.late.factors is not None:
        late = sampling.late.factors[number]
        scales, totals, powers = scales * late, totals * late**2, powers * late**2
    _scale(factors.ravel(), labels.ravel(), scales)
    windows = Windows(*joined.antennas(rows), ranks, table.index[number])

    chunk = Chunk(uvw, frequencies, labels, factors, totals, powers, windows, joined.colours)
    chunk = _with_gains(chunk, joined, sampling.gains)

    cost = np.count_nonzero(usable) + _ROW_COST * len(uvw)
    most = int(_WORTHWHILE_NODES * cost / (1 + _ROW_COST))
    if interpolation and len(windows) < most / 2:
        starts = np.flatnonzero(
            np.diff((table.first[baseline] + rank)[order], prepend=-1, append=-1)
        )
        times = joined.rows(lambda block: block.times[block.layer])
        samples = times, uvw, frequencies, labels, chunk.factors, joined.colours
        tolerance = _NODE_TOLERANCE * interpolation.accuracy
        if nodes := find_nodes(interpolation.field, tolerance, (order, starts), *samples, most):
            return replace(
                chunk,
                uvw=nodes[0],
                frequencies=frequencies[-1:],
                labels=nodes[1][:, None],
                factors=nodes[2][0, :, None],
                node_factors=nodes[2],
            )
    return chunk


@njit(cache=True, nogil=True)
def _scale(factors: np.ndarray, labels: np.ndarray, scales: np.ndarray) -> None:
    """Multiply (sample,) `factors` by the (window,) `scales` of their `labels`, with no copy."""
    for i, label in enumerate(labels):
        factors[i] *= scales[label]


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
    return concatenated(widened)
