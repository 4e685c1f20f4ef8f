"""Natural weights as whole numbers: a product of factors, and what that misses.

A weight of level n is 2^(n/16), so a product of weights is a sum of levels. A visibility's level is
the sum of its two antennas' and its channel's in that layer, its row's, and 8 times its own. Real
weights are near such a product, so most rows and visibilities need no level of their own.

Each layer is fitted alone, so the weights are the same however the observation is cut into blocks.
Powers of √2 come back exactly, and no weight moves by more than a factor of 2^(1/4).
"""

import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.codecs.packing import least_cost
from mrop_plugin.core.jit import njit

# Levels to an octave, and to one step of a visibility's own.
_OCTAVE, _STEP = 16, 8
# These levels span float32.
_TOP = 125 * _OCTAVE
WEIGHTS = np.array(
    [math.ldexp(2 ** (n % _OCTAVE / _OCTAVE), n // _OCTAVE) for n in range(-_TOP, _TOP + 1)],
    np.float32,
)

# A layer uses the antennas' levels if they bring this share of its rows so near.
_MOST_ROWS, _NEAR = 0.8, 3.0
# It uses the channels' levels if they leave under this part of the variance within its rows.
_LEFT = 0.2
# A level for an antenna or a channel is worth its bits if it serves at least so many rows.
_FEWEST_ROWS = 5
# The fit first takes all misses at their size, and then no more than this of each.
_PLAIN_SWEEPS, _ROBUST_SWEEPS, _CLIP = 2, 4, 1.5


@dataclass(frozen=True, eq=False)
class Levels:
    """A block's natural weights as whole-number levels, by antenna, channel, row and visibility.

    Antennas here are numbered from 0 among those that the block uses. All are int16.
    """

    antennas: np.ndarray  # (antenna, layer)
    channels: np.ndarray  # (layer, channel)
    rows: np.ndarray  # (row,)
    samples: np.ndarray  # (row, channel) in steps of 8 levels; any value where flagged

    def weights(
        self, flagged: np.ndarray, layer: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> np.ndarray:
        """(row, channel), for rows in those layers and between those antennas."""
        rows = self.rows.astype(np.int32) + self.antennas[first, layer]
        rows += self.antennas[second, layer]
        return _weights(flagged, layer, rows, self.channels, self.samples, WEIGHTS)


def fit_levels(
    weights: np.ndarray, layer: np.ndarray, first: np.ndarray, second: np.ndarray
) -> Levels:
    """For (row, channel) `weights`, with (row,) layers and antennas."""
    usable, layers = weights > 0, int(layer.max()) + 1
    exact = np.log2(np.clip(weights, WEIGHTS[0], WEIGHTS[-1]))
    exact *= _OCTAVE
    free = _free_layers(exact, usable, layer, layers)
    free &= np.bincount(layer, minlength=layers) >= _FEWEST_ROWS
    channels = _channel_levels(exact, usable, layer, free)
    means = _row_means(exact, usable, layer, channels)
    antennas = _antenna_levels(means, layer, first, second, free)
    fitted = antennas[first, layer] + antennas[second, layer]
    used = np.count_nonzero(antennas, axis=0) > 0, np.count_nonzero(channels, axis=1) > 0
    rows = _row_levels(exact, means, fitted, layer, *used)
    samples = _sample_levels(exact, usable, layer, fitted + rows, channels)
    if samples.any():
        samples = min(samples, _carried_down(samples, usable), key=least_cost)
    return Levels(antennas.astype(np.int16), channels.astype(np.int16), rows, samples)


def rounded_weights(weights: np.ndarray) -> np.ndarray:
    """The nearest powers of √2, which an archive holds exactly."""
    levels = np.rint(2 * np.log2(np.clip(weights, WEIGHTS[0], WEIGHTS[-1]), dtype=float))
    return np.where(weights > 0, WEIGHTS[_STEP * levels.astype(int) + _TOP], np.float32(0))


@njit(cache=True, nogil=True)
def _free_layers(
    exact: np.ndarray, usable: np.ndarray, layer: np.ndarray, layers: int
) -> np.ndarray:
    """(layer,): whether some weight is no power of √2. `exact` levels are (row, channel)."""
    free = np.zeros(layers, np.bool_)
    for row, at in enumerate(layer):
        for c in range(0 if free[at] else exact.shape[1]):
            steps = exact[row, c] / _STEP
            free[at] |= usable[row, c] and abs(steps - np.rint(steps)) > 1e-4
    return free


@njit(cache=True, nogil=True, fastmath=True)
def _row_means(
    exact: np.ndarray, usable: np.ndarray, layer: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    """(row,) means of the `exact` levels, less the (layer, channel) levels of the `channels`."""
    means = np.empty(len(layer))
    for row, at in enumerate(layer):
        total, count = 0.0, 0
        for c in range(exact.shape[1]):
            total += (exact[row, c] - channels[at, c]) * usable[row, c]
            count += usable[row, c]
        means[row] = total / count
    return means


@njit(cache=True, nogil=True, fastmath=True)
def _channel_levels(
    exact: np.ndarray, usable: np.ndarray, layer: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """(layer, channel), whole. They are 0 unless they explain most of the scatter within rows."""
    width = exact.shape[1]
    levels, scatter = np.zeros((len(free), width)), np.zeros((2, len(free)))
    # Flags give the rows different channels, so a second sweep corrects their means.
    for sweep in range(2 if width > 1 else 0):
        means = _row_means(exact, usable, layer, levels)
        sums, counts = np.zeros(levels.shape), np.zeros(levels.shape)
        for row, at in enumerate(layer):
            power = 0.0
            for c in range(width):
                miss = (exact[row, c] - levels[at, c] - means[row]) * usable[row, c]
                sums[at, c] += miss
                counts[at, c] += usable[row, c]
                power += miss * miss
            scatter[sweep, at] += power
        levels += sums / np.maximum(counts, 1)
    for at in range(len(free)):
        levels[at] = np.rint(levels[at]) * (free[at] and scatter[1, at] < _LEFT * scatter[0, at])
    return levels


@njit(cache=True, nogil=True)
def _antenna_levels(
    means: np.ndarray, layer: np.ndarray, first: np.ndarray, second: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """(antenna, layer), whole, whose sums are near the (row,) `means`; or 0 where none are."""
    levels = np.zeros((second.max() + 1, len(free)))
    links = np.zeros(levels.shape)
    for row, at in enumerate(layer):
        links[first[row], at] += 1
        links[second[row], at] += 1
    ends = np.maximum(links.sum(axis=0), 1)
    for sweep in range(_PLAIN_SWEEPS + _ROBUST_SWEEPS if free.any() else 0):
        sums, most = np.zeros(levels.shape), (np.inf if sweep < _PLAIN_SWEEPS else _CLIP)
        for row, at in enumerate(layer):
            miss = means[row] - levels[first[row], at] - levels[second[row], at]
            sums[first[row], at] += min(max(miss, -most), most)
            sums[second[row], at] += min(max(miss, -most), most)
        # Both ends of a row take its miss, so what all have in common is halved.
        levels += (sums / np.maximum(links, 1) - sums.sum(axis=0) / ends / 2) * (links > 0)
    levels, near = np.rint(np.clip(levels, -_TOP, _TOP)), np.zeros(len(free))
    for row, at in enumerate(layer):
        near[at] += abs(means[row] - levels[first[row], at] - levels[second[row], at]) <= _NEAR
    shared = ends >= _FEWEST_ROWS * (links > 0).sum(axis=0)
    return levels * (free & shared & (2 * near >= _MOST_ROWS * ends))


@njit(cache=True, nogil=True)
def _row_levels(
    exact: np.ndarray,  # (row, channel)
    means: np.ndarray,  # (row,)
    fitted: np.ndarray,  # (row,) the sum of its antennas' levels
    layer: np.ndarray,  # (row,)
    by_antenna: np.ndarray,  # (layer,) whether it has levels for the antennas
    by_channel: np.ndarray,  # (layer,) and for the channels
) -> np.ndarray:
    levels = np.zeros(len(layer), np.int16)
    for row, at in enumerate(layer):
        miss = means[row] - fitted[row]
        if by_antenna[at] and abs(miss) <= _NEAR:
            continue
        if by_channel[at]:
            # A row that is centred well spares all its visibilities a level of their own.
            levels[row] = 2 * np.rint(miss / 2)
        else:
            # Unlike the mean, the highest stays the same when flags come and go.
            levels[row] = _STEP * np.floor((exact[row].max() - fitted[row]) / _STEP + 0.5)
    return levels


@njit(cache=True, nogil=True)
def _sample_levels(
    exact: np.ndarray, usable: np.ndarray, layer: np.ndarray, rows: np.ndarray, channels: np.ndarray
) -> np.ndarray:
    """(row, channel) steps from the (row,) and (layer, channel) levels to the `exact` ones."""
    steps = np.empty(exact.shape, np.int16)
    for row, at in enumerate(layer):
        for c in range(exact.shape[1]):
            miss = exact[row, c] - rows[row] - channels[at, c]
            steps[row, c] = np.floor(miss / _STEP + 0.5) * usable[row, c]
    return steps


@njit(cache=True, nogil=True)
def _carried_down(steps: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(row, channel) `steps`, where a flagged one repeats the one above, and breaks no run."""
    carried = steps.copy()
    for row in range(1, len(steps)):
        for c in range(steps.shape[1]):
            if not usable[row, c]:
                carried[row, c] = carried[row - 1, c]
    return carried


@njit(cache=True, nogil=True)
def _weights(
    flagged: np.ndarray,  # (row, channel)
    layer: np.ndarray,  # (row,)
    rows: np.ndarray,  # (row,) levels, with those of the antennas
    channels: np.ndarray,  # (layer, channel) levels
    samples: np.ndarray,  # (row, channel) steps
    table: np.ndarray,
) -> np.ndarray:
    weights = np.empty(flagged.shape, np.float32)
    for row, at in enumerate(layer):
        for c in range(flagged.shape[1]):
            level = rows[row] + channels[at, c] + _STEP * samples[row, c]
            weights[row, c] = 0 if flagged[row, c] else table[min(max(level, -_TOP), _TOP) + _TOP]
    return weights
