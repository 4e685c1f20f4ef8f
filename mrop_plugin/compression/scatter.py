"""The noise in the visibilities, measured from their scatter: WEIGHT is often only relative.

Three neighbours of one baseline, in time or in frequency, give a second difference. It holds
their noise, and next to nothing of a sky that changes smoothly between them. A bright sky
does not, so the difference of the two hands is used where it can be: only polarisation is left.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.jit import njit

# Powers are counted by the top bits of their float32 form: 64 bins to an octave.
_SHIFT = 17
_BINS = 2 ** (31 - _SHIFT)
_ENOUGH = 30
# Hanning smoothing makes neighbouring channels look this much quieter than they are, at worst.
_SMOOTHED = 1 / 3
# Hands that differ by under this part of Stokes I's scatter share their noise, as in a simulation.
_SHARED = 1e-3


@dataclass(frozen=True, eq=False)
class Scatter:
    """Measures the visibilities' noise, from histograms of the power of second differences.

    They are of Stokes I and of the hands' difference, each along time and along frequency.
    """

    counts: np.ndarray = field(default_factory=lambda: np.zeros((2, 2, _BINS), np.int64))

    @classmethod
    def of(cls, block: Block) -> "Scatter":
        scatter = cls()
        where = block.baseline, block.times[block.layer], block.frequencies
        for number, values in enumerate((block.visibilities, block.differences)):
            if values is not None:
                _count(
                    scatter.counts[number],
                    *where,
                    *map(np.ascontiguousarray, (block.weights, values)),
                )
        return scatter

    def __add__(self, other: "Scatter") -> "Scatter":
        return Scatter(self.counts + other.counts)

    def noise(self) -> float | None:
        """The complex standard deviation of a visibility of weight 1, if it can be told."""
        return deviation(self.best)

    @property
    def best(self) -> np.ndarray:
        """The histogram that tells the noise: the hands', if they have noise of their own."""
        both = [_along_the_better_axis(count) for count in self.counts]
        total, apart = map(deviation, both)
        most_differ = 2 * self.counts[1].sum() > self.counts[0].sum()
        return both[bool(total and apart and most_differ and apart > _SHARED * total)]


def _along_the_better_axis(counts: np.ndarray) -> np.ndarray:
    in_time, in_frequency = map(deviation, counts)
    quieter = in_time is None or (in_frequency is not None and in_frequency < _SMOOTHED * in_time)
    return counts[int(quieter)]


def deviation(counts: np.ndarray, share: float = 0.5) -> float | None:
    """From a histogram of the top bits of powers, by that `share`'s quantile; None for too few."""
    below = np.cumsum(counts)
    if below[-1] < _ENOUGH:
        return None
    place = int(np.searchsorted(below, below[-1] * share))
    edges = np.array([place, place + 1], np.uint32) * np.uint32(2**31 // len(counts))
    low, high = edges.view(np.float32).tolist()
    quantile = high - (high - low) * (below[place] - below[-1] * share) / counts[place]
    # The power of complex Gaussian noise is exponential: its median is at ln 2 of its mean.
    return math.sqrt(quantile / -math.log(1 - share))


@njit(cache=True, nogil=True)
def _count(
    counts: np.ndarray,  # (2, bin): along time and along frequency, added to
    baseline: np.ndarray,  # (row,)
    times: np.ndarray,  # (row,)
    frequencies: np.ndarray,  # (channel,)
    weights: np.ndarray,  # (row, channel)
    values: np.ndarray,  # (row, channel)
) -> None:
    (rows, channels), inner = weights.shape, max(weights.shape[1] - 2, 0)
    powers, down = np.empty(channels, np.float32), np.empty(channels)
    across, parts = np.empty(inner), values.view(values.real.dtype).reshape(-1)
    for c in range(inner):
        across[c] = _lean(frequencies[c], frequencies[c + 1], frequencies[c + 2])
    flat, bits = weights.reshape(-1), powers.view(np.int32)
    for row in range(rows):
        inside = 0 < row < rows - 1 and baseline[row - 1] == baseline[row + 1]
        for axis in range(0 if inside else 1, 2):
            if axis == 0:
                down[:] = _lean(times[row - 1], times[row], times[row + 1])
                _powers(flat, parts, (row - 1) * channels, channels, down, powers)
            else:
                _powers(flat, parts, row * channels, 1, across, powers)
            for c in range(inner if axis else channels):
                if powers[c] >= 0:
                    counts[axis, bits[c] >> _SHIFT] += 1


@njit(cache=True, nogil=True, inline="always")
def _lean(before: float, middle: float, after: float) -> float:
    """How far `middle` lies from `before` to `after`, or -1 if the three span a gap."""
    lean = (middle - before) / (after - before) if after > before else 0.5
    return lean if 0.2 < lean < 0.8 else -1.0


@njit(cache=True, nogil=True, error_model="numpy")
def _powers(
    weights: np.ndarray,  # (visibility,)
    parts: np.ndarray,  # (2 × visibility,) real and imaginary in turn
    first: int,  # the first visibility of the first three
    step: int,  # from one of three to the next
    leans: np.ndarray,  # for each three
    powers: np.ndarray,  # filled in for each three, with −1 where they do not count
) -> None:
    for n in range(len(leans)):
        a, lean = first + n, leans[n]
        b, c = a + step, a + 2 * step
        real = parts[2 * b] - (1 - lean) * parts[2 * a] - lean * parts[2 * c]
        imaginary = parts[2 * b + 1] - (1 - lean) * parts[2 * a + 1] - lean * parts[2 * c + 1]
        variance = 1 / weights[b] + (1 - lean) ** 2 / weights[a] + lean**2 / weights[c]
        # Exact zeros say nothing of the noise.
        usable = (lean >= 0) & ((parts[2 * b] != 0) | (parts[2 * b + 1] != 0))
        usable &= (weights[a] > 0) & (weights[b] > 0) & (weights[c] > 0)
        powers[n] = min((real**2 + imaginary**2) / variance, 1e38) if usable else -1
