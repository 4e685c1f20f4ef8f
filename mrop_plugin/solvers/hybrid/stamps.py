"""Points between the pixels, as small stamps of pixels that have the same visibilities.

A stamp is the outer product of two rows of taps. Each row is the least-squares shift of one pixel
by a fraction, weighted by where the baselines lie along that axis. Points therefore pass through
any gridder as an ordinary image.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from mrop_plugin.core.jit import njit

# The most pixels on each side of a stamp's middle. With 3 pixels to the beam it errs by 1e-4.
REACH = 7
SIDE = 2 * REACH + 1

# A stamp is the smallest that errs by under this part of the noise, and this part of the flux.
_OF_NOISE, _OF_FLUX = 0.2, 1e-2

_DEGREE, _FREQUENCIES = 9, 256

# Under this part of its peak, the PSF's spectrum is the gridder's rounding and not baselines.
_LEAST_WEIGHT = 1e-6

# A tap counts as an error of this part of itself, and this many times more for each pixel that it
# lies from the middle. Where the baselines leave a choice, the stamp is then compact.
_COST, _OUTWARDS = 1e-6, 2.0


@dataclass(frozen=True, eq=False)
class Basis:
    """Three images for each point: its stamp, and the stamp's slopes as it moves in y and in x.

    `middles` is (point, axis), and `taps` is (point, axis, derivative, tap).
    """

    middles: np.ndarray
    reaches: np.ndarray
    taps: np.ndarray

    def __len__(self) -> int:
        return len(self.reaches)

    def moved(self, origin: tuple[int, int]) -> "Basis":
        """The same, for an image that starts at `origin`."""
        return Basis(self.middles - origin, self.reaches, self.taps)

    def add(self, amounts: np.ndarray, image: np.ndarray) -> None:
        """Add to `image` the (point, 3) `amounts` of the three."""
        _scatter(self.middles, self.reaches, self.taps, amounts, image)

    def derivatives(self, image: np.ndarray) -> np.ndarray:
        """`image` between its pixels, as (point, order in y, order in x), up to the second."""
        return _gather(self.middles, self.reaches, self.taps, image)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return self.derivatives(image)[:, (0, 1, 0), (0, 0, 1)]

    def gram(self, kernel: np.ndarray) -> np.ndarray:
        """The inner products of all the images through convolution by `kernel`, with odd sides.

        Only the upper triangle is filled.
        """
        return _gram(self.middles, self.reaches, self.taps, kernel)


class Stamps:
    """Draws points that lie between the pixels as small stamps of pixels.

    The stamps suit the PSF `kernel`, and keep to the `allowed` pixels.

    Points are rows of y and x in pixels, and a flux for each spectral term. `noise` is in the
    flux's unit. `curvature` is that of the PSF's peak over its height: the inverse covariance of
    the Gaussian that fits it.
    """

    def __init__(self, kernel: np.ndarray, allowed: np.ndarray, noise: float) -> None:
        self.shape, self._noise = allowed.shape, noise
        self._room = _room(allowed)
        y, x = (side // 2 for side in kernel.shape)
        designs = [_design(cut) for cut in (kernel[:, x], kernel[y])]
        self._tables = np.stack([table for table, _ in designs])
        self._errors = np.hypot(*(errors for _, errors in designs))
        centre = self._basis(np.array([[y, x]], float), np.array([min(REACH, y, x)]))
        peak = centre.derivatives(np.ascontiguousarray(kernel, np.float32))
        # The floor is for an array along one line, whose PSF is flat across it.
        values, axes = np.linalg.eigh(bend(peak)[0] / peak[0, 0, 0])
        self.curvature = axes * np.maximum(values, (8 / max(self.shape)) ** 2) @ axes.T

    def basis(self, points: np.ndarray, most: int = REACH) -> Basis:
        flux = abs(points[:, 2:3])
        enough = self._errors * flux <= np.minimum(_OF_NOISE * self._noise, _OF_FLUX * flux)
        needed = np.where(enough[:, 1:].any(axis=1), 1 + enough[:, 1:].argmax(axis=1), REACH)
        return self._basis(points, np.minimum(needed, self.room(points)).clip(0, most))

    def probe(self, points: np.ndarray) -> Basis:
        """The widest stamps that the image's edges leave room for, to read an image with."""
        middles = np.rint(points[:, :2]).astype(int)
        room = np.minimum(middles, np.array(self.shape) - 1 - middles).min(axis=1, initial=REACH)
        return self._basis(points, room)

    def room(self, points: np.ndarray) -> np.ndarray:
        """How far a stamp may reach from each point, or −1 where none may lie."""
        y, x = np.clip(np.rint(points[:, :2]) + 1, 0, np.array(self.shape) + 1).astype(int).T
        return self._room[y, x].astype(int)

    def draw(self, points: np.ndarray, image: np.ndarray, term: int = 0) -> None:
        self.basis(points).add(points[:, 2 + term, None] * (1.0, 0.0, 0.0), image)

    def _basis(self, points: np.ndarray, reaches: np.ndarray) -> Basis:
        middles = np.rint(points[:, :2]).astype(int)
        powers = (points[:, :2] - middles)[..., None] ** np.arange(_DEGREE + 1)
        taps = np.zeros((len(points), 2, 3, SIDE))
        for reach in np.unique(reaches):
            alike = reaches == reach
            taps[alike] = np.einsum("pak,adkt->padt", powers[alike], self._tables[:, reach])
        return Basis(middles, reaches, taps)


