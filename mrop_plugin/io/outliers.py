"""Visibilities that lie far from their neighbours on one baseline, as interference does.

A visibility is judged against the median of those around it in time and frequency. Its unit is the
scatter of those neighbours or of the whole baseline, whichever is larger. That is the noise for a
faint sky, and grows where a bright sky changes from one visibility to the next.

In every kernel, `weights`, `values` and the marks are (row, channel), and `times` is (row,).
"""

import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.jit import njit

#: Outliers are counted from this many standard deviations, unless the user gives another number.
SIGMAS = 6.0

# Neighbours on each side: along one axis alone, and along time and frequency where there are both.
_ALONE, _TIMES, _CHANNELS = 8, 2, 3
# With fewer neighbours, their own scatter is too uncertain to judge by.
_FEWEST = 4
# A baseline's scatter comes from this many pairs on each axis, which gives it to about 13%.
_PAIRS = 31
# Rows further apart than this many of the baseline's usual steps are in different scans.
_GAP = 4.0
# Data without noise scatter by rounding alone. Under this part of the signal, nothing is far.
_ROUNDING = 1e-3
# The sky moves smoothly, and seldom by more than this many times its median amplitude.
_SWING = 3.0
# Or by this many, where the channels or the integrations are too far apart to follow it.
_COARSE_SWING = 10.0
# So many rows lie at each end of a scan.
_END = 2
# Channels that are further apart than this part of their frequency are coarse: at the edge of the
# beam, a sky's amplitude may change by the second factor from one to the next.
_COARSE, _STEEPEST = 0.004, 8.0
# Such a sky keeps this part from one integration to the next, and stands so many σ high.
_STEADY, _CLEAR = 0.4, 2.0
# A neighbour follows a visibility if it has gone this part of the way. Noise seldom takes it so
# far.
_FOLLOWS = 0.25
# The power of complex Gaussian noise is exponential, with its median at ln 2 of its mean.
_MEDIAN = math.log(2)


@dataclass(frozen=True)
class Outliers:
    """A tally of the visibilities that lie far from their neighbours.

    It has their `count`, and the sum of their natural weights times their squared distances.
    """

    count: int = 0
    power: float = 0.0

    def __add__(self, other: "Outliers") -> "Outliers":
        return Outliers(self.count + other.count, self.power + other.power)

    def noise_factor(self, noise: float, samples: int) -> float:
        """What they multiply the noise of a naturally weighted image by, among `samples` in all."""
        return math.sqrt(1 + self.power / (samples * noise**2))


def find_outliers(block: Block, sigmas: float = SIGMAS) -> tuple[np.ndarray, Outliers]:
    """Which (row, channel) visibilities lie over `sigmas` complex standard deviations away."""
    assert block.visibilities is not None
    far, baseline = np.zeros(block.weights.shape, bool), block.baseline
    cuts = np.flatnonzero(np.r_[True, baseline[1:] != baseline[:-1], True])
    steps = np.diff(block.frequencies) / block.frequencies[1:]
    coarse = bool(len(steps) and np.median(steps) > _COARSE)
    samples = block.times[block.layer], block.weights, block.visibilities
    power = _mark(cuts, *samples, coarse, sigmas, far)
    return far, Outliers(int(np.count_nonzero(far)), power)


@njit(cache=True, nogil=True)
def _mark(
    cuts: np.ndarray,  # (baseline + 1,)
    times: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    coarse_channels: bool,
    sigmas: float,
    far: np.ndarray,
) -> float:
    """Set `far` (row, channel) for the baselines whose rows lie between `cuts`."""
    power, work = 0.0, np.empty((4, max(_PAIRS, (2 * _ALONE + 1) * (2 * _CHANNELS + 1))))
    for number in range(len(cuts) - 1):
        first, last = cuts[number], cuts[number + 1]
        variances = _scatter(weights[first:last], values[first:last], work[0])
        longest = _GAP * _usual_step(times[first:last], work[0])
        start = first
        for stop in range(first + 1, last + 1):
            if stop == last or times[stop] - times[stop - 1] > longest:
                scan = weights[start:stop], values[start:stop], far[start:stop]
                power += _mark_scan(*scan, variances, coarse_channels, sigmas, work)
                start = stop
    return power


