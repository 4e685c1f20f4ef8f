"""Halos: wide Gaussians, which take the emission that is too faint for any one pixel to show.

The pixels' prior leaves about the noise of one beam in the residual, however many beams a source
covers. A halo is found in the smoothed residual, and is then fitted by least squares.
It is a row of y, x, flux, the first term of its spectrum, and width. Lengths are in pixels.
"""

from collections.abc import Iterator

import numpy as np

from mrop_plugin.core.noise import ERRORS_OF_PEAK, SIGNIFICANT, limited_by_errors, robust_rms
from mrop_plugin.solvers import smoothing
from mrop_plugin.solvers.hybrid.halo_fit import HaloFit
from mrop_plugin.solvers.hybrid.peaks import maxima
from mrop_plugin.solvers.hybrid.scales import Scale, Scales
from mrop_plugin.solvers.hybrid.thresholds import EXTENDS, LOPSIDED, MOST_ROUNDS, Thresholds
from mrop_plugin.solvers.problem import Problem

# The errors of an extended source make few wide patches, which are often lopsided by chance. So a
# halo that lies apart from such a source must be this many times as high as the deepest hole.
_APART = 2.0


class Halos:
    """Finds, fits and draws halos: wide Gaussians for emission too faint to show in a pixel."""

    def __init__(self, problem: Problem, scales: Scales, thresholds: Thresholds) -> None:
        self._problem, self._scales, self._thresholds = problem, scales, thresholds

    def draw(self, halos: np.ndarray, term: int) -> np.ndarray:
        allowed = self._problem.allowed
        down, across = map(smoothing.profiles, allowed.shape, halos[:, :2].T, [halos[:, 4]] * 2)
        return (down.T * halos[:, 2 + term].astype(np.float32)) @ across * allowed

    def improved(
        self,
        halos: np.ndarray,
        residual: np.ndarray,
        level: float,
        found: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray:
        """`halos`, fitted to a (term, y, x) `residual`.

        Given the points and the pixels [y, x] that were `found`, it looks for more.
        """
        if not self._scales.each:
            return halos
        fit = HaloFit(self._problem, self._scales, self._thresholds, level)
        left = self._scales.coarse(residual)
        dirty = left + fit.response(halos) if len(halos) else left

        def fitted(start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            halos = fit(start, dirty - fit.response(start))
            return halos, dirty - fit.response(halos)

        if len(halos):
            halos, left = fitted(halos)
        for _ in range(MOST_ROUNDS):
            if found is None or not (each := list(self._new(left[0], level, *found))):
                break
            count, new = len(halos), max(each, key=lambda pair: pair[0])[1]
            halos, left = fitted(np.vstack([halos, new]))
            if len(halos) <= count:
                break
        return halos

    def _new(
        self,
        left: np.ndarray,
        level: float,
        points: np.ndarray,
        pixels: np.ndarray,
    ) -> Iterator[tuple[float, np.ndarray]]:
        """For each width, how much of the residual that is `left` it explains, and new halos."""
        thresholds, times = self._thresholds, _APART if pixels.any() else LOPSIDED
        for scale, image in self._scales.smoothed(left * self._scales.allowed):
            heights = abs(image) if self._problem.signed else image
            if limited_by_errors(level, thresholds.noise):
                heights = heights * (heights > _errors_around(points, scale))
            # With a gate on noise alone, wide halos would add up to a pedestal that nothing sees.
            errors, noise = robust_rms(image), scale.noise * level
            gate = np.full(image.shape, thresholds.gate(image, errors, noise, times))
            # Where pixels hold flux there is a source, of which their prior has left a part.
            known = pixels[np.ix_(*(along.astype(int) for along in scale.places))] != 0
            gate[known] = thresholds.gate(image, errors, noise * EXTENDS / SIGNIFICANT)
            heights = heights * (heights > gate)
            if top := float(heights.max()):
                # Smoothed sidelobes can be nearly as high as their source.
                y, x = maxima(heights, 0.8 * top).T
                places = scale.places[0][y], scale.places[1][x]
                columns = *places, image[y, x] / scale.power, 0, scale.width
                yield top**2 / scale.power, np.column_stack(np.broadcast_arrays(*columns))


def _errors_around(points: np.ndarray, scale: Scale) -> np.ndarray:
    """How high the errors of the brightest points' gains may stand in a smoothed residual.

    The few short baselines spread them into broad patches, which halos would take for sky.
    """
    down, across = scale.places
    errors = np.zeros((len(down), len(across)))
    for y, x, flux in points[np.argsort(-abs(points[:, 2]))[:10], :3]:
        apart = np.hypot(down[:, None] - y, across - x) / (4 * scale.width)
        errors = np.maximum(errors, abs(flux) / np.maximum(apart, 1))
    # A point stands twice as high in the smoothed image as a halo of the same flux.
    return ERRORS_OF_PEAK * 2 * scale.power * errors
