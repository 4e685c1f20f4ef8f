"""A block: some whole integrations of one band, in a form that owes nothing to their storage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mrop_plugin.core.gains import Gains
from mrop_plugin.core.jit import njit
from mrop_plugin.core.ordering import stable_order


@dataclass(frozen=True, eq=False)
class Block:
    """A few whole integrations of one band, in an order that owes nothing to their storage.

    Rows by baseline and then by time, each with a usable visibility, and antenna1 < antenna2.

    A layer is one integration. Where rows share a time and a baseline but not their UVW, that
    time has several layers, so that a layer and a channel always make one matrix: a batch.
    """

    times: np.ndarray  # (layer,) MS seconds, not falling
    layer: np.ndarray  # (row,) int32
    antenna1: np.ndarray  # (row,) int32
    antenna2: np.ndarray  # (row,) int32
    uvw: np.ndarray  # (row, 3) metres
    frequencies: np.ndarray  # (channel,) Hz, rising
    weights: np.ndarray  # (row, channel) float32 natural weights; 0 where flagged or missing
    visibilities: np.ndarray | None = None  # (row, channel) complex64; 0 where the weight is
    differences: np.ndarray | None = None  # likewise, half the two hands' difference

    @property
    def baseline(self) -> np.ndarray:
        return baseline_number(self.antenna1, self.antenna2)

    def unsolved(self, gains: Gains) -> np.ndarray:
        """(row,) those that have an antenna whose gain is flagged."""
        flagged = gains.flags_at(self.times) > 0
        return flagged[self.layer, self.antenna1] | flagged[self.layer, self.antenna2]

    def with_rows(self, chosen: np.ndarray) -> "Block":
        """With only the `chosen` (row,) rows. It keeps all its layers and channels."""
        if chosen.all():
            return self
        names = ("layer", "antenna1", "antenna2", "uvw", "weights", "visibilities", "differences")
        arrays = {name: values for name in names if (values := getattr(self, name)) is not None}
        return replace(self, **{name: values[chosen] for name, values in arrays.items()})

    def keeping(self, samples: np.ndarray) -> "Block | None":
        """The block with only `samples` (row, channel) usable, or None if none is left."""
        weights = np.where(samples, self.weights, np.float32(0))
        rows = np.flatnonzero(weights.any(axis=1))
        if len(rows) == 0:
            return None
        layers, layer = np.unique(self.layer[rows], return_inverse=True)
        data = (self.visibilities, self.differences)
        kept = Block(
            self.times[layers],
            layer.astype(np.int32),
            self.antenna1[rows],
            self.antenna2[rows],
            self.uvw[rows],
            self.frequencies,
            weights[rows],
            *(None if values is None else np.where(samples, values, 0)[rows] for values in data),
        )
        return _without_empty_channels(kept)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of one spectral window as they were stored: any order, either way round."""

    time: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray
    frequencies: np.ndarray
    weights: np.ndarray
    visibilities: np.ndarray | None
    differences: np.ndarray | None = None


_Samples = TypeVar("_Samples", Block, Rows)


def with_channels(samples: _Samples, chosen: np.ndarray | slice) -> _Samples:
    cut = {
        name: np.ascontiguousarray(values[:, chosen])
        for name in ("weights", "visibilities", "differences")
        if (values := getattr(samples, name)) is not None
    }
    return replace(samples, frequencies=samples.frequencies[chosen], **cut)


def baseline_number(antenna1: np.ndarray, antenna2: np.ndarray) -> np.ndarray:
    """The place of each pair, antenna1 < antenna2, in (0,1), (0,2), (1,2), (0,3), …"""
    return antenna2 * (antenna2 - 1) // 2 + antenna1


