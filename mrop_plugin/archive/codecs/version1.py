"""The coded blocks of format version 1, which docs/reference/archive-format.md describes."""

import math

import numpy as np

from mrop_plugin.archive.codecs.coding import Coder, renumbered, require
from mrop_plugin.archive.codecs.levels import WEIGHTS
from mrop_plugin.archive.codecs.rotation import Rotation
from mrop_plugin.archive.codecs.tracks import expand_tracks
from mrop_plugin.core.block import Block, baseline_number
from mrop_plugin.core.jit import njit
from mrop_plugin.core.limits import MAX_BLOCK_TABLE

# A weight of level n is 2^(n/2).
_WEIGHTS = WEIGHTS[::8].copy()
_TOP_LEVEL = len(_WEIGHTS) // 2
# All the coefficients of a track count in 1/256 of a step, and no layer has a delay.
_EXPONENTS = np.array([-8, -8, -8, 0])
_HEADER = 9


class FirstCoder(Coder):
    """Decodes the blocks of archives in format version 1. It cannot encode them."""

    def decode(self, packed: np.ndarray, rows: int, channels: int) -> Block:
        fields = _Fields(packed)
        layers, baselines, differenced = map(int, fields.take(3))
        require(0 < layers <= rows and 0 < baselines <= min(rows, self.antennas**2 // 2))
        # A table that is this large cannot be all ones or all zeros, so it takes bytes.
        require(rows <= layers * baselines <= max(MAX_BLOCK_TABLE, 8 * len(packed)))
        times = np.cumsum(fields.take(layers)).view(np.float64)
        frequencies = self.frequencies[fields.take_bits(len(self.frequencies))]
        pairs = np.cumsum(fields.take(2, baselines), axis=1).astype(np.int32)
        require(pairs.min() >= 0 and pairs.max() < self.antennas and (pairs[0] < pairs[1]).all())
        require((np.diff(baseline_number(*pairs)) > 0).all())
        present = fields.take_bits(baselines, layers)
        counts = present.sum(axis=1)
        require(len(frequencies) == channels and counts.sum() == rows)
        layer = np.broadcast_to(np.arange(layers, dtype=np.int32), present.shape)[present]

        local = renumbered(pairs)
        roots = fields.take(local.max() + 1, layers) - 1
        require(roots.min() >= -1 and roots.max() < len(roots))
        rotation = Rotation(_EXPONENTS, fields.take(len(roots), 3, 3), np.zeros(layers, int))
        positions = rotation.positions(roots, times)
        misses = fields.take(3, int(np.count_nonzero(roots >= 0)))
        positions[roots >= 0] += (np.cumsum(misses, axis=1) if differenced else misses).T
        first, second = local.repeat(counts, axis=1)
        corrections = fields.take(3, rows).T
        uvw = expand_tracks(positions, corrections, layer, first, second, np.array(self.step))

        flagged, top_levels = fields.take_bits(rows, channels), np.cumsum(fields.take(rows))
        weights = _weights(flagged, top_levels, fields.take(flagged.size - flagged.sum()), _WEIGHTS)
        antenna1, antenna2 = pairs.repeat(counts, axis=1)
        return Block(times, layer, antenna1, antenna2, uvw, frequencies, weights)


class _Fields:
    """Reads the arrays of a version 1 block, one after another.

    Each is a count (8 bytes), a width (1 byte), and that many planes of zigzagged bytes.
    """

    def __init__(self, packed: np.ndarray) -> None:
        self._rest = packed

    def take(self, *shape: int) -> np.ndarray:
        """The next array, as int64. The caller says its shape, so the bytes cannot inflate it."""
        count = int.from_bytes(self._rest[:8].tobytes(), "little")
        width = int(self._rest[8]) if len(self._rest) >= _HEADER else -1
        end = _HEADER + count * width
        if count != math.prod(shape) or not 0 <= width <= 8 or end > len(self._rest):
            raise ValueError("packed integers do not have their stated shape")
        planes, self._rest = self._rest[_HEADER:end].reshape(width, count), self._rest[end:]
        if width == 0:
            return np.zeros(shape, np.int64)
        if width == 1:
            return _BYTE_VALUES[planes[0]].reshape(shape)
        digits = np.zeros((count, 8), np.uint8)
        digits[:, :width] = planes.T
        return _unzigzag(digits.view("<u8")).reshape(shape)

    def take_bits(self, *shape: int) -> np.ndarray:
        """The next array, whose values hold eight bits each."""
        count = math.prod(shape)
        octets = self.take(-(-count // 8)).astype(np.uint8)
        return np.unpackbits(octets, count=count).view(bool).reshape(shape)


def _unzigzag(zigzag: np.ndarray) -> np.ndarray:
    return (zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64)


_BYTE_VALUES = _unzigzag(np.arange(256, dtype=np.uint64))


@njit(cache=True, nogil=True)
def _weights(
    flagged: np.ndarray, top_levels: np.ndarray, drops: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """(row, channel), from each row's highest level and each usable visibility's drop from it."""
    weights = np.zeros(flagged.shape, np.float32)
    count = 0
    for row in range(len(flagged)):
        for channel in range(flagged.shape[1]):
            if not flagged[row, channel]:
                level = min(max(top_levels[row] - drops[count], -_TOP_LEVEL), _TOP_LEVEL)
                weights[row, channel] = table[level + _TOP_LEVEL]
                count += 1
    return weights
