"""Windows: the samples of one baseline that lie close together in the uv plane.

Along time, a baseline's rows form a *run* until one lies more than `average` cells from the run's
first, or would make it last longer than `--max-interval`. Along frequency, a run is cut into
*groups* of channels that are `average` cells long. The longer the baseline, the more groups there
are to a hertz: that number is the run's *pitch*.

A window is one group of one run. A baseline's windows are numbered from 0, run by run and then
group by group, and that number is the window's *rank*. docs/architecture.md draws this.

Nothing here uses fast-math or trigonometry, so every machine finds the same windows.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.geometry import Field
from mrop_plugin.jit import njit
from mrop_plugin.units import LIGHT_SPEED

# A run may outlast its limit by this factor, since a set's times are rounded.
_LEEWAY = 1 + 2.0**-10


@dataclass(frozen=True, eq=False)
class OpenRuns:
    """The run that each of some baselines has reached: what a block needs of those before it."""

    anchor: np.ndarray  # (baseline, 3) UVW of the run's first row
    rank: np.ndarray  # (baseline,) rank of the run's first window
    windows: np.ndarray  # (baseline,) windows so far, this run's included
    times: np.ndarray  # (baseline, 2) of the run's first row and its latest

    @classmethod
    def none(cls, baselines: int) -> "OpenRuns":
        counts = np.zeros((2, baselines), np.int64)
        return cls(np.zeros((baselines, 3)), counts[0], counts[1], np.zeros((baselines, 2)))

    def __getitem__(self, chosen: np.ndarray) -> "OpenRuns":
        return OpenRuns(*(values[chosen] for values in vars(self).values()))

    def __setitem__(self, chosen: np.ndarray, runs: "OpenRuns") -> None:
        for name, values in vars(self).items():
            values[chosen] = getattr(runs, name)


@dataclass(frozen=True, eq=False)
class WindowRule:
    frequencies: np.ndarray  # all of the band's
    scale: np.ndarray  # (3,) window lengths for each metre and hertz
    longest: float  # seconds that a run may last

    @classmethod
    def of(
        cls, field: Field, frequencies: np.ndarray, average: float, max_interval: float | None
    ) -> "WindowRule":
        scale = np.array(field.extents) / (LIGHT_SPEED * average)
        return cls(frequencies, scale, _LEEWAY * (max_interval or np.inf))

    def follow(self, runs: OpenRuns, block: Block) -> tuple[OpenRuns, np.ndarray, np.ndarray]:
        """Take a block's rows on from `runs`, which has an entry for each of its baselines.

        Returns the runs after them; and for each row, the rank of its run's first window and its
        run's pitch. From those two, `label` finds the window of any channel.
        """
        after = runs[np.arange(len(runs.rank))]
        state = after.anchor, after.rank, after.windows, after.times
        rows = block.baseline, block.times[block.layer], block.uvw
        return after, *_follow(*state, *rows, self.scale, self.frequencies, self.longest)

    def label(
        self,
        baseline: np.ndarray,
        rank: np.ndarray,
        pitch: np.ndarray,
        frequencies: np.ndarray,
        usable: np.ndarray,
        order: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Number the windows that hold a `usable` sample of these rows.

        `order` puts the rows by baseline and time, if they are not so already.
        Returns each sample's number, or -1; and each window's first row and its rank.
        """
        channels = np.searchsorted(self.frequencies, frequencies)
        order = np.arange(len(baseline)) if order is None else order
        return _label(order, baseline, rank, pitch, channels, self.frequencies, usable)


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
    anchor: np.ndarray,  # (baseline, 3) as in `OpenRuns`, and moved on
    rank: np.ndarray,  # (baseline,) likewise
    windows: np.ndarray,  # (baseline,) likewise
    times: np.ndarray,  # (baseline, 2) likewise
    baseline: np.ndarray,  # (row,)
    time: np.ndarray,  # (row,)
    uvw: np.ndarray,  # (row, 3)
    scale: np.ndarray,  # (3,)
    frequencies: np.ndarray,  # (band's channel,)
    longest: float,
) -> tuple[np.ndarray, np.ndarray]:
    ranks, pitches = np.empty(len(uvw), np.int64), np.empty(len(uvw))
    groups = np.empty(len(frequencies), np.int64)
    b, pitch = -1, 0.0
    for row in range(len(uvw)):
        if row == 0 or baseline[row] != baseline[row - 1]:
            b += 1
            pitch = _length(anchor[b, 0], anchor[b, 1], anchor[b, 2], scale)
        u, v, w = uvw[row, 0], uvw[row, 1], uvw[row, 2]
        moved = _length(u - anchor[b, 0], v - anchor[b, 1], w - anchor[b, 2], scale)
        # The step from the row before stands for the length of an integration.
        lasts = (time[row] - times[b, 0]) + (time[row] - times[b, 1])
        times[b, 1] = time[row]
        if windows[b] == 0 or moved * frequencies[-1] > 1 or lasts > longest:
            times[b, 0] = time[row]
            anchor[b, 0], anchor[b, 1], anchor[b, 2] = u, v, w
            pitch = _length(u, v, w, scale)
            rank[b] = windows[b]
            windows[b] += _number_groups(frequencies, pitch, groups)
        ranks[row], pitches[row] = rank[b], pitch
    return ranks, pitches


@njit(cache=True, nogil=True)
def _label(
    order: np.ndarray,  # (row,)
    baseline: np.ndarray,  # (row,)
    rank: np.ndarray,  # (row,)
    pitch: np.ndarray,  # (row,)
    channels: np.ndarray,  # (channel,) places in `frequencies`
    frequencies: np.ndarray,  # (band's channel,)
    usable: np.ndarray,  # (row, channel)
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    labels = np.empty(usable.shape, np.int32)
    first_rows, ranks = np.empty(usable.size, np.int32), np.empty(usable.size, np.int64)
    groups, numbers = np.empty(len(frequencies), np.int64), np.empty(len(frequencies), np.int32)
    count, run_baseline, run_rank = 0, -1, -1
    for row in order:
        if baseline[row] != run_baseline or rank[row] != run_rank:
            run_baseline, run_rank = baseline[row], rank[row]
            for group in range(_number_groups(frequencies, pitch[row], groups)):
                numbers[group] = -1
        for place, channel in enumerate(channels):
            group = groups[channel]
            if usable[row, place] and numbers[group] < 0:
                numbers[group], first_rows[count], ranks[count] = count, row, rank[row] + group
                count += 1
            labels[row, place] = numbers[group] if usable[row, place] else -1
    return labels, first_rows[:count].copy(), ranks[:count].copy()