@njit(cache=True, nogil=True)
def _mark_scan(
    weights: np.ndarray,
    values: np.ndarray,
    far: np.ndarray,
    variances: tuple[float, float],  # as `_scatter` gives them
    coarse_channels: bool,
    sigmas: float,
    work: np.ndarray,  # (4, neighbour) of working space
) -> float:
    (rows, channels), (variance, coarse) = weights.shape, variances
    down, across = _TIMES, (_CHANNELS if rows > _TIMES else _ALONE)
    if channels <= _CHANNELS and rows > _FEWEST:
        # Among so few, the median would be that of one channel, and the sky differs between them.
        down, across = _ALONE, 0
    # Medians are slow, so only the visibilities that differ from a neighbour on some axis are
    # judged.
    if rows > 1:
        _suspect(weights, values, down, 0, sigmas**2 * variance / 4, far)
    if across and channels > 1:
        _suspect(weights, values, 0, across, sigmas**2 * variance / 4, far)
    power = 0.0
    for row in range(rows):
        for c in range(channels):
            if not far[row, c]:
                continue
            reach = sigmas * math.sqrt(variance / weights[row, c] / 2)
            if _near_the_median(weights, values, row, c, down, across, reach):
                far[row, c] = False
                continue
            centre, local, amplitude = _neighbours(
                weights, values, row, c, down, across, sigmas**2 * variance, work
            )
            distance = weights[row, c] * abs(values[row, c] - centre) ** 2
            beyond = distance > sigmas**2 * max(local, variance)
            swing = abs(values[row, c] - centre) / max(amplitude, 1e-30)
            fits_coarse = distance <= sigmas**2 * coarse
            far[row, c] = beyond and not (
                _is_a_fringe(weights, values, row, c, centre, swing, fits_coarse, across > 0)
                or (
                    across > 0
                    and coarse_channels
                    and _is_a_slope(weights, values, row, c, variance)
                )
            )
            power += distance * far[row, c]
    return power


@njit(cache=True, nogil=True)
def _suspect(
    weights: np.ndarray, values: np.ndarray, down: int, across: int, near: float, out: np.ndarray
) -> None:
    """Mark the visibilities that are not `near` the one at that offset, or else at the opposite.

    A bright fringe that has moved less than its amplitude need only be near the next visibility.
    """
    rows, channels = weights.shape
    for row in range(rows):
        for c in range(channels):
            weight, value, way = weights[row, c], values[row, c], 1
            if weight == 0:
                continue
            r, k = row + down, c + across
            if r >= rows or k >= channels or weights[r, k] == 0:
                r, k, way = max(row - down, 0), max(c - across, 0), -1
            apart = _squared(value - values[r, k])
            if (r == row and k == c) or weights[r, k] == 0:
                out[row, c] = True
            elif apart > near / weight + near / weights[r, k]:
                beside = values[row + way * (r != row), c + way * (k != c)]
                smooth = _squared(value - beside) <= 2 * near / weight
                out[row, c] |= not smooth or apart > _squared(values[r, k])


@njit(cache=True, nogil=True, inline="always")
def _squared(value: complex) -> float:
    return np.float64(value.real) ** 2 + np.float64(value.imag) ** 2


@njit(cache=True, nogil=True, inline="always")
def _near_the_median(
    weights: np.ndarray,
    values: np.ndarray,
    row: int,
    channel: int,
    down: int,
    across: int,
    reach: float,
) -> bool:
    """Whether both parts of a visibility are surely within `reach` of its neighbours' median.

    They are if under half lie further off on each side, and counting is far quicker than sorting.
    """
    count, left, right, below, above = -1, 0, 0, 0, 0
    for r in range(max(row - down, 0), min(row + down + 1, len(weights))):
        for c in range(max(channel - across, 0), min(channel + across + 1, weights.shape[1])):
            usable, offset = weights[r, c] > 0, values[r, c] - values[row, channel]
            count += usable
            left += usable & (offset.real < -reach)
            right += usable & (offset.real > reach)
            below += usable & (offset.imag < -reach)
            above += usable & (offset.imag > reach)
    return 2 * max(left, right, below, above) < count


@njit(cache=True, nogil=True)
def _neighbours(
    weights: np.ndarray,
    values: np.ndarray,
    row: int,
    channel: int,
    down: int,
    across: int,
    near: float,
    work: np.ndarray,
) -> tuple[complex, float, float]:
    """The median of one's neighbours, their variance at a weight of 1, and their amplitude.

    The variance is infinite if they are too few, or if its weighted squared distance is `near`.
    """
    real, imaginary, near_weights, spare, count = work[0], work[1], work[2], work[3], 0
    for r in range(max(row - down, 0), min(row + down + 1, len(weights))):
        for c in range(max(channel - across, 0), min(channel + across + 1, weights.shape[1])):
            if weights[r, c] > 0 and (r != row or c != channel):
                real[count], imaginary[count] = values[r, c].real, values[r, c].imag
                near_weights[count] = weights[r, c]
                count += 1
    if count < _FEWEST:
        return 0j, np.inf, 0.0
    x, y = _median(real, count), _median(imaginary, count)
    if weights[row, channel] * _squared(values[row, channel] - complex(x, y)) <= near:
        return complex(x, y), np.inf, 0.0
    for n in range(count):
        spare[n] = near_weights[n] * ((real[n] - x) ** 2 + (imaginary[n] - y) ** 2)
    local = _median(spare, count) / _MEDIAN
    weight = weights[row, channel]
    # A heavy visibility among light ones is far from their median by that median's own error.
    uncertain = 2 * local * weight / near_weights[:count].sum()
    rounding = weight * _ROUNDING**2 * (x**2 + y**2)
    for n in range(count):
        spare[n] = real[n] ** 2 + imaginary[n] ** 2
    return complex(x, y), local + uncertain + rounding, _median(spare, count) ** 0.5


