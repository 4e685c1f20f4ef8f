"""Least squares for halos, which are rows as `halos` describes them."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from mrop_plugin.solvers import smoothing
from mrop_plugin.solvers.hybrid.scales import Scales
from mrop_plugin.solvers.hybrid.thresholds import MOST_ROUNDS, Thresholds
from mrop_plugin.solvers.problem import Problem


class HaloFit:
    """Fits halos to (term, y, x) images on the coarse grid, whose errors have that `level`."""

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

    def __call__(self, start: np.ndarray, left: np.ndarray) -> np.ndarray:
        """`start`, fitted to what it has `left`. Halos that end near the noise are dropped."""
        problem, level, flux = self._problem, self._level, abs(start[:, 2])
        power, noise = self._scales.at(start[:, 4])
        error, misfit_unit = level * noise / power, level**2 / problem.convolution.peak
        # The misfit rises by about half its unit when any number moves by its own.
        flux_unit = np.sqrt(misfit_unit / power)
        shift = start[:, 4] * flux_unit / np.maximum(flux, flux_unit)
        units = np.column_stack([shift, shift, flux_unit, flux_unit * (self._terms > 1), shift])
        stiffness, origin, dirty = self._stiffness(start), left, left + self.response(start)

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

    def _stiffness(self, halos: np.ndarray) -> np.ndarray:
        """Of the slopes, under the prior that the spectra of points and pixels have."""
        power, noise = self._scales.at(halos[:, 4])
        error = self._level * noise / power
        spread = self._problem.joint.terms.spreads[self._terms - 1]
        return power * (error / (spread * np.maximum(abs(halos[:, 2]), error))) ** 2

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
