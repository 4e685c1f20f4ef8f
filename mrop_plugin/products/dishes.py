"""Circular primary beams: MeerKAT's, the VLA's, ALMA's and an ideal dish's.

A beam narrows as frequency rises, so each pattern is a function of the *scaled radius*: the angle
from the pointing in arcminutes, times the frequency in GHz.
docs/guides/primary-beam.md gives the sources.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import j1

from mrop_plugin.core.units import ANGLE_UNITS, LIGHT_SPEED

_ARCMIN = ANGLE_UNITS["arcmin"]


@dataclass(frozen=True, eq=False)
class Receiver:
    """The primary beam of one receiver: a pattern, and its parameters across the band.

    A row of `table` is a frequency in MHz and then the parameters, which are interpolated between
    rows and held beyond them. `low` and `high`, in Hz, are as far as the receiver tunes.
    """

    low: float
    high: float
    pattern: Callable[..., np.ndarray]
    table: Sequence[Sequence[float]]
    warning: str = ""

    def power(self, scaled_radius: np.ndarray, frequency: float) -> np.ndarray:
        megahertz, *columns = np.transpose(self.table)
        parameters = (np.interp(frequency / 1e6, megahertz, column) for column in columns)
        return self.pattern(scaled_radius, *parameters)


@dataclass(frozen=True)
class DishBeam:
    """The beam of one kind of dish, for data that run from `low` to `high` Hz."""

    name: str
    warnings: tuple[str, ...]
    receivers: tuple[Receiver, ...]
    low: float
    high: float
    diameter: float = 0.0  # metres, if it is known
    windows: Sequence[Sequence[float]] = ()  # Hz: the edges of the data's whole spectral windows
    pointing: tuple[float, float, float] = (0.0, 0.0, 1.0)  # l, m and n

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        windows = [*self.windows] or [(self.low, self.high)]
        low, high = min(windows, key=lambda window: _beyond(frequency, *window))

        def misfit(receiver: Receiver) -> tuple[float, float]:
            """Where two receivers reach a frequency, the one that holds more of its window wins."""
            lacking = max(receiver.low, low) - min(receiver.high, high)
            return _beyond(frequency, receiver.low, receiver.high), lacking

        scaled_radius = self._sine(east, north) / _ARCMIN * frequency / 1e9
        return min(self.receivers, key=misfit).power(scaled_radius, frequency)

    def _sine(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Of the angle from the pointing, from the cross product; 1 behind the dish."""
        if self.pointing == (0, 0, 1):
            return np.hypot(east, north)
        (x, y, z), along = self.pointing, np.sqrt(np.maximum(1 - east**2 - north**2, 0))
        parts = y * along - z * north, z * east - x * along, x * north - y * east
        return np.where(
            x * east + y * north + z * along > 0, np.sqrt(sum(part**2 for part in parts)), 1
        )


@dataclass(frozen=True)
class MeanBeam:
    """The mean of several primary `beams`: at each frequency, of those that have data there."""

    name: str
    warnings: tuple[str, ...]
    beams: tuple[DishBeam, ...]
    shares: tuple[float, ...]  # of the weight of all the data

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        distances = np.array([_beyond(frequency, beam.low, beam.high) for beam in self.beams])
        weights = np.divide(self.shares, [max(beam.high - beam.low, 1) for beam in self.beams])
        weights *= distances == distances.min()
        pairs = zip(self.beams, weights / weights.sum(), strict=True)
        return np.asarray(
            sum(part * beam.at(east, north, frequency) for beam, part in pairs if part)
        )


def _beyond(frequency: float, low: float, high: float) -> float:
    return max(low - frequency, frequency - high, 0)


def cosine_taper(scaled_radius: np.ndarray, width: float) -> np.ndarray:
    """(cos πx / (1 − 4x²))², whose full width at half power is `width`, in arcmin GHz."""
    x = 1.18896 * scaled_radius / width
    # As two sincs it has no 0/0 at x = ½.
    voltage = np.pi / 4 * (np.sinc(x - 0.5) + np.sinc(x + 0.5))
    return np.where(x < 1.5, voltage**2, 0.0)


def airy(scaled_radius: np.ndarray, diameter: float, hole: float = 0.0) -> np.ndarray:
    """For an evenly lit dish of `diameter` metres: (2 J₁(x) / x)², less a `hole` in its middle."""
    x = np.maximum(np.pi * diameter * scaled_radius * _ARCMIN * 1e9 / LIGHT_SPEED, 1e-12)
    ratio = hole / diameter
    voltage = 2 * (j1(x) - ratio * j1(ratio * x)) / x / (1 - ratio**2)
    return np.where((x < 3.8317) & (voltage > 0), voltage**2, 0.0)


