"""The time between solutions: what each archive can tell apart, and the sky's brightness allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, pairwise

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.calibration.misfit import Curvature
from mrop_plugin.core.gains import LEEWAY, Gains, solution_times
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_interval
from mrop_plugin.imaging.group import Group
from mrop_plugin.operators.cadence import shortest_interval

# The signal to noise of the median antenna in an interval: the least that is allowed, and what is
# chosen. Both can be low, since the prior smooths what is noise.
_LEAST, _CHOSEN = 3.0, 5.0


class Stop(Exception):
    """No gains can be solved for. Its text says why, and what would do."""


class TooFaint(Stop):
    """The model is too faint, which may be because the sky is."""


@dataclass(frozen=True, eq=False)
class Night:
    """An archive, or several whose times overlap, with the solution interval of their gains.

    Times are in seconds.
    """

    archives: tuple[Contents, ...]
    times: np.ndarray  # all that hold data
    integration: float
    shortest: float  # that all its archives support
    interval: float = np.inf  # that was chosen
    signal_to_noise: float = 0.0  # the median antenna's, in that interval

    def joined(self, other: "Night") -> "Night":
        lengths = max(self.integration, other.integration), max(self.shortest, other.shortest)
        return Night(self.archives + other.archives, np.union1d(self.times, other.times), *lengths)

    def supports(self, asked: float) -> bool:
        """No less than an integration is ever asked."""
        return LEEWAY * max(asked, self.integration) >= self.shortest

    def every(self, interval: float, snr: float) -> "Night":
        """`snr` is an antenna's over the whole night."""
        solutions = len(solution_times(interval, self.times))
        return replace(self, interval=interval, signal_to_noise=snr / solutions**0.5)

    def at_its_best(self, snr: float) -> "Night":
        longer = (self.shortest + self.integration * round(1.2**n - 1) for n in count())
        tried = (self.every(interval, snr) for interval in longer)
        return next(trial for trial in tried if trial.signal_to_noise >= min(_CHOSEN, snr))


def nights_of(group: Group, asked: float | None) -> list[Night]:
    """By rising time. Stops if none of them can support what was `asked`."""
    nights: list[Night] = []
    for found in sorted(_each_archive(group), key=lambda night: night.times[0]):
        overlaps = nights and found.times[0] - nights[-1].times[-1] < found.integration / 2
        nights.append(nights.pop().joined(found) if overlaps else found)
    if asked and not any(night.supports(asked) for night in nights):
        night = min(nights, key=lambda night: night.shortest)
        every = format_interval(max(asked, night.integration))
        raise Stop(
            f"The archive cannot tell apart gains for every {every}: "
            f"--interval {format_interval(night.shortest)} would do. For less, compress the set "
            f"again with --max-interval {every}, and if it is projected with more --measurements."
        )
    return nights


def _each_archive(group: Group) -> Iterator[Night]:
    bands = [band.opened for band in group.bands]
    for contents in dict.fromkeys(band.contents for band in bands):
        cadences = [
            (band.summary.cadence, band.model) for band in bands if band.contents is contents
        ]
        if (shortest := shortest_interval(cadences)) is None:
            raise Stop(
                f"{contents.name} has too few antennas or measurements to tell any gains "
                "apart. No interval would do."
            )
        times = np.unique(np.concatenate([cadence.times for cadence, _ in cadences]))
        integration = min(shortest, max(cadence.integration for cadence, _ in cadences))
        yield Night((contents,), times, integration, shortest)


def with_intervals(
    nights: Sequence[Night], snrs: Sequence[float], asked: float | None
) -> list[Night]:
    """`snrs` are an antenna's over each whole night. A night that cannot do as `asked` chooses."""
    if (snr := max(snrs)) < _LEAST:
        why = f"an antenna's signal to noise is {snr:.1f} in all, and {_LEAST:g} is needed"
        raise TooFaint(
            f"The sky is too faint to calibrate on: {why if snr else 'no source stands out'}. "
            "No interval would do."
        )
    best = [night.at_its_best(snr) for night, snr in zip(nights, snrs, strict=True)]
    if not asked:
        return best
    tried = [
        night.every(max(asked, night.integration), snr)
        for night, snr in zip(nights, snrs, strict=True)
    ]
    ratios = [night.signal_to_noise * night.supports(asked) for night in tried]
    if ratios[place := int(np.argmax(ratios))] < _LEAST:
        raise TooFaint(
            f"The sky is too faint for gains every {format_interval(tried[place].interval)}: an "
            f"antenna's signal to noise would be {ratios[place]:.1f}, and {_LEAST:g} is needed. "
            f"--interval {format_interval(best[place].interval)} would do."
        )
    return [a if ratio >= _LEAST else b for a, b, ratio in zip(tried, best, ratios, strict=True)]


def interval_warnings(nights: Sequence[Night], asked: float | None) -> Iterator[str]:
    if not asked or len(nights) < 2:
        return
    for night in nights:
        if night.interval > LEEWAY * asked:
            coarse = night.shortest > LEEWAY * asked
            names = named(archive.name for archive in night.archives)
            yield (
                f"The gains of {names} are for every "
                f"{format_interval(night.interval)}, and not every {format_interval(asked)}: "
                + ("its data cannot tell apart less." if coarse else "the sky is too faint there.")
            )


def at_solution_times(gains: Gains, nights: Sequence[Night]) -> tuple[Gains, list[slice]]:
    """`gains` at the times to solve for, and which of those solutions are each night's."""
    times = [solution_times(night.interval, night.times) for night in nights]
    for number, night in enumerate(nights[:-1]):
        # A night must end in a solution, or its last data would draw on the next night's first.
        if len(times[number]) == 1:
            times[number] = np.unique(night.times[[0, -1]])
    counts = [len(time) for time in times]
    intervals = np.repeat([night.interval for night in nights], counts)
    slices = [slice(*edges) for edges in pairwise(np.cumsum([0, *counts]).tolist())]
    return gains.resampled(np.concatenate(times), intervals), slices


def signal_to_noise(curvature: Curvature) -> float:
    """Of the median antenna with data, for gains with one solution: one over its phase's error."""
    diagonal, thermal = curvature.diagonal[0, :, 0], curvature.thermal[0, :, 0]
    live = thermal > 0
    return float(np.median(diagonal[live] * np.sqrt(2 / thermal[live]))) if live.any() else 0.0
