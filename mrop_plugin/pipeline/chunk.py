"""A chunk: consecutive blocks made ready to weight, average and grid in one call.

`Chunk.average` compresses the data and is applied to a model's visibilities alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mrop_plugin.coverage.block import Block, baseline_number
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.ordering import stable_order
from mrop_plugin.pipeline.sampling import Sampling
from mrop_plugin.sensing.averaging import gather, spread
from mrop_plugin.sensing.model import Model, SensingModel, Windows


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
    sampling: Sampling, model: Model, numbers: Sequence[int], blocks: Sequence[Block]
) -> Chunk:
    """The chunk of `blocks`, which have those `numbers` in the band. Its rows are theirs, in turn."""
    frequencies = reduce(np.union1d, (block.frequencies for block in blocks))
    uvw, antenna1, antenna2 = (
        _stacked([getattr(block, name) for block in blocks])
        for name in ("uvw", "antenna1", "antenna2")
    )
    weights = side_by_side(blocks, [sampling.weights(block) for block in blocks], frequencies)
    usable = weights > 0
    projects = isinstance(model, SensingModel)
    if (table := sampling.table) is None:
        labels = np.where(usable, np.cumsum(usable, dtype=np.int32).reshape(usable.shape) - 1, -1)
        totals = weights[usable]
        powers = totals / side_by_side(blocks, [b.weights for b in blocks], frequencies)[usable]
        factors = np.sqrt(weights, out=weights).astype(np.float32)
        if not projects:
            return Chunk(uvw, frequencies, labels, factors, *_single(totals, powers), None)
        batches = [sampling.batches(*pair) for pair in zip(numbers, blocks, strict=True)]
        rows, batch = np.nonzero(usable)[0], side_by_side(blocks, batches, frequencies)[usable]
        index = None
    else:
        runs = [sampling.runs(*pair) for pair in zip(numbers, blocks, strict=True)]
        rank, pitch = (_stacked(list(part)) for part in zip(*runs, strict=True))
        baseline = baseline_number(antenna1, antenna2)
        labels, rows, batch = _label_windows(sampling, baseline, rank, pitch, frequencies, usable)
        number = table.first[baseline[rows]] + batch
        totals, powers, index = table.weights[number], table.powers[number], table.index[number]
        factors = (weights * (totals**-0.5)[labels]).astype(np.float32)

    assert isinstance(model, SensingModel)
    antenna1, antenna2 = antenna1[rows].astype(np.int16), antenna2[rows].astype(np.int16)
    batch = batch + model.batch_offsets(antenna1, antenna2)
    order = stable_order(batch)
    places = np.full(len(order) + 1, -1, np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    index = (
        sampling.starts[numbers[0]].samples + np.arange(len(order))
        if index is None
        else index[order]
    )
    windows = Windows(antenna1[order], antenna2[order], batch[order], index)
    sums = _single(totals[order], powers[order])
    return Chunk(uvw, frequencies, places[labels], factors, *sums, windows)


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


def _label_windows(
    sampling: Sampling,
    baseline: np.ndarray,
    rank: np.ndarray,
    pitch: np.ndarray,
    frequencies: np.ndarray,
    usable: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`WindowRule.label` for the rows of several blocks: a window that spans them is labelled once."""
    rule = sampling.coverage.rule
    if (baseline[1:] >= baseline[:-1]).all():
        return rule.label(baseline, rank, pitch, frequencies, usable)
    order = stable_order(baseline)
    found, rows, ranks = rule.label(
        baseline[order], rank[order], pitch[order], frequencies, usable[order]
    )
    labels = np.empty_like(found)
    labels[order] = found
    return labels, order[rows], ranks


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _single(totals: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return totals.astype(np.float32, copy=False), powers.astype(np.float32, copy=False)
