"""The spectra of the sky: its terms beyond the mean, and the prior that ties them to the mean.

Emission is found in the mean alone, which has the whole band's sensitivity. Its term t is then
taken to be Gaussian, with a standard deviation of κₜ times that mean, where κ is `Terms.spreads`.
So blank sky has no spectrum, a faint source has a nearly flat one, and a bright one is free.
"""

import numpy as np
from scipy import ndimage

from mrop_plugin.core.jit import njit
from mrop_plugin.solvers.convolution import PsfConvolution


class PixelSpectra:
    """The proximal operator of the prior that ties a pixel's spectral terms to its mean.

    The variance of a pixel's term is κ² times its flux, times the flux in a beam around it. A
    source then has the same freedom whether it fills the beam or one pixel, and its index is
    smooth over a beam.
    """

    def __init__(self, convolution: PsfConvolution, spreads: np.ndarray) -> None:
        kernel, self._spreads = convolution.kernel, spreads
        y, x = (side // 2 for side in kernel.shape)
        beside = np.array([kernel[y + 1, x], kernel[y, x + 1]]) / convolution.peak
        self._widths = (-2 * np.log(beside.clip(0.1, 0.999))) ** -0.5

    def reweight(self, mean: np.ndarray) -> None:
        """Take the flux in each beam from the `mean` term, as padded rows."""
        area = np.float32(2 * np.pi * self._widths.prod())
        smooth = ndimage.gaussian_filter(abs(mean), self._widths, mode="constant", truncate=3)
        self._in_beam = (area * smooth).ravel()

    def apply(self, points: np.ndarray, strengths: np.ndarray, out: np.ndarray) -> None:
        """Fill in the higher terms of (term, pixel) `out`. `strengths` are step × noise²."""
        for term in range(1, len(points)):
            strength = np.float32(max(strengths[term] / self._spreads[term] ** 2, 1e-30))
            _shrink(points[term], out[0], self._in_beam, out[term], strength)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _shrink(
    point: np.ndarray, mean: np.ndarray, in_beam: np.ndarray, out: np.ndarray, strength: np.float32
) -> None:
    """All are (pixel,)."""
    for i in range(len(out)):
        variance = abs(mean[i]) * max(in_beam[i], abs(mean[i]))
        out[i] = point[i] * (variance / (variance + strength))
