"""Halos: wide Gaussians, which take the emission that is too faint for any one pixel to show.

The pixels' prior leaves about the noise of one beam in the residual, however many beams a source
covers. A halo is found in the smoothed residual, and is then fitted by least squares with no prior.
It is a row of y, x, flux, the first term of its spectrum, and width. Lengths are in pixels.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from mrop_plugin.core.noise import ERRORS_OF_PEAK, SIGNIFICANT, limited_by_errors, robust_rms
from mrop_plugin.solvers import smoothing
from mrop_plugin.solvers.hybrid.peaks import maxima
from mrop_plugin.solvers.hybrid.scales import Scale, Scales
from mrop_plugin.solvers.hybrid.thresholds import EXTENDS, MOST_ROUNDS, Thresholds
from mrop_plugin.solvers.problem import Problem


class Halos:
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
        fit = _Fit(self._problem, self._scales, self._thresholds, level)
        left = dirty = self._scales.coarse(residual)
        if len(halos):
            dirty = left + fit.response(halos)
            left = dirty - fit.response(halos := fit(halos, dirty))
        for _ in range(MOST_ROUNDS):
            if found is None or not len(new := self._new(left[0], level, *found)):
                break
            count, halos = len(halos), fit(np.vstack([halos, new]), dirty)
            if len(halos) <= count:
                break
            left = dirty - fit.response(halos)
        return halos

    def _new(
        self, left: np.ndarray, level: float, points: np.ndarray, pixels: np.ndarray
    ) -> np.ndarray:
        """New halos, of the width that explains most of the coarse residual that is `left`."""
        thresholds, best, halos = self._thresholds, 0.0, np.zeros((0, 5))
        for scale, image in self._scales.smoothed(left * self._scales.allowed):
            gate = thresholds.gate(image, robust_rms(image), scale.noise * level)
            heights = abs(image) if self._problem.signed else image
            if limited_by_errors(level, thresholds.noise):
                heights = heights * (heights > _errors_around(points, scale))
            # Where pixels hold flux there is a source, of which their prior has left a part.
            known = pixels[np.ix_(*(along.astype(int) for along in scale.places))] != 0
            heights = heights * (heights > np.where(known, EXTENDS / SIGNIFICANT, 1) * gate)
            if (top := float(heights.max())) ** 2 / scale.power > best:
                # Smoothed sidelobes can be nearly as high as their source.
                best, (y, x) = top**2 / scale.power, maxima(heights, 0.8 * top).T
                places = scale.places[0][y], scale.places[1][x]
                columns = *places, image[y, x] / scale.power, 0, scale.width
                halos = np.column_stack(np.broadcast_arrays(*columns))
        return halos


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


class _Fit:
    """Least squares for all five numbers of each halo, on the coarse grid."""

    def __init__(
        self, problem: Problem, scales: Scales, thresholds: Thresholds, level: float
    ) -> None:
        self._problem, self._scales, self._thresholds = problem, scales, thresholds
        self._level, self._terms = level, min(len(problem.joint.terms), 2)

    def response(self, halos: np.ndarray) -> np.ndarray:
        """Their (term, y, x) dirty images."""
        down, across = self._profiles(halos)
        fluxes = halos[:, 2 : 2 + self._terms].T[:, None].astype(np.float32)
        return self._scales.convolution((down.T * fluxes) @ across * self._scales.allowed)

    def __call__(self, start: np.ndarray, dirty: np.ndarray) -> np.ndarray:
        """The halos that explain `dirty`, from `start`. Those near the noise are dropped."""
        problem, level, flux = self._problem, self._level, abs(start[:, 2])
        power, noise = self._scales.at(start[:, 4])
        error, misfit_unit = level * noise / power, level**2 / problem.convolution.peak
        # The misfit rises by about half its unit when any number moves by its own.
        flux_unit = np.sqrt(misfit_unit / power)
        shift = start[:, 4] * flux_unit / np.maximum(flux, flux_unit)
        units = np.column_stack([shift, shift, flux_unit, flux_unit * (self._terms > 1), shift])
        # The slope has the prior that the spectra of points and pixels have.
        stiffness = power * (error / (problem.joint.terms.spreads[self._terms - 1] * flux)) ** 2
        origin = dirty - self.response(start)

        def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
            halos = start + units * steps.reshape(-1, 5)
            left = dirty - self.response(halos)
            change = self._product(left + origin, start) - self._product(left + origin, halos)
            slopes = -self._slopes(left, halos)
            slopes[:, 3] += stiffness * halos[:, 3]
            value = (change + stiffness @ halos[:, 3] ** 2) / 2
            return value / misfit_unit, (slopes * units).ravel() / misfit_unit

        # It stops when a step gains a tenth of what the noise in one halo's flux is worth.
        reached, enough = np.inf, np.min(error / flux_unit) ** 2 / 20

        def stop_if_slow(intermediate_result: OptimizeResult) -> None:
            nonlocal reached
            gained, reached = reached - intermediate_result.fun, intermediate_result.fun
            if gained < enough:
                raise StopIteration

        found = minimize(
            objective,
            np.zeros(units.size),
            jac=True,
            method="L-BFGS-B",
            bounds=self._bounds(start, units),
            callback=stop_if_slow,
            options={"maxfun": 5 * MOST_ROUNDS, "ftol": 0, "gtol": 0},
        )
        halos = start + units * found.x.reshape(-1, 5)
        return halos[abs(halos[:, 2]) > self._thresholds.faintest(error)]

    def _bounds(self, start: np.ndarray, units: np.ndarray) -> np.ndarray:
        """(number, 2) the limits of each step from `start`, in its unit."""
        problem, scales = self._problem, self._scales.each
        lowest = 0, 0, -np.inf if problem.signed else 0, -np.inf, scales[0].width
        highest = *problem.allowed.shape, np.inf, np.inf, scales[-1].width
        room = np.array([lowest, highest])[:, None] - start
        return np.divide(room, units, out=np.zeros_like(room), where=units > 0).reshape(2, -1).T

    def _profiles(self, halos: np.ndarray) -> list[np.ndarray]:
        """(halo, y) and (halo, x)"""
        scales = self._scales
        widths, places = scales.coarse_widths(halos[:, 4]), halos[:, :2].T / scales.stride
        return list(map(smoothing.profiles, scales.allowed.shape, places, [widths] * 2))

    def _product(self, images: np.ndarray, halos: np.ndarray) -> float:
        """The inner product of (term, y, x) `images` with the halos' own."""
        down, across = self._profiles(halos)
        rows = down @ (images * self._scales.allowed)
        heights = np.einsum("thx,hx->ht", rows, across, dtype=float)
        return float(np.vdot(heights, halos[:, 2 : 2 + self._terms]))

    def _slopes(self, images: np.ndarray, halos: np.ndarray) -> np.ndarray:
        """(halo, 5) the derivatives of `_product`."""
        scales, (down, across) = self._scales, self._profiles(halos)
        widths, images = scales.coarse_widths(halos[:, 4:]), images * scales.allowed
        y, x = (
            (np.arange(side) - halos[:, [axis]] / scales.stride) / widths
            for axis, side in enumerate(scales.allowed.shape)
        )
        rows = [(down * y**power).astype(np.float32) @ images for power in range(3)]

        def moment(in_y: int, in_x: int) -> np.ndarray:
            return np.einsum("thx,hx->ht", rows[in_y], across * x**in_x)

        plain, pixels = moment(0, 0), widths * scales.stride
        widening = (moment(2, 0) + moment(0, 2) - 2 * plain) * halos[:, 4:] / pixels
        fluxes = halos[:, 2 : 2 + self._terms] / pixels
        moves = np.sum(fluxes * [moment(1, 0), moment(0, 1), widening], axis=2)
        return np.column_stack([*moves[:2], plain[:, 0], plain[:, -1], moves[2]])
