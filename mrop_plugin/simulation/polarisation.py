"""How the parts of a simulated sky are polarised."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.simulation.skies import uniform

# Points are polarised by up to these parts of Stokes I, and the image's pixels by the third.
_MOST_LINEAR, _MOST_CIRCULAR, _OF_PIXELS = 0.1, 0.02, 0.2
_STREAM = 16


@dataclass(frozen=True, eq=False)
class Polarisation:
    """The polarisation of each simulated point or pixel, with angles at a wavelength of 0."""

    linear: np.ndarray  # (Q + iU) / I
    rotation: np.ndarray  # rad/m²
    circular: np.ndarray  # V / I

    @classmethod
    def of_points(cls, count: int, rotation: float) -> "Polarisation":
        """At random, with rotation measures of up to `rotation` either way."""
        size, angle, depth, hand = uniform(_STREAM, (count, 4)).T
        linear = _MOST_LINEAR * np.sqrt(size) * np.exp(2j * np.pi * angle)
        return cls(linear, rotation * (2 * depth - 1), _MOST_CIRCULAR * (2 * hand - 1))

    @classmethod
    def of_pixels(cls, size: int, rotation: float) -> "Polarisation":
        """The angle makes half a turn along x, and the rotation measure rises evenly along y."""
        across = (np.arange(size) - size // 2) / size
        linear = _OF_PIXELS * np.exp(2j * np.pi * across)
        return cls(linear, 2 * rotation * across[:, None], np.zeros(()))

    def part(self, plane: str, frequency: float) -> np.ndarray:
        """Q, U or V over I."""
        if plane == "V":
            return self.circular
        linear = self.linear * np.exp(2j * self.rotation * (LIGHT_SPEED / frequency) ** 2)
        return linear.real if plane == "Q" else linear.imag