@njit(cache=True, nogil=True)
def _is_a_fringe(
    weights: np.ndarray,
    values: np.ndarray,
    row: int,
    channel: int,
    centre: complex,
    swing: float,  # its distance from `centre`, over its neighbours' amplitude
    fits_coarse: bool,  # whether that is usual along the baseline's coarser axis
    both_axes: bool,  # whether it was judged among other channels too
) -> bool:
    """Whether a visibility that is far from its neighbours may be on a quickening fringe.

    A near neighbour has then left `centre` the same way. At a scan's end all the neighbours lie on
    one side, so their median lags further behind.
    """
    rows, move = len(weights), values[row, channel] - centre
    in_time = in_frequency = False
    for step in (-2, -1, 1, 2):
        in_time |= _follows(weights, values, row + step, channel, centre, move)
        in_frequency |= _follows(weights, values, row, channel + step, centre, move)
    if not (both_axes or _END <= row < rows - _END):
        return swing < (_COARSE_SWING if in_time else _SWING)
    return (in_time or in_frequency) and swing < (_COARSE_SWING if fits_coarse else _SWING)


@njit(cache=True, nogil=True)
def _is_a_slope(
    weights: np.ndarray, values: np.ndarray, row: int, channel: int, variance: float
) -> bool:
    """Whether a visibility's amplitude is steady in time, with sky in the channels on both sides.

    That is a steep spectrum, whatever its phases do. Interference stands on noise, or far higher.
    """
    first, last = max(row - _TIMES, 0), min(row + _TIMES + 1, len(weights))
    height = abs(values[row, channel])
    usable = steady = 0
    for r in range(first, last):
        usable += weights[r, channel] > 0
        steady += abs(values[r, channel]) > _STEADY * height
    lowest, highest = np.inf, 0.0
    for way in (-1, 1):
        for step in (1, 2):  # past a channel that is flagged
            side = channel + way * step
            if 0 <= side < weights.shape[1] and weights[first:last, side].any():
                near, own_weights = np.abs(values[first:last, side]), weights[first:last, side]
                lowest = min(lowest, np.sum(own_weights * near**2) / np.count_nonzero(own_weights))
                highest = max(highest, near.max() * _STEEPEST**step)
                break
    lasts = steady >= usable - (usable > 3)
    return lasts and lowest > _CLEAR**2 * variance and height < highest


@njit(cache=True, nogil=True, inline="always")
def _follows(
    weights: np.ndarray, values: np.ndarray, row: int, channel: int, centre: complex, move: complex
) -> bool:
    usable = (
        0 <= row < len(weights) and 0 <= channel < weights.shape[1] and weights[row, channel] > 0
    )
    return usable and ((values[row, channel] - centre) / move).real > _FOLLOWS


@njit(cache=True, nogil=True)
def _scatter(weights: np.ndarray, values: np.ndarray, powers: np.ndarray) -> tuple[float, float]:
    """A baseline's variance at a weight of 1, from adjacent visibilities; or 0.

    The first is along its quieter axis, and the second along the other.
    """
    (rows, channels), least, most = weights.shape, np.inf, 0.0
    for down, across in ((1, 0), (0, 1)):
        pairs, count = (rows - down) * (channels - across), 0
        for n in range(min(pairs, _PAIRS)):
            row, c = divmod(n * pairs // min(pairs, _PAIRS), channels - across)
            powers[count] = _apart(weights, values, (row, c), (row + down, c + across))
            count += powers[count] >= 0
        if count > _FEWEST:
            variance = _median(powers, count) / _MEDIAN
            least, most = min(least, variance), max(most, variance)
    return min(least, most), most


@njit(cache=True, nogil=True)
def _usual_step(times: np.ndarray, steps: np.ndarray) -> float:
    count = min(len(times) - 1, _PAIRS)
    for n in range(count):
        steps[n] = times[n + 1] - times[n]
    step = _median(steps, count) if count else 0.0
    return step if step > 0 else np.inf


@njit(cache=True, nogil=True, inline="always")
def _apart(
    weights: np.ndarray, values: np.ndarray, one: tuple[int, int], other: tuple[int, int]
) -> float:
    """The squared difference over its variance at a weight of 1, or −1 if they are no pair."""
    a, b = np.float64(weights[one]), np.float64(weights[other])
    if one == other or a == 0 or b == 0:
        return -1.0
    return _squared(values[one] - values[other]) * a * b / (a + b)


@njit(cache=True, nogil=True)
def _median(values: np.ndarray, count: int) -> float:
    """The upper median of the first `count` values. Counting is quicker than sorting so few."""
    median = -np.inf
    for n in range(count):
        value, lower = values[n], 0
        for other in range(count):
            lower += values[other] < value
        median = max(median, value if lower <= count // 2 else -np.inf)
    return median
