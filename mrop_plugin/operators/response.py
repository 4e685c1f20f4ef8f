"""How averaging lowers the dirty image's response away from the centre.

The operator models this exactly, so a model's fluxes are right. A dirty or residual image has true
fluxes when divided by the response, and even noise when divided by its square root.

A bin whose phase towards some pixel has variance x responds as about 1 − x + 0.4x² − …, the
series of sinc²(√(3x)). x is a quadratic form in (l, m, n − 1), so the weighted means of x and x²
over the bins follow from the bins' second moments.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import FieldOfView, Geometry
from mrop_plugin.core.jit import njit
from mrop_plugin.core.spectrum import lagrange
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.core.units import LIGHT_SPEED

_KNOTS = 17
_LEAST_RESPONSE = 0.01
_PAIRS = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Response:
    """How far averaging lowers a source's peak in the dirty image, by its direction."""

    mean: np.ndarray  # (6,) the bins' mean covariance of (u, v, w), as its upper triangle
    products: np.ndarray  # (6, 6) the mean products of those entries

    @classmethod
    def of(cls, moments: np.ndarray) -> "Response":
        """From the sum of the chunks' `Moments.total`."""
        means = moments / (moments[0, 0] or 1)
        return cls(means[0, 1:], means[1:, 1:])

    def image(self, grid: Geometry, plane: TangentPlane | None = None) -> np.ndarray:
        offsets = (np.arange(grid.size) - grid.size // 2) * grid.cell
        # It is as smooth as a quartic, so a few rows and columns give the rest.
        count = min(grid.size, _KNOTS)
        knots = (
            offsets[0] + np.ptp(offsets) * (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
        )
        values = self.at(*_cosines(knots, plane)).reshape(count, count)
        between = lagrange(knots, offsets).astype(np.float32)
        image = between.T @ values.astype(np.float32) @ between
        # The corners of a pointing's part of a mosaic may lie far beyond where the series holds.
        return image.clip(_LEAST_RESPONSE, 1) if plane else image

    def worst(self, fov: FieldOfView) -> float:
        """The lowest response, which is at a corner."""
        corners = np.array([[1, 1, -1, -1], [1, -1, 1, -1]]) * fov.width / 2
        return float(self.at(*corners).min())

    def at(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The response at direction cosines l = `east` and m = `north`."""
        direction = 2 * np.pi * np.stack([east, north, np.sqrt(1 - east**2 - north**2) - 1])
        first, second = _PAIRS
        terms = direction[first] * direction[second] * np.where(first == second, 1, 2)[:, None]
        x, x_squared = self.mean @ terms, np.sum(terms * (self.products @ terms), axis=0)
        # The divisor continues the series from its third term.
        return 1 - x + 0.4 * x_squared / (1 + 0.24 * x_squared / np.maximum(x, 1e-30))


@dataclass(frozen=True, eq=False)
class WideResponse:
    """The response of an image that is wider than its archive's field of view.

    Beyond the archive's field the series fails, so there the response is measured.
    """

    values: np.ndarray  # [y, x] at even steps from one edge of a field of view to the other
    width: float  # of that field, in radians

    def image(self, grid: Geometry, plane: TangentPlane | None = None) -> np.ndarray:
        from scipy.interpolate import CubicSpline, RectBivariateSpline

        count = len(self.values)
        steps = np.linspace(-0.5, 0.5, count)
        east, north = _cosines(steps * grid.field_of_view, plane)
        spline = RectBivariateSpline(steps, steps, self.values)
        values = spline.ev(north / self.width, -east / self.width).reshape(count, count)
        between = CubicSpline(np.linspace(0, grid.size, count), np.eye(count))(range(grid.size))
        between = between.astype(np.float32)
        return np.clip(between @ values.astype(np.float32) @ between.T, _LEAST_RESPONSE, 1)

    def worst(self, fov: FieldOfView) -> float:
        return max(float(self.values.min()), _LEAST_RESPONSE)


def _cosines(offsets: np.ndarray, plane: TangentPlane | None) -> tuple[np.ndarray, np.ndarray]:
    """l and m about the phase centre of an image's pixels at those `offsets`, row by row."""
    east, north = (axis.ravel() for axis in np.meshgrid(-offsets, offsets))
    return plane.cosines(east, north) if plane else (east, north)


class Moments:
    """Weighted moments of UVW, in wavelengths, within the `chosen` (bin,) bins of a chunk."""

    def __init__(self, chosen: np.ndarray) -> None:
        self._chosen, self._sums = chosen, np.zeros((np.count_nonzero(chosen), 10))
        self._places = np.where(chosen, np.cumsum(chosen, dtype=np.int32) - 1, -1)

    def add(
        self, labels: np.ndarray, uvw: np.ndarray, frequencies: np.ndarray, weights: np.ndarray
    ) -> None:
        """Add the (row, channel) visibilities of a block."""
        _add(self._sums, labels, self._places, uvw, frequencies / LIGHT_SPEED, weights)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """(7, 7) sums under the bins' `weights` of the products of 1 and their 6 covariances.

        It works in place, so it can be called only once.
        """
        terms = self._sums
        terms /= np.maximum(terms[:, :1], 1e-300)
        for pair, (first, second) in enumerate(np.transpose(_PAIRS)):
            terms[:, 4 + pair] -= terms[:, 1 + first] * terms[:, 1 + second]
        terms *= np.sqrt(weights[self._chosen])[:, None]
        return np.delete(np.delete(terms.T @ terms, (1, 2, 3), 0), (1, 2, 3), 1)


@njit(cache=True, nogil=True)
def _add(
    sums: np.ndarray,  # (chosen bin, 10), added to
    labels: np.ndarray,  # (row, channel) bins, or -1
    places: np.ndarray,  # (bin,) rows of `sums`, or -1
    uvw: np.ndarray,  # (row, 3)
    per_metre: np.ndarray,  # (channel,) wavelengths
    weights: np.ndarray,  # (row, channel)
) -> None:
    for row in range(len(uvw)):
        for channel, scale in enumerate(per_metre):
            label = labels[row, channel]
            if label >= 0 and places[label] >= 0:
                u, v, w = uvw[row, 0] * scale, uvw[row, 1] * scale, uvw[row, 2] * scale
                terms = (1.0, u, v, w, u * u, u * v, u * w, v * v, v * w, w * w)
                for i in range(10):
                    sums[places[label], i] += weights[row, channel] * terms[i]