def baseline_antennas(numbers: np.ndarray) -> np.ndarray:
    """(2, baseline): the inverse of `baseline_number`."""
    second = ((1 + np.sqrt(1 + 8 * numbers)) // 2).astype(np.int32)
    return np.stack([numbers - second * (second - 1) // 2, second]).astype(np.int32)


def assemble(parts: Sequence[Rows]) -> Block | None:
    """One block from `parts`, or None if they hold nothing usable.

    Rows that share a time, a baseline and their UVW become one row. Where they share a channel
    too, it takes their weighted mean and summed weight, which changes no image.
    """
    parts = [part for part in parts if part.weights.size]
    if not parts:
        return None
    usable = np.concatenate([_usable_rows(part.weights) for part in parts])
    if not usable.any():
        return None
    time, first, second, uvw = (
        concatenated([getattr(part, name) for part in parts])
        for name in ("time", "antenna1", "antenna2", "uvw")
    )
    times, moment = _distinct(time)
    order = _canonical_order(usable, moment, len(times), first, second, uvw)
    target, *merged, depth = _merge_rows(order, moment, len(times), first, second, uvw)

    frequencies = np.unique(np.concatenate([part.frequencies for part in parts]))
    weights = np.zeros((len(merged[0]), len(frequencies)), np.float32)
    values, differences = (
        np.zeros((0, 0) if given is None else weights.shape, np.complex64)
        for given in (parts[0].visibilities, parts[0].differences)
    )
    start = 0
    for part in parts:
        rows = slice(start, start := start + len(part.time))
        channels = np.searchsorted(frequencies, part.frequencies)
        given = values if part.visibilities is None else part.visibilities
        apart = differences if part.differences is None else part.differences
        places = target[rows], channels, first[rows] > second[rows]
        _add_samples(*places, part.weights, given, apart, weights, values, differences)
    layer, antenna1, antenna2, uvw = merged
    times = np.repeat(times, depth)
    data = [array if array.size else None for array in (values, differences)]
    block = Block(times, layer, antenna1, antenna2, uvw, frequencies, weights, *data)
    return _without_empty_channels(block)


def concatenated(arrays: list[np.ndarray]) -> np.ndarray:
    """`np.concatenate`, which does not copy a lone array."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, quick for values that come in runs."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    distinct, inverse = np.unique(values[starts], return_inverse=True)
    return distinct, np.repeat(inverse, np.diff(starts, append=len(values)))


def _canonical_order(
    usable: np.ndarray,
    moment: np.ndarray,
    moments: int,
    first: np.ndarray,
    second: np.ndarray,
    uvw: np.ndarray,
) -> np.ndarray:
    """The usable rows, by baseline, time, and then u, v and w."""
    baseline = baseline_number(np.minimum(first, second), np.maximum(first, second))
    key = baseline.astype(np.int64) * moments + moment
    order = stable_order(key)
    if not usable.all():
        order = order[usable[order]]
    if (np.diff(key[order]) == 0).any():
        oriented = uvw[order] * np.where(first[order] > second[order], -1.0, 1.0)[:, None]
        order = order[np.lexsort((*oriented.T[::-1], key[order]))]
    return order


def _without_empty_channels(block: Block) -> Block:
    if block.weights[0].all() or (live := block.weights.any(axis=0)).all():
        return block
    return with_channels(block, np.flatnonzero(live))


@njit(cache=True, nogil=True)
def _usable_rows(weights: np.ndarray) -> np.ndarray:
    """(row,): which rows of the (row, channel) `weights` have one above 0."""
    usable = np.zeros(len(weights), np.bool_)
    for row in range(len(weights)):
        for channel in range(weights.shape[1]):
            if weights[row, channel] > 0:
                usable[row] = True
                break
    return usable


@njit(cache=True, nogil=True)
def _merge_rows(
    order: np.ndarray,  # (usable row,) as `_canonical_order` gives it
    moment: np.ndarray,  # (row,) the number of its time
    moments: int,
    first: np.ndarray,  # (row,) antenna
    second: np.ndarray,  # (row,) antenna
    uvw: np.ndarray,  # (row, 3)
) -> tuple[np.ndarray, ...]:
    """Each row's new number; the new rows' layer, antennas and UVW; the layers of each moment."""
    target = np.full(len(moment), -1, np.int64)
    when, repeat = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    low, high = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    oriented = np.empty((len(order), 3))
    depth = np.zeros(moments, np.int64)
    n = -1
    for row in order:
        a, b, t = min(first[row], second[row]), max(first[row], second[row]), moment[row]
        sign = -1.0 if first[row] > second[row] else 1.0
        u, v, w = sign * uvw[row, 0], sign * uvw[row, 1], sign * uvw[row, 2]
        again = n >= 0 and low[n] == a and high[n] == b and when[n] == t
        if not (again and oriented[n, 0] == u and oriented[n, 1] == v and oriented[n, 2] == w):
            n += 1
            low[n], high[n], when[n] = a, b, t
            oriented[n, 0], oriented[n, 1], oriented[n, 2] = u, v, w
            repeat[n] = repeat[n - 1] + 1 if again else 0
            depth[t] = max(depth[t], repeat[n] + 1)
        target[row] = n
    n += 1
    earlier = np.cumsum(depth)
    for row in range(n):
        repeat[row] += earlier[when[row]] - depth[when[row]]
    return target, repeat[:n], low[:n], high[:n], oriented[:n], depth


@njit(cache=True, nogil=True)
def _add_samples(
    target: np.ndarray,  # (row,) its row in the block
    channels: np.ndarray,  # (channel,) its channel in the block
    flipped: np.ndarray,  # (row,)
    weights: np.ndarray,  # (row, channel)
    values: np.ndarray,  # (row, channel)
    differences: np.ndarray,  # (row, channel)
    total_weights: np.ndarray,  # (block row, block channel), added to
    means: np.ndarray,  # likewise, or empty
    mean_differences: np.ndarray,  # likewise, or empty
) -> None:
    for row, to in enumerate(target):
        for channel, place in enumerate(channels):
            weight = weights[row, channel]
            if weight > 0:
                total_weights[to, place] += weight
                share = weight / total_weights[to, place]
                if means.size:
                    _blend(means, (to, place), values[row, channel], flipped[row], share)
                if mean_differences.size:
                    value = differences[row, channel]
                    _blend(mean_differences, (to, place), value, flipped[row], share)


@njit(cache=True, nogil=True, inline="always")
def _blend(
    means: np.ndarray, place: tuple[int, int], value: complex, flipped: bool, share: float
) -> None:
    means[place] += ((np.conj(value) if flipped else value) - means[place]) * share
