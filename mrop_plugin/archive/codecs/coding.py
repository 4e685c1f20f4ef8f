"""A block's coverage as few bytes: UVW and weights by antenna, and flags by what is unusual.

The coding rounds, so data are always compressed with the decoded block and never the original:
both sides then hold one operator.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.codecs.levels import Levels, fit_levels
from mrop_plugin.archive.codecs.packing import Unpacker, pack
from mrop_plugin.archive.codecs.rotation import Rotation, fit_rotation
from mrop_plugin.archive.codecs.tracks import expand_tracks, solve_tracks
from mrop_plugin.core.block import Block, baseline_antennas
from mrop_plugin.core.jit import njit
from mrop_plugin.core.limits import MAX_BLOCK_TABLE

# Flags that fewer rows share are cheaper to give row by row.
_CLEAR_MAJORITY = 16


@dataclass(frozen=True, eq=False)
class Coder:
    """Codes the blocks of a band with channels at `frequencies`, in UVW steps of `step` metres."""

    frequencies: np.ndarray
    step: tuple[float, ...]
    antennas: int

    def encode(self, block: Block) -> np.ndarray:
        """The fields of docs/reference/archive-format.md, in its order."""
        starts = np.flatnonzero(np.diff(block.baseline, prepend=-1))
        pairs = np.stack([block.antenna1[starts], block.antenna2[starts]])
        counts, layer = np.diff(starts, append=len(block.layer)), block.layer
        present = np.zeros((len(starts), len(block.times)), bool)
        present[np.arange(len(starts)).repeat(counts), layer] = True
        used = np.zeros(self.antennas * (self.antennas - 1) // 2, bool)
        used[block.baseline[starts]] = True

        local = renumbered(pairs)
        first, second = local.repeat(counts, axis=1)
        tracks = solve_tracks(layer, first, second, block.uvw, np.array(self.step))
        there, rotation = tracks.roots >= 0, fit_rotation(tracks, block.times)
        misses = (tracks.positions - rotation.positions(tracks.roots, block.times))[there].T
        flagged = block.weights == 0
        usual = _usual_flags(flagged, layer, len(block.times))
        levels = fit_levels(block.weights, layer, first, second)
        return pack(
            [
                np.array([len(block.times), block.times.view(np.int64)[0]]),
                np.diff(block.times.view(np.int64)),
                ~np.isin(self.frequencies, block.frequencies),
                used,
                ~there,
                tracks.roots.T[there.T],
                ~present[there[local].all(axis=0)],
                rotation.exponents,
                *rotation.coefficients.transpose(1, 2, 0),
                rotation.delays,
                *misses,
                *tracks.corrections.T,
                usual,
                flagged ^ usual[layer],
                levels.antennas[there],
                levels.channels,
                levels.rows,
                levels.samples,
            ]
        )

    def decode(self, packed: np.ndarray, rows: int, channels: int) -> Block:
        """Raises ValueError unless `packed` is a sound block of that many rows and channels."""
        fields = Unpacker(packed)
        layers, start = map(int, fields.take(2))
        require(0 < layers <= min(rows, MAX_BLOCK_TABLE // 32))
        times = np.cumsum(np.r_[start, fields.take(layers - 1)]).view(np.float64)
        frequencies = self.frequencies[~fields.take(len(self.frequencies), kind=bool)]
        used = fields.take(self.antennas * (self.antennas - 1) // 2, kind=bool)
        pairs = baseline_antennas(np.flatnonzero(used))
        require(len(frequencies) == channels and pairs.shape[1] <= rows)
        require(rows <= layers * pairs.shape[1] <= max(MAX_BLOCK_TABLE, 8 * rows))
        local = renumbered(pairs)
        require((antennas := int(local.max()) + 1) * layers <= max(MAX_BLOCK_TABLE // 32, 8 * rows))
        there = ~fields.take(antennas, layers, kind=bool)
        places = int(np.count_nonzero(there))
        require(places <= 2 * rows)
        roots = np.full(there.shape, -1)
        roots.T[there.T] = own_roots = fields.take(places)
        require(places and own_roots.min() >= 0 and own_roots.max() < len(roots))
        present = there[local].all(axis=0)
        present[present.copy()] = ~fields.take(int(np.count_nonzero(present)), kind=bool)
        counts = present.sum(axis=1)
        require(counts.sum() == rows and counts.all() and present.any(axis=0).all())
        layer = np.broadcast_to(np.arange(layers, dtype=np.int32), present.shape)[present]
        first, second = local.repeat(counts, axis=1)

        exponents = fields.take(4)
        coefficients = np.array([fields.take(3, len(roots)) for _ in range(3)]).transpose(2, 0, 1)
        positions = Rotation(exponents, coefficients, fields.take(layers)).positions(roots, times)
        positions[there] += np.transpose([fields.take(places) for _ in range(3)])
        corrections = np.transpose([fields.take(rows) for _ in range(3)])
        uvw = expand_tracks(positions, corrections, layer, first, second, np.array(self.step))

        flagged = fields.take(layers, channels, kind=bool)[layer]
        flagged ^= fields.take(rows, channels, kind=bool)
        by_antenna = np.zeros(there.shape, np.int16)
        by_antenna[there] = fields.take(places, kind=np.int16)
        shapes = (layers, channels), (rows,), (rows, channels)
        levels = Levels(by_antenna, *(fields.take(*shape, kind=np.int16) for shape in shapes))
        fields.finish()
        weights = levels.weights(flagged, layer, first, second)
        antenna1, antenna2 = pairs.repeat(counts, axis=1)
        return Block(times, layer, antenna1, antenna2, uvw, frequencies, weights)


def renumbered(pairs: np.ndarray) -> np.ndarray:
    """(2, baseline) antennas, numbered from 0 among those that `pairs` use."""
    return np.searchsorted(np.unique(pairs), pairs).astype(np.int32)


def require(condition: object) -> None:
    if not condition:
        raise ValueError("a block's coverage contradicts itself")


@njit(cache=True, nogil=True)
def _usual_flags(flagged: np.ndarray, layer: np.ndarray, layers: int) -> np.ndarray:
    """(layer, channel): whether most of the rows are `flagged` (row, channel) there."""
    votes = np.zeros((layers, flagged.shape[1]), np.int32)
    for row, at in enumerate(layer):
        for channel in range(flagged.shape[1]):
            votes[at, channel] += 2 * flagged[row, channel] - 1
    return votes > _CLEAR_MAJORITY
