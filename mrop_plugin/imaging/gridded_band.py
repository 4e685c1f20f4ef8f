"""What the problem needs of each set of measurements in it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from mrop_plugin.core.spectrum import Passband, Spectrum
from mrop_plugin.operators.band import SpectralWeight


class GriddedBand(ABC):
    """One set of measurements of the sky, such as a band of an archive. Images are in Jy/beam.

    A *dynamic range* is a peak over the noise of the whole problem.
    """

    passband: Passband
    dirty: np.ndarray  # [y, x]
    image_noise: float  # the rms that noise leaves in `dirty`
    folded_power: float = 0.0  # Jy²: the white noise that projection adds
    spectrum: Spectrum  # its own terms, once it is prepared

    def prepare(self, dynamic_range: float, whole: Spectrum) -> None:
        """Get ready for a sky of that range with the terms `whole`, and choose `spectrum`."""
        self.spectrum = self.passband.polynomials(1)

    def dirty_terms(self) -> np.ndarray:
        """(term, y, x) for its own terms."""
        return self.dirty[None]

    @abstractmethod
    def hessian(self, sky: np.ndarray, dynamic_range: float, slack: float = 0.0) -> np.ndarray:
        """Φ*Φ·`sky`, which is (term, y, x) in its own terms. Φ*Φ has a peak of about 1.

        If that is quicker, Φ*Φ may err by `slack` times the peak of its result.
        """

    @abstractmethod
    def wide_psf(self, of_noise: bool) -> np.ndarray:
        """The PSF of the weights W or of W²σ², at twice the image's size.

        So it reaches from any pixel to any other. It leaves out the w-term, whose mean is nil.
        """

    def spectral_psfs(self, weights: Sequence[SpectralWeight]) -> np.ndarray:
        """(weight, y, x): the wide PSF of W times each. Only a band with a spectrum is asked."""
        raise NotImplementedError

    def response(self) -> np.ndarray | float:
        """Φ*Φ's peak in each pixel, over that at the centre."""
        return 1.0
