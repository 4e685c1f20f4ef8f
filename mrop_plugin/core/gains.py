"""The antennas' gains: what the instrument multiplied each antenna's signal by.

A visibility of antennas p and q is the sky's times g_p·conj(g_q). A gain is exp(a + iφ), where the
log amplitude a and the phase φ are straight lines in frequency, and go straight from one *solution
time* to the next.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch

#: Times are rounded, and so is an interval that has been printed and typed again.
LEEWAY = 1.01
#: The values of `Gains.flags`. A gain with no data behind it is only a guess from other times. One
#: of an antenna that gave no signal is 0, whatever its logarithm says.
SOLVED, NO_DATA, NO_SIGNAL = range(3)

# Solutions are at least this part of an interval apart.
_NEAREST = 0.1
# Frequencies of two nights differ by less than this factor.
_BEYOND = 1.001
# Of a log amplitude. Beyond it, single precision could overflow.
_LARGEST = 20
# Where an ANTENNA table has a name twice, its label also has its position in metres.
_ON_A_PAD = re.compile(r"(.*)@(-?[\d.]+),(-?[\d.]+),(-?[\d.]+)(#\d+)?", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Gains:
    """The antennas' complex gains, as functions of time and frequency.

    One number will do for all the `intervals`, or for all the `flags`.
    """

    antennas: tuple[str, ...]
    times: np.ndarray  # (solution,) MS seconds, rising
    #: (solution,) seconds: the most to its neighbours, but for gaps in the data
    intervals: np.ndarray
    frequency: float  # Hz: ν₀
    #: (solution, antenna, 2) a + iφ at ν₀, and its slope against ν/ν₀ − 1
    logs: np.ndarray
    band: tuple[float, float] = (0.0, np.inf)  # Hz: the edges of the data that they were solved on
    flags: np.ndarray = field(default_factory=lambda: np.array(SOLVED))  # (solution, antenna)
    directions: tuple["DirectionGains", ...] = ()  # on top of these, which hold for the whole sky

    def __post_init__(self) -> None:
        vars(self)["intervals"] = np.broadcast_to(self.intervals, self.times.shape)
        vars(self)["flags"] = np.broadcast_to(self.flags, self.logs.shape[:2]).astype(np.uint8)

    @classmethod
    def unit(cls, antennas: Sequence[str], frequency: float) -> "Gains":
        """All 1, at any time."""
        logs = np.zeros((1, len(antennas), 2), complex)
        return cls(tuple(antennas), np.zeros(1), np.array(np.inf), frequency, logs)

    def of(self, antennas: Sequence[str], positions: Sequence[Sequence[float]] = ()) -> "Gains":
        """For those antennas, in their order. One that it does not know has `NO_DATA`, and 1."""
        chosen = self.places_of(antennas, positions)
        logs = np.pad(self.logs, ((0, 0), (0, 1), (0, 0)))[:, chosen]
        flags = np.pad(self.flags, ((0, 0), (0, 1)), constant_values=NO_DATA)[:, chosen]
        return replace(self, antennas=tuple(antennas), logs=logs, flags=flags)

    def for_data(
        self,
        antennas: Sequence[str],
        positions: Sequence[Sequence[float]],
        aims: Sequence[Direction],
        stokes: str,
    ) -> "Gains":
        """As `of` gives them, and with only the directions that bear on those data.

        A direction's sky is Stokes I, as the dishes saw it from one pointing.
        """
        directions = tuple(
            replace(direction, gains=direction.gains.of(antennas, positions))
            for direction in self.directions
            if stokes == "I" and min(map(direction.aim.separation, aims)) < direction.sky.cell
        )
        return replace(self.of(antennas, positions), directions=directions)

    def places_of(
        self, antennas: Sequence[str], positions: Sequence[Sequence[float]] = ()
    ) -> list[int]:
        """Each one's place among its own antennas, or −1.

        A set that joins two nights lists an antenna that has moved once for each pad, and a set of
        one night lists it once. Gains from either serve for the other, given the ITRF `positions`.
        """
        places = {name: place for place, name in enumerate(self.antennas)}
        pads = [(match, places[match[0]]) for match in map(_ON_A_PAD.fullmatch, places) if match]

        def place_of(number: int, name: str) -> int:
            if name in places:
                return places[name]
            if listed := _ON_A_PAD.fullmatch(name):
                return places.get(listed[1], -1)
            for pad, place in pads if len(positions) else ():
                metres = [float(text) for text in pad.groups()[1:4]]
                if pad[1] == name and math.dist(metres, positions[number]) < 1:
                    return place
            return -1

        return [place_of(*numbered) for numbered in enumerate(antennas)]

    def about(self, frequency: float) -> "Gains":
        """The same gains, written for another ν₀."""
        ratio = frequency / self.frequency
        return replace(self, frequency=frequency, logs=self.logs @ [[1, 0], [ratio - 1, ratio]])

    def every(self, interval: float, times: np.ndarray) -> "Gains":
        """With the `solution_times` of that `interval`."""
        return self.resampled(solution_times(interval, times), np.array(interval))

    def resampled(self, times: np.ndarray, intervals: np.ndarray) -> "Gains":
        logs, flags = self.interpolated(self.logs, times), self.flags_at(times)
        return replace(self, times=times, intervals=intervals, logs=logs, flags=flags)

    def misses(self, times: np.ndarray) -> np.ndarray:
        """Which of the `times` are over an interval from any solution."""
        before, after, _ = self.between(times)
        far = [abs(times - self.times[n]) > LEEWAY * self.intervals[n] for n in (before, after)]
        return far[0] & far[1]

    def flags_at(self, times: np.ndarray) -> np.ndarray:
        """(time, antenna). A time is flagged if any solution that it draws on is."""
        before, after, share = self.between(times)
        earlier = self.flags[before] * (share < 1 / LEEWAY)[:, None]
        later = self.flags[after] * (share > 1 - 1 / LEEWAY)[:, None]
        return np.where(self.misses(times)[:, None], NO_DATA, np.maximum(earlier, later))

    def warnings_for(self, low: float, high: float) -> list[str]:
        """For data between those edges, in Hz."""
        if self.band[0] <= low * _BEYOND and high <= self.band[1] * _BEYOND:
            return []
        return [
            f"The gains were solved from {self.band[0] / 1e6:.1f} to {self.band[1] / 1e6:.1f} MHz, "
            f"and the data reach from {low / 1e6:.1f} to {high / 1e6:.1f}. Carried so far, they "
            "may make the data worse: run selfcal on these data too."
        ]

    def between(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time: the solutions before and after it, and the second one's share."""
        places = np.interp(times, self.times, np.arange(len(self.times)))
        before = places.astype(np.int64)
        return before, np.minimum(before + 1, len(self.times) - 1), places - before

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """(time,) the solution that each is nearest to."""
        before, after, share = self.between(times)
        return np.where(share < 0.5, before, after)

    def interpolated(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(time, antenna, 2) from `values` that are shaped as `logs`."""
        before, after, share = self.between(times)
        return values[before] + share[:, None, None] * (values[after] - values[before])

    def at_solutions(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The adjoint of interpolating to `times`: (solution, ...) from (time, ...) `values`."""
        before, after, share = self.between(times)
        total = np.zeros((len(self.times), *values.shape[1:]), values.dtype)
        np.add.at(total, before, (values.T * (1 - share)).T)
        np.add.at(total, after, (values.T * share).T)
        return total

    def offsets(self, frequencies: np.ndarray) -> np.ndarray:
        """What the slopes are multiplied by."""
        return frequencies / self.frequency - 1

    def at(self, times: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(time, antenna, channel) complex64."""
        logs = self.interpolated(self.logs, times)[..., None]
        offsets = self.offsets(frequencies).astype(np.float32)
        size, phase = (
            part[:, :, 0].astype(np.float32) + part[:, :, 1].astype(np.float32) * offsets
            for part in (logs.real, logs.imag)
        )
        # NumPy's complex exponential is ten times slower.
        parts = np.stack([np.cos(phase), np.sin(phase)], axis=-1)
        parts *= np.exp(size.clip(-_LARGEST, _LARGEST))[..., None]
        parts[self.flags[self.nearest(times)] == NO_SIGNAL] = 0
        return parts.view(np.complex64)[..., 0]


@dataclass(frozen=True, eq=False)
class DirectionGains:
    """The `gains` that only one piece of `sky` has. They are 1 at times that they do not cover."""

    name: str
    sky: SkyPatch
    aim: Direction  # where the dishes pointed
    gains: Gains
    errors: np.ndarray  # shaped as `Gains.logs`, for the antennas that they were solved for


def solution_times(interval: float, times: np.ndarray) -> np.ndarray:
    """As few of the rising `times` as leaves none further apart than that.

    So a gap in the data has a solution on each side. An interval that spans all gives only one.
    """
    chosen, last = [0], len(times) - 1
    while chosen[-1] < last and times[-1] - times[0] > LEEWAY * interval:
        within = np.searchsorted(times, times[chosen[-1]] + LEEWAY * interval, "right") - 1
        # Some sets scatter an integration over several times, which need only one solution.
        apart = times[within] - times[chosen[-1]] > _NEAREST * interval
        if not apart and within == last:
            break
        chosen.append(int(within) + (not apart))
    return times[chosen]