def bend(derivatives: np.ndarray) -> np.ndarray:
    """Minus the 2 × 2 matrices of second derivatives, from `Basis.derivatives`."""
    return -derivatives[:, ((2, 1), (1, 0)), ((0, 1), (1, 2))]


def _room(allowed: np.ndarray) -> np.ndarray:
    """Each pixel's distance from one that is not allowed, less 1, in a frame of such pixels."""
    if allowed.all():
        y, x = (np.minimum(np.arange(n + 2), np.arange(n + 2)[::-1]) for n in allowed.shape)
        y, x = (np.minimum(side - 1, REACH).astype(np.int8) for side in (y, x))
        return np.minimum.outer(y, x)
    distance = ndimage.distance_transform_cdt(np.pad(allowed, 1), "chessboard")
    return np.minimum(distance - 1, REACH).astype(np.int8)


def _design(cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Taps as polynomials in the shift, (reach, derivative, power, tap), and each reach's error.

    `cut` passes through the PSF's peak, so its spectrum is the baselines' weight along that axis.
    """
    half = min(len(cut) // 2, _FREQUENCIES // 2)
    lags, frequencies = np.arange(-half, half + 1), np.linspace(0, 0.5, _FREQUENCIES)
    windowed = cut[len(cut) // 2 + lags] * np.kaiser(len(lags), 18)
    weight = np.cos(2 * np.pi * np.outer(frequencies, lags)) @ windowed
    weight = _unit_sum(np.maximum(weight - _LEAST_WEIGHT * weight.max(), 0))
    # The restoring beam reaches past the longest baseline, and must not show the stamp.
    weight += _unit_sum(np.exp(-(frequencies**2) / max(weight @ frequencies**2, 1e-8)))

    shifts = np.cos(np.pi * np.arange(2 * _DEGREE + 1) / (2 * _DEGREE)) / 2
    table, errors = np.zeros((REACH + 1, 3, _DEGREE + 1, SIDE)), np.zeros(REACH + 1)
    for reach in range(REACH + 1):
        offsets = np.arange(-reach, reach + 1)
        # Each wave is taken less 1, and the middle tap makes up the sum: the flux is then exact.
        given, wanted = (
            np.sqrt(weight)[:, None] * np.expm1(2j * np.pi * np.outer(frequencies, places))
            for places in (offsets, shifts)
        )
        given, wanted = (np.concatenate([waves.real, waves.imag]) for waves in (given, wanted))
        costs = np.diag(_COST * _OUTWARDS ** abs(offsets))
        taps = np.linalg.lstsq(
            np.vstack([given, costs]), np.pad(wanted, ((0, len(costs)), (0, 0)))
        )[0]
        errors[reach] = np.linalg.norm(given @ taps - wanted, axis=0).max()
        taps[reach] += 1 - taps.sum(axis=0)
        series = polynomial.polyfit(shifts, taps.T, _DEGREE)
        for order in range(3):
            derivative = polynomial.polyder(series, order)
            table[reach, order, : len(derivative), REACH - reach : REACH + reach + 1] = derivative
    return table, errors


def _unit_sum(values: np.ndarray) -> np.ndarray:
    return values / values.sum()


@njit(cache=True, nogil=True, fastmath=True)
def _scatter(
    middles: np.ndarray,  # (point, axis)
    reaches: np.ndarray,  # (point,)
    taps: np.ndarray,  # (point, axis, derivative, tap)
    amounts: np.ndarray,  # (point, 3)
    image: np.ndarray,  # (y, x), added to
) -> None:
    for p in range(len(reaches)):
        y, x = middles[p, 0] - REACH, middles[p, 1] - REACH
        for i in range(REACH - reaches[p], REACH + reaches[p] + 1):
            level = amounts[p, 0] * taps[p, 0, 0, i] + amounts[p, 1] * taps[p, 0, 1, i]
            slope = amounts[p, 2] * taps[p, 0, 0, i]
            for j in range(REACH - reaches[p], REACH + reaches[p] + 1):
                image[y + i, x + j] += level * taps[p, 1, 0, j] + slope * taps[p, 1, 1, j]


@njit(cache=True, nogil=True, fastmath=True)
def _gather(
    middles: np.ndarray, reaches: np.ndarray, taps: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """(point, 3, 3), from arguments as for `_scatter`."""
    found = np.zeros((len(reaches), 3, 3))
    for p in range(len(reaches)):
        y, x = middles[p, 0] - REACH, middles[p, 1] - REACH
        for i in range(REACH - reaches[p], REACH + reaches[p] + 1):
            for across in range(3):
                row = 0.0
                for j in range(REACH - reaches[p], REACH + reaches[p] + 1):
                    row += taps[p, 1, across, j] * image[y + i, x + j]
                for down in range(3 - across):
                    found[p, down, across] += taps[p, 0, down, i] * row
    return found


@njit(cache=True, nogil=True, fastmath=True)
def _gram(
    middles: np.ndarray, reaches: np.ndarray, taps: np.ndarray, kernel: np.ndarray
) -> np.ndarray:
    """(3 × point, 3 × point), from a (y, x) `kernel` and arguments as for `_scatter`."""
    count, most = len(reaches), 2 * REACH
    gram = np.zeros((3 * count, 3 * count))
    # The taps of two points, correlated, for each axis and each pair of a value and a slope.
    lags = np.zeros((2, 4, 2 * most + 1))
    for p in range(count):
        for q in range(p + 1):
            span = reaches[p] + reaches[q]
            for axis in range(2):
                for pair in range(4):
                    for lag in range(most - span, most + span + 1):
                        lags[axis, pair, lag] = 0
                    for i in range(REACH - reaches[p], REACH + reaches[p] + 1):
                        tap = taps[p, axis, pair // 2, i]
                        for j in range(REACH - reaches[q], REACH + reaches[q] + 1):
                            lags[axis, pair, most + i - j] += tap * taps[q, axis, pair % 2, j]
            y = kernel.shape[0] // 2 + middles[p, 0] - middles[q, 0]
            x = kernel.shape[1] // 2 + middles[p, 1] - middles[q, 1]
            for i in range(max(-span, -y), min(span + 1, kernel.shape[0] - y)):
                for pair in range(4):
                    row = 0.0
                    for j in range(max(-span, -x), min(span + 1, kernel.shape[1] - x)):
                        row += lags[1, pair, most + j] * kernel[y + i, x + j]
                    # A point's second image is its slope in y, and its third that in x.
                    first, second = 2 * (pair // 2), 2 * (pair % 2)
                    for a in range(first, 2 + pair // 2):
                        for b in range(second, 2 + pair % 2):
                            down = lags[0, 2 * (a % 2) + b % 2, most + i]
                            gram[3 * q + b, 3 * p + a] += down * row
    return gram
