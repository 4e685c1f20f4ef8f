"""The antennas' gains: what the instrument multiplied each antenna's signal by.

A sample of antennas p and q is the sky's times g_p·conj(g_q). A gain is exp(a + iφ), where the log
amplitude a and the phase φ are straight lines in frequency, and go straight from one *solution
time* to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

#: Times are rounded, and so is an interval that has been printed and typed again.
LEEWAY = 1.01
# Solutions are at least this part of an interval apart.
_NEAREST = 0.1
# Frequencies of two nights differ by less than this factor.
_BEYOND = 1.001


@dataclass(frozen=True, eq=False)
class Gains:
    antennas: tuple[str, ...]
    times: np.ndarray  # (solution,) MS seconds, rising
    interval: float  # seconds: the most between two solutions, but for gaps in the data
    frequency: float  # Hz: ν₀
    #: (solution, antenna, 2) a + iφ at ν₀, and its slope against ν/ν₀ − 1
    logs: np.ndarray
    band: tuple[float, float] = (0.0, np.inf)  # Hz: the edges of the data that they were solved on

    @classmethod
    def unit(cls, antennas: Sequence[str], frequency: float) -> "Gains":
        """All 1, at any time."""
        logs = np.zeros((1, len(antennas), 2), complex)
        return cls(tuple(antennas), np.zeros(1), np.inf, frequency, logs)

    def of(self, antennas: Sequence[str]) -> "Gains":
        """For those antennas, in their order. One that it does not know has a gain of 1."""
        places = {name: place for place, name in enumerate(self.antennas)}
        logs = np.pad(self.logs, ((0, 0), (0, 1), (0, 0)))
        chosen = [places.get(name, -1) for name in antennas]
        return replace(self, antennas=tuple(antennas), logs=logs[:, chosen])

    def about(self, frequency: float) -> "Gains":
        """The same gains, written for another ν₀."""
        ratio = frequency / self.frequency
        return replace(self, frequency=frequency, logs=self.logs @ [[1, 0], [ratio - 1, ratio]])

    def every(self, interval: float, times: np.ndarray) -> "Gains":
        """With as few of the rising `times` for solutions as leaves none further apart than that.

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
        own = times[chosen]
        return replace(self, times=own, interval=interval, logs=self._logs_at(own))

    def misses(self, times: np.ndarray) -> np.ndarray:
        """Which of the `times` are over an interval from any solution."""
        before, after, _ = self.between(times)
        nearest = np.minimum(abs(times - self.times[before]), abs(times - self.times[after]))
        return nearest > LEEWAY * self.interval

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
        logs = self._logs_at(times)[..., None]
        offsets = self.offsets(frequencies).astype(np.float32)
        size, phase = (
            part[:, :, 0].astype(np.float32) + part[:, :, 1].astype(np.float32) * offsets
            for part in (logs.real, logs.imag)
        )
        # NumPy's complex exponential is ten times slower.
        parts = np.stack([np.cos(phase), np.sin(phase)], axis=-1)
        parts *= np.exp(size)[..., None]
        return parts.view(np.complex64)[..., 0]

    def _logs_at(self, times: np.ndarray) -> np.ndarray:
        before, after, share = self.between(times)
        return self.logs[before] + share[:, None, None] * (self.logs[after] - self.logs[before])
