"""The frames that frequencies are measured in, by the names of FITS's SPECSYS."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.units import LIGHT_SPEED

#: Those that --frame offers.
FRAMES = {"lsrk": "LSRK", "bary": "BARYCENT"}
#: Those that frequencies can be converted from.
KNOWN_FRAMES = "TOPOCENT", "GEOCENTR", "BARYCENT", "LSRK"

# The Sun moves at 20 km/s through the LSRK, towards this place in J2000.
_SOLAR_SPEED, _APEX = 20e3, (math.radians(270.959542), math.radians(30.004667))
_EARTH_RATE = 7.292115e-5  # radians a second
_AU_A_DAY = 149_597_870_700 / 86400  # m/s


@dataclass(frozen=True)
class Doppler:
    """The Doppler shift from the frame `stored` to the frame `wanted`, towards a `direction`.

    The telescope is at the ITRF `position`, in metres. It is good to a few metres a second.
    """

    stored: str
    wanted: str
    direction: Direction
    position: tuple[float, ...]

    def factors(self, times: np.ndarray) -> np.ndarray:
        """(time,) what turns a stored frequency into a wanted one, at those MS seconds."""
        wanted, stored = (self._approach(frame, times) for frame in (self.wanted, self.stored))
        return (LIGHT_SPEED + wanted) / (LIGHT_SPEED + stored)

    def _approach(self, frame: str, times: np.ndarray) -> np.ndarray:
        """m/s: how fast that `frame` moves towards the direction, as the barycentre sees it."""
        import erfa

        ra, dec = self.direction.ra, self.direction.dec
        if self.direction.frame == "B1950":
            ra, dec = erfa.fk45z(ra, dec, 1950.0)
        velocity, dates = np.zeros((len(times), 3)), (2400000.5, times / 86400)
        if frame == "LSRK":
            velocity -= _SOLAR_SPEED * erfa.s2c(*_APEX)
        if frame in ("GEOCENTR", "TOPOCENT"):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", erfa.ErfaWarning)  # of dates before 1900
                velocity += _AU_A_DAY * erfa.epv00(*dates)[1]["v"]
        if frame == "TOPOCENT":
            spin = 1j * _EARTH_RATE * complex(*self.position[:2]) * np.exp(1j * erfa.era00(*dates))
            velocity[:, :2] += np.column_stack([spin.real, spin.imag])
        return velocity @ erfa.s2c(ra, dec)
