"""The time between solutions: what the archives can tell apart, and the sky's brightness allows."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from mrop_plugin.calibration.misfit import Curvature
from mrop_plugin.gains import LEEWAY, Gains
from mrop_plugin.imaging.group import Group
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.units import format_interval

# The signal to noise of the median antenna in an interval: the least that is allowed, and what is
# chosen. Both can be low, since the prior smooths what is noise.
_LEAST, _CHOSEN = 3.0, 5.0


class Stop(Exception):
    """No gains can be solved for. Its text says why, and what would do."""


@dataclass(frozen=True, eq=False)
class Intervals:
    """All are in seconds."""

    times: np.ndarray  # all that hold data
    integration: float
    shortest: float  # that all the archives support
    asked: float | None

    @classmethod
    def of(cls, group: Group, asked: float | None) -> "Intervals":
        """Stops if the archives cannot support what was `asked`. No less than an integration is."""
        shortest, bands = 0.0, [member.band for member in group.members]
        for contents in dict.fromkeys(band.contents for band in bands):
            own = [(b.sampling.cadence, b.model) for b in bands if b.contents is contents]
            if (supported := shortest_interval(own)) is None:
                raise Stop(
                    f"{contents.path.name} has too few antennas or measurements to tell any gains "
                    "apart. No interval would do."
                )
            shortest = max(shortest, supported)
        integration = min(shortest, max(band.sampling.cadence.integration for band in bands))
        asked = asked and max(asked, integration)
        if asked and LEEWAY * asked < shortest:
            raise Stop(
                f"The archive cannot tell apart gains for every {format_interval(asked)}: "
                f"--interval {format_interval(shortest)} would do. For less, compress the set "
                f"again with --max-interval {format_interval(asked)}, and if it is projected with "
                "more --measurements."
            )
        return cls(group.times, integration, shortest, asked)

    def choose(self, snr: float, gains: Gains) -> Gains:
        """`gains` at the times to solve for. `snr` is an antenna's, over all the times."""

        def snr_in(interval: float) -> float:
            return snr / len(gains.every(interval, self.times).times) ** 0.5

        if snr < _LEAST:
            why = f"an antenna's signal to noise is {snr:.1f} in all, and {_LEAST:g} is needed"
            raise Stop(
                f"The sky is too faint to calibrate on: {why if snr else 'no source stands out'}. "
                "No interval would do."
            )
        longer = (self.shortest + self.integration * round(1.2**n - 1) for n in count())
        best = next(own for own in longer if snr_in(own) >= min(_CHOSEN, snr))
        if self.asked and snr_in(self.asked) < _LEAST:
            raise Stop(
                f"The sky is too faint for gains every {format_interval(self.asked)}: an antenna's "
                f"signal to noise would be {snr_in(self.asked):.1f}, and {_LEAST:g} is needed. "
                f"--interval {format_interval(best)} would do."
            )
        return gains.every(self.asked or best, self.times)


def signal_to_noise(curvature: Curvature) -> float:
    """Of the median antenna, for gains with one solution: one over its phase's error."""
    diagonal, thermal = curvature.diagonal[0, :, 0], curvature.thermal[0, :, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.median(np.nan_to_num(diagonal * np.sqrt(2 / thermal))))
