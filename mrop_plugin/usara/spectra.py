"""The spectra of the sky: its terms beyond the mean, and the prior that ties them to the mean.

Emission is found in the mean alone, which has the whole band's sensitivity. Its term t is then
taken to be Gaussian, with a standard deviation of κₜ times that mean, where κ is `Terms.spreads`.
So blank sky has no spectrum, a faint source has a nearly flat one, and a bright one is free.
"""

import numpy as np
from scipy import ndimage

from mrop_plugin.jit import njit
from mrop_plugin.usara.convolution import PsfConvolution
from mrop_plugin.usara.draft import Draft
from mrop_plugin.usara.points import Normal
from mrop_plugin.usara.problem import Problem
from mrop_plugin.usara.stamps import Stamps

# A step of the points' spectra is cut back if the best along its line is under this part of it.
_OVERSHOT = 0.7


def fit_spectra(draft: Draft, problem: Problem, stamps: Stamps, level: float) -> None:
    """One Newton step on the higher terms of all the points. It leaves `draft` up to date."""
    if len(draft.model) == 1:
        return
    draft.update()
    if not len(draft.points):
        return
    normal, before = (
        Normal.of(stamps, draft.points, problem.convolution),
        draft.points[:, 3:].copy(),
    )
    scales = np.maximum(abs(draft.points[:, 2:3]) / level, 1e-6) * problem.joint.terms.spreads[1:]
    stiffness = 1 / (problem.convolution.peak * scales**2)

    def slopes() -> np.ndarray:
        """(point, term) of the objective, downhill."""
        data = [normal.basis.adjoint(residual)[:, 0] for residual in draft.residual[1:]]
        return np.transpose(data) - stiffness * draft.points[:, 3:]

    first = slopes()
    step = np.transpose(list(map(normal.solve_fluxes, first.T, stiffness.T)))
    draft.points[:, 3:] = before + step
    draft.update()
    # The equations leave out how one term's sidelobes reach another, which matters with few dishes.
    gain, curvature = np.vdot(step, first), np.vdot(step, first - slopes())
    if gain < _OVERSHOT * curvature:
        draft.points[:, 3:] = before + gain / curvature * step
        draft.update()


class PixelSpectra:
    """The prox of that prior, for pixels.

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
