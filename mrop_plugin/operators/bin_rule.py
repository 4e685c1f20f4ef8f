"""Bins: the visibilities of one baseline that lie close together in the uv plane.

Along time, a baseline's rows form a *run* until one lies more than `average` cells from the run's
first, or would make it last longer than `--max-interval`, or the partition ends. Along frequency, a
run is cut into *groups* of channels that are `average` cells long. The longer the baseline, the
more groups there are to a hertz: that number is the run's *pitch*.

A bin is one group of one run. A baseline's bins are numbered from 0, run by run and then group by
group, and that number is the bin's *rank*. docs/development/architecture.md draws this.

Nothing here uses fast-math or trigonometry, so every machine finds the same bins.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.ordering import stable_order
from mrop_plugin.core.units import LIGHT_SPEED

# A run may outlast its limit by this factor, since a set's times are rounded.
_LEEWAY = 1 + 2.0**-10
# A cube's pitch. No two channels are as close as a thousandth of a hertz.
_EVERY_CHANNEL = 1024.0


@dataclass(frozen=True, eq=False)
class BinRule:
    """How the visibilities of a band are gathered into bins."""

    frequencies: np.ndarray  # all of the band's
    scale: np.ndarray  # (3,) a bin's lengths for each metre and hertz
    longest: float  # seconds that a run may last
    least_pitch: float = 0.0

    @classmethod
    def of(
        cls,
        fov: FieldOfView,
        frequencies: np.ndarray,
        average: float,
        max_interval: float | None,
        by_channel: bool = False,
    ) -> "BinRule":
        scale = np.array(fov.extents) / (LIGHT_SPEED * average)
        return cls(
            frequencies, scale, _LEEWAY * (max_interval or np.inf), _EVERY_CHANNEL * by_channel
        )

    def labels(self, block: Block, first_bins: np.ndarray, pitch: np.ndarray) -> np.ndarray:
        """(row, channel) each visibility's bin, or -1. Each row's run starts at `first_bins`."""
        channels = np.searchsorted(self.frequencies, block.frequencies)
        return _label(first_bins, pitch, channels, self.frequencies, block.weights)


class Runs:
    """Follows the runs of so many `baselines` through the blocks of one partition."""

    def __init__(self, rule: BinRule, baselines: int) -> None:
        self._rule = rule
        self._anchors = np.zeros((baselines, 3))  # the UVW of each one's run's first row
        self._times = np.zeros((baselines, 2))  # of that row, and of its latest
        self._ranks = np.zeros(baselines, np.int64)  # of its run's first bin
        #: (baseline,) the bins so far, empty ones included; and the runs
        self.bins, self.count = np.zeros((2, baselines), np.int64)

    def follow(self, block: Block, baseline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of the next `block`: the rank of its run's first bin, and the pitch."""
        rule, state = self._rule, (self._anchors, self._times, self._ranks, self.bins, self.count)
        rows = baseline, block.times[block.layer], block.uvw
        return _follow(*state, *rows, rule.scale, rule.frequencies, rule.longest, rule.least_pitch)


def batch_numbers(block: Block) -> np.ndarray:
    """(layer, channel): without averaging, batches by time and then frequency, but no empty one."""
    occupied = _occupied(block.layer, block.weights, len(block.times))
    return np.cumsum(occupied, dtype=np.int32).reshape(occupied.shape) - 1


def in_batch_order(block: Block) -> np.ndarray:
    """The flat places of its usable visibilities, by batch and then baseline."""
    usable = np.flatnonzero(block.weights)
    return usable[stable_order(batch_numbers(block)[block.layer].ravel()[usable])]


@njit(cache=True, nogil=True, inline="always")
def _length(u: float, v: float, w: float, scale: np.ndarray) -> float:
    u, v, w = u * scale[0], v * scale[1], w * scale[2]
    return np.sqrt(u * u + v * v + w * w)


@njit(cache=True, nogil=True)
def _number_groups(frequencies: np.ndarray, pitch: float, groups: np.ndarray) -> int:
    """Number the (channel,) `groups` of `frequencies` without gaps. Returns how many there are."""
    count, last = 0, -1.0
    for channel, frequency in enumerate(frequencies):
        place = np.floor((frequency - frequencies[0]) * pitch)
        count += place != last
        groups[channel], last = count - 1, place
    return count


@njit(cache=True, nogil=True)
def _follow(
    anchors: np.ndarray,  # these five are as in `Runs`, and are moved on
    times: np.ndarray,
    first_ranks: np.ndarray,
    bins: np.ndarray,
    count: np.ndarray,
    baseline: np.ndarray,  # (row,)
    time: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    scale: np.ndarray,  # (3,)
    frequencies: np.ndarray,  # (band's channel,)
    longest: float,
    least_pitch: float,
) -> tuple[np.ndarray, np.ndarray]:
    ranks, pitches = np.empty(len(uvw), np.int64), np.empty(len(uvw))
    groups, pitch = np.empty(len(frequencies), np.int64), 0.0
    for row, b in enumerate(baseline):
        if row == 0 or b != baseline[row - 1]:
            pitch = max(_length(anchors[b, 0], anchors[b, 1], anchors[b, 2], scale), least_pitch)
        u, v, w = uvw[row, 0], uvw[row, 1], uvw[row, 2]
        moved = _length(u - anchors[b, 0], v - anchors[b, 1], w - anchors[b, 2], scale)
        # The step from the row before stands for the length of an integration.
        lasts = (time[row] - times[b, 0]) + (time[row] - times[b, 1])
        times[b, 1] = time[row]
        if bins[b] == 0 or moved * frequencies[-1] > 1 or lasts > longest:
            times[b, 0] = time[row]
            anchors[b, 0], anchors[b, 1], anchors[b, 2] = u, v, w
            pitch = max(_length(u, v, w, scale), least_pitch)
            first_ranks[b] = bins[b]
            bins[b] += _number_groups(frequencies, pitch, groups)
            count[b] += 1
        ranks[row], pitches[row] = first_ranks[b], pitch
    return ranks, pitches


@njit(cache=True, nogil=True)
def _label(
    first_bins: np.ndarray,  # (row,)
    pitch: np.ndarray,  # (row,)
    channels: np.ndarray,  # (channel,) places in `frequencies`
    frequencies: np.ndarray,  # (band's channel,)
    weights: np.ndarray,  # (row, channel)
) -> np.ndarray:
    labels, groups = np.empty(weights.shape, np.int32), np.empty(len(frequencies), np.int64)
    for row, first in enumerate(first_bins):
        if row == 0 or first != first_bins[row - 1]:
            _number_groups(frequencies, pitch[row], groups)
        for place, channel in enumerate(channels):
            labels[row, place] = first + groups[channel] if weights[row, place] > 0 else -1
    return labels


@njit(cache=True, nogil=True)
def _occupied(layer: np.ndarray, weights: np.ndarray, layers: int) -> np.ndarray:
    """(layer, channel): the batches that hold data, from `layer` (row,) and (row, channel)."""
    occupied = np.zeros((layers, weights.shape[1]), np.bool_)
    for row, at in enumerate(layer):
        for channel in range(weights.shape[1]):
            occupied[at, channel] |= weights[row, channel] > 0
    return occupied
