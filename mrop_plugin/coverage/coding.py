"""A block's coverage as few bytes: UVW by antenna, and natural weights in steps of √2.

The coding rounds, so data are always compressed with the decoded block and never the original:
both sides then hold one operator.
"""

import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.packing import Unpacker, bits, pack
from mrop_plugin.coverage.tracks import expand_tracks, fit_rotation, predict_positions, solve_tracks
from mrop_plugin.jit import njit

# A weight of level n is 2^(n/2). These levels span float32.
_TOP_LEVEL = 250
_WEIGHTS = np.array(
    [math.ldexp(math.sqrt(2) if n % 2 else 1, n // 2) for n in range(-_TOP_LEVEL, _TOP_LEVEL + 1)],
    np.float32,
)
# The fractions of the float32 numbers 2^(1/4) and 2^(3/4), which lie half way between levels.
_LOWER_FRACTION, _UPPER_FRACTION = 0x1837F0, 0x5744FD


@dataclass(frozen=True, eq=False)
class Coder:
    """Codes the blocks of a band with channels at `frequencies`, in UVW steps of `step` metres."""

    frequencies: np.ndarray
    step: tuple[float, ...]
    antennas: int

    def encode(self, block: Block) -> np.ndarray:
        """The fields of docs/archive-format.md, in its order."""
        starts = np.flatnonzero(np.diff(block.baseline, prepend=-1))
        pairs = np.stack([block.antenna1[starts], block.antenna2[starts]])
        counts = np.diff(starts, append=len(block.layer))
        present = np.zeros((len(starts), len(block.times)), bool)
        present[np.arange(len(starts)).repeat(counts), block.layer] = True

        first, second = _renumbered(pairs).repeat(counts, axis=1)
        tracks = solve_tracks(block.layer, first, second, block.uvw, np.array(self.step))
        fit = fit_rotation(tracks, block.times)
        misses = tracks.positions - predict_positions(fit, tracks.roots, block.times)
        misses = misses[tracks.roots >= 0].T
        drifts = np.diff(misses, prepend=0)
        differenced = np.log1p(np.abs(drifts)).sum() < np.log1p(np.abs(misses)).sum()
        top_levels, drops = _levels(block.weights.view(np.int32))
        return pack(
            [
                np.array([len(block.times), len(starts), differenced]),
                np.diff(block.times.view(np.int64), prepend=0),
                bits(np.isin(self.frequencies, block.frequencies)),
                np.diff(pairs, prepend=0),
                bits(present),
                tracks.roots + 1,
                fit,
                drifts if differenced else misses,
                tracks.corrections.T,
                bits(block.weights == 0),
                np.diff(top_levels, prepend=np.int16(0)),
                drops,
            ]
        )

    def decode(self, packed: np.ndarray, rows: int, channels: int) -> Block:
        """Raises ValueError unless `packed` is a sound block of that many rows and channels."""
        fields = Unpacker(packed)
        layers, baselines, differenced = map(int, fields.take(3))
        _require(0 < layers <= rows and 0 < baselines <= rows)
        times = np.cumsum(fields.take(layers)).view(np.float64)
        frequencies = self.frequencies[fields.take_bits(len(self.frequencies))]
        pairs = np.cumsum(fields.take(2, baselines), axis=1).astype(np.int32)
        present = fields.take_bits(baselines, layers)
        counts = present.sum(axis=1)
        _require(len(frequencies) == channels and counts.sum() == rows)
        _require(pairs.min() >= 0 and pairs.max() < self.antennas and (pairs[0] < pairs[1]).all())
        layer = np.broadcast_to(np.arange(layers, dtype=np.int32), present.shape)[present]

        local = _renumbered(pairs)
        roots = fields.take(local.max() + 1, layers) - 1
        _require(roots.min() >= -1 and roots.max() < len(roots))
        positions = predict_positions(fields.take(len(roots), 3, 3), roots, times)
        misses = fields.take(3, int(np.count_nonzero(roots >= 0)))
        positions[roots >= 0] += (np.cumsum(misses, axis=1) if differenced else misses).T
        first, second = local.repeat(counts, axis=1)
        corrections = fields.take(3, rows).T
        uvw = expand_tracks(positions, corrections, layer, first, second, np.array(self.step))

        flagged, top_levels = fields.take_bits(rows, channels), np.cumsum(fields.take(rows))
        weights = _weights(flagged, top_levels, fields.take(flagged.size - flagged.sum()), _WEIGHTS)
        antenna1, antenna2 = pairs.repeat(counts, axis=1)
        return Block(times, layer, antenna1, antenna2, uvw, frequencies, weights)


def rounded_weights(weights: np.ndarray) -> np.ndarray:
    """(row, channel) natural weights as they will be decoded."""
    weights = np.ascontiguousarray(weights, np.float32)
    top_levels, drops = _levels(weights.view(np.int32))
    return _weights(weights == 0, top_levels.astype(np.int64), drops.astype(np.int64), _WEIGHTS)


def _renumbered(pairs: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.unique(pairs), pairs).astype(np.int32)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("a block's coverage contradicts itself")


@njit(cache=True, nogil=True)
def _levels(weight_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (row, channel): each row's highest level, and each usable sample's drop from it."""
    top_levels = np.empty(len(weight_bits), np.int16)
    drops = np.empty(weight_bits.size, np.int16)
    count = 0
    for row in range(len(weight_bits)):
        start, top = count, -_TOP_LEVEL
        for channel in range(weight_bits.shape[1]):
            pattern = weight_bits[row, channel]
            if pattern > 0:
                fraction = pattern & 0x7FFFFF
                level = 2 * ((pattern >> 23) - 127)
                level += (fraction >= _LOWER_FRACTION) + (fraction >= _UPPER_FRACTION)
                drops[count] = min(max(level, -_TOP_LEVEL), _TOP_LEVEL)
                top = max(top, drops[count])
                count += 1
        top_levels[row] = top
        for sample in range(start, count):
            drops[sample] = top - drops[sample]
    return top_levels, drops[:count]


@njit(cache=True, nogil=True)
def _weights(
    flagged: np.ndarray, top_levels: np.ndarray, drops: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """The inverse of `_levels`: (row, channel) from its (row,) and (usable sample,)."""
    weights = np.zeros(flagged.shape, np.float32)
    count = 0
    for row in range(len(flagged)):
        for channel in range(flagged.shape[1]):
            if not flagged[row, channel]:
                level = min(max(top_levels[row] - drops[count], -_TOP_LEVEL), _TOP_LEVEL)
                weights[row, channel] = table[level + _TOP_LEVEL]
                count += 1
    return weights