def perley(scaled_radius: np.ndarray, a: float, b: float, c: float, d: float = 0.0) -> np.ndarray:
    """1 + 10⁻³ a r² + 10⁻⁷ b r⁴ + 10⁻¹⁰ c r⁶ + 10⁻¹⁴ d r⁸, for as long as it falls."""
    x, terms = scaled_radius**2 / 1000, (1, a, b / 10, c / 10, d / 100)
    turns = polynomial.polyroots(polynomial.polyder(terms))
    end = min((turn.real for turn in turns if turn.imag == 0 and turn.real > 0), default=math.inf)
    return np.where(x < end, np.maximum(polynomial.polyval(x, terms), 0), 0.0)


def ideal(diameter: float) -> Receiver:
    return Receiver(0, math.inf, airy, [(0, diameter)])


# In L band, Mauch et al. (2020): 57.5 arcmin at 1.5 GHz. In the others, SARAO's holography as
# katbeam tabulates it: the mean over both axes and both hands, times the frequency.
_UHF_WIDTHS = (
    (550, 89.1), (600, 90.5), (650, 89.5), (700, 88.7), (750, 87.7), (800, 86.9), (850, 86.2),
    (900, 86.2), (950, 86.9), (1000, 88.2), (1050, 89.7),
)  # fmt: skip
_S_WIDTHS = (
    (1750, 95.8), (1800, 96.6), (2000, 97.3), (2150, 97.7), (2300, 98.1), (2450, 98.7),
    (2600, 98.6), (2750, 97.6), (2900, 97.3), (3000, 96.6), (3100, 97.0), (3200, 97.3),
)  # fmt: skip
# L band is first, so that it takes data that could be from it or from UHF.
MEERKAT = (
    Receiver(850e6, 1720e6, cosine_taper, [(1500, 57.5 * 1.5)]),
    Receiver(540e6, 1095e6, cosine_taper, _UHF_WIDTHS),
    Receiver(1740e6, 3510e6, cosine_taper, _S_WIDTHS),
)

# The 15 m dishes that were added to it, as if they were lit as the first ones are.
_SCALED = "MeerKAT's 15 m dishes are given the beam of its 13.5 m ones, narrowed in proportion."
MEERKAT_15_M = tuple(
    replace(
        receiver, table=[(at, width * 13.5 / 15) for at, width in receiver.table], warning=_SCALED
    )
    for receiver in MEERKAT
)

# The evenly lit discs that CASA takes for ALMA's dishes, with their holes, in metres.
ALMA_12_M, ALMA_7_M = (
    (Receiver(30e9, 1e12, airy, [(0, diameter, 0.75)]),) for diameter in (10.7, 6.25)
)

# Perley's fits to the VLA before its upgrade, one for each band, as AIPS lists them for PBPARM.
_ROUGH = "The VLA's beam near 74 MHz is poorly known: fluxes away from the centre are rough."
_FOUR_METRES = Receiver(50e6, 90e6, perley, [(73.8, -0.897, 2.71, -0.242)], _ROUGH)
OLD_VLA = (
    _FOUR_METRES,
    Receiver(0.29e9, 0.36e9, perley, [(327.5, -0.935, 3.23, -0.378)]),
    Receiver(1.1e9, 2e9, perley, [(1465, -1.343, 6.579, -1.186)]),
    Receiver(4e9, 6e9, perley, [(4885, -1.372, 6.940, -1.309)]),
    Receiver(7.5e9, 10e9, perley, [(8435, -1.306, 6.253, -1.100)]),
    Receiver(13e9, 17e9, perley, [(14965, -1.305, 6.155, -1.030)]),
    Receiver(18e9, 27e9, perley, [(22485, -1.417, 7.332, -1.352)]),
    Receiver(38e9, 51e9, perley, [(43315, -1.321, 6.185, -0.983)]),
)

# In GHz. They overlap, since set-ups run a little past a band's nominal edges.
_VLA_BANDS = {
    "P": (0.19, 0.51), "L": (0.9, 2.1), "S": (1.9, 4.1), "C": (3.9, 8.2), "X": (7.8, 12.4),
    "Ku": (11.7, 18.5), "K": (17.5, 27), "Ka": (26, 40.5), "Q": (39, 51),
}  # fmt: skip


@cache
def vla() -> tuple[Receiver, ...]:
    """The present receivers, from EVLA Memo 195. It has no fit at 74 MHz, so the old one serves."""
    tables: dict[str, list[list[float]]] = {band: [] for band in _VLA_BANDS}
    for line in Path(__file__).with_name("vla_beam.txt").read_text("ascii").splitlines():
        if not line.startswith("#"):
            band, *numbers = line.split()
            tables[band].append([float(number) for number in numbers])
    return _FOUR_METRES, *(
        Receiver(low * 1e9, high * 1e9, perley, tables[band])
        for band, (low, high) in _VLA_BANDS.items()
    )
