"""A sky that was solved for the whole band, as spectral terms."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.spectrum import Passband, Spectrum


@dataclass(frozen=True, eq=False)
class SpectralSky:
    """A sky that was solved across the whole band, as spectral terms.

    Images are (term, y, x), for the polynomials `spectrum` of the `passband`.
    """

    spectrum: Spectrum
    passband: Passband
    model: np.ndarray  # Jy/pixel
    unmodelled: np.ndarray  # Jy/beam: the residual of the mean and the slope, scaled for true flux
    errors: np.ndarray  # Jy/beam, [y, x]: the rms of the errors in either of those
    level: float  # Jy/beam: that of the mean's errors, where the threshold stopped
    points: np.ndarray  # rows of y, x and each term's flux

    def at(self, frequency: float) -> np.ndarray:
        return self._combined(self.spectrum.at(frequency))

    def coefficient(self, power: int, reference: float) -> np.ndarray:
        """The image that multiplies ln(ν / `reference`) to that `power`."""
        return self._combined(self.spectrum.about(reference).coefficients[:, power])

    def points_at(self, frequency: float) -> np.ndarray:
        """Rows of y, x, and the coefficients of (ν / `frequency` − 1)ⁿ in Jy, from the flux up."""
        terms, count = self.points[:, 2:], len(self.spectrum)
        rows = np.column_stack([self.points[:, :2], terms @ self.spectrum.at(frequency)])
        if count == 1:
            return rows
        # One power more than the terms have, since the variable is another.
        knots = self.passband.knots(4 * count)
        powers = (knots[:, None] / frequency - 1) ** np.arange(1, count + 1)
        changes = self.spectrum.at(knots).T - self.spectrum.at(frequency)
        return np.column_stack([rows, terms @ np.linalg.lstsq(powers, changes)[0].T])

    def _combined(self, factors: np.ndarray) -> np.ndarray:
        return np.tensordot(factors.astype(self.model.dtype), self.model, 1).astype(np.float32)
