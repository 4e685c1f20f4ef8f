"""How much noise the visibilities surely hold, which is what they may be rounded to.

`Scatter` can take a bright sky for noise, and rounding to that would lose the sky in silence. So it
needs a *witness*: sets of five neighbours, so close that no source in the field turns far between
them. Their second and fourth differences are equally strong if they are noise, and the fourth is
far weaker if they are sky. Stokes I and the hands' difference each give a witness along time and
another along frequency.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mrop_plugin.compression.scatter import Scatter, deviation
from mrop_plugin.core.block import Block
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.jit import njit
from mrop_plugin.core.units import LIGHT_SPEED

# Powers are counted by the top bits of their float32 form: 8 bins to an octave.
_SHIFT = 20
# Radians that a corner may turn between neighbours. A sky's ratio of the differences is then under
# 0.55, and from this ratio they are taken for noise.
_CLOSE, _WHITE = 1.5, 0.7
# Hanning smoothing leaves a quarter of the noise in a fourth difference. Less shows that the
# louder witnesses saw something else, such as errors of gain.
_CONTRADICTS = 0.2
# From so many channels every other one is taken, which smoothing leaves nearly independent.
_MANY_CHANNELS = 9
# About so many visibilities of a block are looked at.
_LOOKED_AT = 2**16
# The low tail is this share of the powers, and at least so many.
_LOW_TAIL, _FEWEST_IN_TAIL = 0.02, 100
# A deviation from the lowest n powers may come out low by chance, by up to this over √n.
_CHANCE = 2.0


@dataclass(frozen=True, eq=False)
class Floor:
    """Measures how much noise the visibilities surely hold, which limits their rounding.

    It has (witness, difference, bin) histograms of power, as `Scatter` keeps them.
    """

    counts: np.ndarray = field(
        default_factory=lambda: np.zeros((4, 2, 2 ** (31 - _SHIFT)), np.int64)
    )

    @classmethod
    def of(cls, block: Block, fov: FieldOfView) -> "Floor":
        floor, reach = cls(), np.pi / LIGHT_SPEED * np.array(fov.extents)
        stride = 1 + block.weights.size // _LOOKED_AT
        where = block.baseline, block.times[block.layer], block.uvw * reach, block.frequencies
        for number, values in enumerate((block.visibilities, block.differences)):
            if values is not None:
                _count(floor.counts[2 * number :], *where, block.weights, values, stride)
        return floor

    def __add__(self, other: "Floor") -> "Floor":
        return Floor(self.counts + other.counts)

    def under(self, scatter: Scatter, known: float | None = None) -> float:
        """The deviation at a weight of 1 that is surely noise, in all the data; 0 if none is.

        A noise that is `known` from elsewhere needs only that no witness speaks against it.
        """
        found = [(deviation(second), deviation(fourth), fourth) for second, fourth in self.counts]
        seen = [
            (two, four, counts)
            for two, four, counts in found
            if two is not None and four is not None
        ]
        white = [counts for two, four, counts in seen if four > _WHITE * two]
        noise = scatter.noise() if known is None else known
        if not noise or not (white or (known and not seen)):
            return 0.0
        level = min(noise, *(_quietest(counts) for counts in (scatter.best, *white)))
        return 0.0 if any(four < _CONTRADICTS * level for _, four, _ in seen) else level


def _quietest(counts: np.ndarray) -> float:
    """The deviation of a histogram's quietest data, or more if chance could have made it so low.

    Wrong weights make some sets or baselines far quieter than the median, and an image may rest on
    those alone. They show in the low tail, though diluted by the rest, so it is taken lower still.
    """
    total = max(int(counts.sum()), 1)
    share = min(0.5, max(_LOW_TAIL, _FEWEST_IN_TAIL / total))
    usual, low = deviation(counts), deviation(counts, share)
    if usual is None or low is None:
        return math.inf
    low *= 1 + _CHANCE / math.sqrt(share * total)
    return low * low / usual if low < usual else low


@njit(cache=True, nogil=True)
def _count(
    counts: np.ndarray,  # (2 or more, difference, bin): along time and along frequency, added to
    baseline: np.ndarray,  # (row,)
    times: np.ndarray,  # (row,)
    turns: np.ndarray,  # (row, 3) a corner's radians to a hertz
    frequencies: np.ndarray,  # (channel,)
    weights: np.ndarray,  # (row, channel)
    values: np.ndarray,  # (row, channel)
    stride: int,
) -> None:
    (rows, channels), factors = weights.shape, np.empty((2, 5))
    apart = 2 if channels >= _MANY_CHANNELS else 1
    across = np.empty((max(channels - 4 * apart, 0), 2, 5))
    for c in range(len(across)):
        _differences(frequencies[c::apart], across[c])
    for row in range(0, rows, stride):
        five = slice(row, row + 5)
        if row + 4 < rows and baseline[row] == baseline[row + 4]:
            turn = _largest_step(turns[five]) * frequencies[-1]
            if turn < _CLOSE and _differences(times[five], factors):
                for c in range(channels):
                    _add(counts[0], factors, weights[five, c], values[five, c])
        slope = abs(turns[row, 0]) + abs(turns[row, 1]) + abs(turns[row, 2])
        for c in range(len(across)):
            if slope * (frequencies[c + 4 * apart] - frequencies[c]) < 4 * _CLOSE:
                _add(counts[1], across[c], weights[row, c::apart], values[row, c::apart])


@njit(cache=True, nogil=True, inline="always")
def _largest_step(turns: np.ndarray) -> float:
    largest = 0.0
    for i in range(4):
        u, v = turns[i + 1, 0] - turns[i, 0], turns[i + 1, 1] - turns[i, 1]
        largest = max(largest, abs(u) + abs(v) + abs(turns[i + 1, 2] - turns[i, 2]))
    return largest


@njit(cache=True, nogil=True)
def _differences(places: np.ndarray, factors: np.ndarray) -> bool:
    """Fill in (2, 5) `factors`: the divided differences of the middle three `places`, and of five.

    Returns whether those places are distinct.
    """
    factors[:] = 0
    for i in range(4):
        if places[i + 1] <= places[i]:
            return False
    for order in range(2):
        for i in range(1 - order, 4 + order):
            product = 1.0
            for j in range(1 - order, 4 + order):
                product *= (places[i] - places[j]) / (places[4] - places[0]) if i != j else 1.0
            factors[order, i] = 1 / product
    return True


@njit(cache=True, nogil=True, inline="always")
def _add(counts: np.ndarray, factors: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    """Count both differences of the first five `values`, if all of them hold data."""
    for i in range(5):
        if weights[i] == 0 or values[i] == 0:
            return
    for order in range(2):
        total, variance = 0j, 0.0
        for i in range(5):
            total += factors[order, i] * values[i]
            variance += factors[order, i] ** 2 / weights[i]
        power = np.float32(min((total.real**2 + total.imag**2) / variance, 1e38))
        counts[order, power.view(np.int32) >> _SHIFT] += 1
