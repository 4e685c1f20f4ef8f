"""Least squares for halos, which are rows as `halos` describes them."""

from typing import Any

import numpy as np

from mrop_plugin.solvers import smoothing
from mrop_plugin.solvers.convolution import dot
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
        return self._scales.convolution(self._drawn(halos, self._profiles(halos)))

    def __call__(self, start: np.ndarray, left: np.ndarray) -> np.ndarray:
        """`start`, fitted to what it has `left`. Halos that end near the noise are dropped."""
        # It is slow to load, and most small fields have no halo.
        from scipy.optimize import minimize

        problem, level, flux = self._problem, self._level, abs(start[:, 2])
        power, noise = self._scales.at(start[:, 4])
        error, misfit_unit = level * noise / power, level**2 / problem.convolution.peak
        # The misfit rises by about half its unit when any number moves by its own.
        flux_unit = np.sqrt(misfit_unit / power)
        shift = start[:, 4] * flux_unit / np.maximum(flux, flux_unit)
        units = np.column_stack([shift, shift, flux_unit, flux_unit * (self._terms > 1), shift])
        stiffness, origin = self._stiffness(start), self._drawn(start, self._profiles(start))

        def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
            halos = start + units * steps.reshape(-1, 5)
            step = self._drawn(halos, profiles := self._profiles(halos)) - origin
            response = self._scales.convolution(step)
            change = dot(step, response) - 2 * dot(step, left)
            slopes = -self._slopes(left - response, halos, profiles)
            slopes[:, 3] += stiffness * halos[:, 3]
            value = (change + stiffness @ halos[:, 3] ** 2) / 2
            return value / misfit_unit, (slopes * units).ravel() / misfit_unit

        # It stops when a step gains a tenth of what the noise in one halo's flux is worth.
        reached, enough = np.inf, np.min(error / flux_unit) ** 2 / 20

        def stop_if_slow(intermediate_result: Any) -> None:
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

    def _drawn(self, halos: np.ndarray, profiles: list[np.ndarray]) -> np.ndarray:
        """(term, y, x)"""
        (down, across), fluxes = profiles, halos[:, 2 : 2 + self._terms].T[:, None]
        return (down.T * fluxes.astype(np.float32)) @ across * self._scales.allowed

    def _slopes(
        self, images: np.ndarray, halos: np.ndarray, profiles: list[np.ndarray]
    ) -> np.ndarray:
        """(halo, 5) the derivatives of the inner product of `images` with the halos' own."""
        scales, (down, across) = self._scales, profiles
        widths, images = scales.coarse_widths(halos[:, 4:]), images * scales.allowed
        y, x = (
            (np.arange(side) - halos[:, [axis]] / scales.stride) / widths
            for axis, side in enumerate(scales.allowed.shape)
        )
        y, x = y.astype(np.float32), x.astype(np.float32)
        rows = [each @ images for each in (down, down * y, down * y * y)]
        columns = across, across * x, across * x * x

        def moment(in_y: int, in_x: int) -> np.ndarray:
            return np.einsum("thx,hx->ht", rows[in_y], columns[in_x]).astype(float)

        plain, pixels = moment(0, 0), widths * scales.stride
        widening = (moment(2, 0) + moment(0, 2) - 2 * plain) * halos[:, 4:] / pixels
        fluxes = halos[:, 2 : 2 + self._terms] / pixels
        moves = np.sum(fluxes * [moment(1, 0), moment(0, 1), widening], axis=2)
        return np.column_stack([*moves[:2], plain[:, 0], plain[:, -1], moves[2]])
