"""Keeping the sky in its place, and at its flux.

Some changes of the gains look just like changes of the sky: a common amplitude is a flux, a common
tilt is a spectral index, and a gradient of phase across the array is a shift. The data cannot tell
those, so they are held.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.calibration.coverage import AntennaCoverage
from mrop_plugin.core.gains import SOLVED, Gains
from mrop_plugin.core.noise import robust_scatter

# A log amplitude is an outlier if it is further from the median than both of these: so many robust
# standard deviations, and a fixed amount.
_SIGMAS, _LEAST = 3.0, 0.1


@dataclass(frozen=True, eq=False)
class Anchor:
    """Stops self-calibration from changing the sky's flux scale, spectral index or position.

    It holds the sky as it was under the gains that the run began with, which are `start`.
    """

    coverage: AntennaCoverage
    start: Gains
    holds_place: bool = True

    def held(self, gains: Gains) -> np.ndarray:
        """The `AntennaCoverage.effects` that a fit from those `gains` must not change."""
        effects = self.coverage.effects * (gains.flags == SOLVED)[..., None]
        effects[:2] *= self._ordinary(gains)[..., None]
        effects[2:] *= self.holds_place
        return effects

    def levelled(self, gains: Gains, weights: np.ndarray) -> Gains:
        """Without the common amplitude and the mean gradient of phase that they have gained.

        `weights` (solution, antenna, 2) are those of the phases and of their slopes. Every antenna
        counts alike, so the far ones set the sky's place far better than an image does.
        """
        gained, places = gains.logs - self.start.logs, self.coverage.places
        totals = weights.sum(axis=1, keepdims=True)
        shares = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
        # A shift turns the phases in proportion to frequency, so their slopes change as they do.
        turns = places[:, :, None] - np.einsum("sak,sax->skx", shares, places)[:, None]
        turns *= totals.sum(axis=0).T > 0  # but a narrow band is given no slopes
        roots = np.sqrt(weights)
        design, values = roots[..., None] * turns, roots * gained.imag
        shift = np.linalg.lstsq(design.reshape(-1, 2), values.ravel(), rcond=1e-3)[0]
        logs = gains.logs - 1j * (turns @ shift) * self.holds_place
        ordinary = self.coverage.weights * self._ordinary(gains)
        logs[..., 0] -= np.average(gained[..., 0].real, weights=ordinary)
        return replace(gains, logs=logs)

    def _ordinary(self, gains: Gains) -> np.ndarray:
        """(solution, antenna) the amplitudes that set the flux scale.

        A few antennas that are far too weak are faulty. They do not show that the rest are strong.
        """
        gained, solved = (gains.logs - self.start.logs)[..., 0].real, gains.flags == SOLVED
        apart = abs(gained - np.median(gained[solved]))
        return solved & (apart <= max(_SIGMAS * robust_scatter(apart[solved]), _LEAST))
