"""How high the errors stand in a residual, and so what counts as emission.

The *level* is the errors' rms. The *gate* is the height from which a peak is emission.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.core.noise import SIGNIFICANT, deepest_error, robust_rms
from mrop_plugin.solvers.problem import Problem

# Errors go down as far as up, and the sky does not. A peak is lopsided from this many times a hole.
LOPSIDED = 1.3

# Smoothed emission that adjoins a known source counts from so many times the errors' rms.
EXTENDS = 3.0

# The level follows the residual only when that has fallen to this part of it.
_FALL = 0.85

# The prior's η is at most so many times the noise, and at least this part of the level.
_OF_NOISE, _OF_LEVEL = 1.6, 0.3

#: This only bounds the work of each loop that ends by itself.
MOST_ROUNDS = 8


@dataclass(frozen=True)
class Thresholds:
    """Measures the errors in a residual, and sets the heights that count as emission.

    `noise` is the rms that noise alone would leave in the residual.
    """

    problem: Problem
    noise: float

    @property
    def scale(self) -> float:
        """The user's factor on every threshold."""
        return self.problem.settings.reg_scale

    def level(self, residual: np.ndarray, before: float) -> float:
        """The errors' rms. It comes down from `before`, and stays there once it ceases to fall.

        A model that takes in errors lowers the residual a little in every cycle, and a level that
        followed it would let in more without end.
        """
        measured = robust_rms(residual)
        if _FALL * measured <= self.noise:
            return self.noise
        return measured if measured < _FALL * before else before

    def gate(
        self,
        residual: np.ndarray,
        level: float,
        noise: float | None = None,
        times: float = LOPSIDED,
    ) -> float:
        """The height from which a peak of `residual` is emission.

        Emission that fills the image raises the level to near its own peak, but is lopsided:
        it is so many `times` as high as the deepest hole.
        """
        high, low = float(residual.max()), -float(residual.min())
        lopsided = times * (min(high, low) if self.problem.signed else low)
        least = SIGNIFICANT * (noise or self.noise)
        return self.scale * max(least, min(SIGNIFICANT * level, lopsided))

    def first_gate(self, beams: float) -> float:
        """What a blank model's first source must top. Noise does so in one image of a thousand.

        So many `beams` of noise have 0.4·beams·ν·exp(−ν²/2) peaks above ν times its rms.
        """
        return self.scale * self.noise * (2 * np.log(400 * SIGNIFICANT * max(beams, 1))) ** 0.5

    def faintest(self, error: Any) -> Any:
        """Under this a source is dropped. It is half the gate, so that none flickers."""
        return self.scale * SIGNIFICANT / 2 * error

    def faintest_point(self, level: float) -> float:
        """A peak of noise may top the gate on a ripple, and must go once that has been fitted."""
        return max(self.faintest(level), self.scale * (SIGNIFICANT - 1) * self.noise)

    def deepest(self, level: float, points_peak: float) -> float:
        """`deepest_error`, for a sky whose brightest point has the height `points_peak`."""
        peak = max(points_peak, self.problem.peak * self.problem.norm)
        return deepest_error(level, self.noise, peak)

    def prior_noise(self, level: float) -> float:
        """h for the pixels' prior, whose η is hL/6."""
        thermal = min(self.problem.noise, 6 * _OF_NOISE * self.noise / self.problem.norm)
        return self.scale * max(thermal, 6 * _OF_LEVEL * level / self.problem.norm)
