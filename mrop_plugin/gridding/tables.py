"""The tables of `Series`: its kernel in u and v, and the coefficients of its series in w."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from mrop_plugin.gridding.vectors import LANES

#: The components that are gridded together.
GROUP = LANES // 2
#: The step of z in the series' table. Straight lines between its rows err by under 1e-6.
Z_STEP = 2e-3
#: The steps of the kernel's table in one cell.
KERNEL_STEPS = 256

# The kernels' widths in cells and their oversampling, from the quickest to the most accurate.
_KERNELS = (4, 1.25), (4, 1.5), (6, 1.25), (6, 1.5), (7, 1.6)
_FITTED_PLACES = 32


@dataclass(frozen=True, eq=False)
class Kernel:
    """A gridding kernel that is `width` cells wide, for a grid with that `oversampling`."""

    width: int
    oversampling: float
    taps: np.ndarray  # (step, 8) for fractions of a cell from 0 to 1
    error: float  # rms, relative, in two dimensions

    def correction(self, places: np.ndarray) -> np.ndarray:
        """What the image is multiplied by, at `places` that are parts of the grid's period."""
        return _correction(self.width, self.oversampling, places)


def kernel_for(accuracy: float) -> Kernel:
    """The quickest kernel that errs by half of `accuracy`, or else the best."""
    for width, oversampling in _KERNELS:
        if (kernel := _kernel(width, oversampling)).error <= accuracy / 2:
            break
    return kernel


def _correction(width: int, oversampling: float, places: np.ndarray) -> np.ndarray:
    """One over the transform of a Kaiser-Bessel window (Beatty, Nishimura and Pauly, 2005)."""
    shape = math.pi * math.sqrt((width * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    root = np.sqrt(shape**2 - (math.pi * width * places) ** 2)
    return math.sinh(shape) / shape * root / np.sinh(root)


@cache
def _kernel(width: int, oversampling: float) -> Kernel:
    """The taps that suit `_correction` best, by least squares over the image."""
    places = (np.arange(_FITTED_PLACES) + 0.5) / _FITTED_PLACES / (2 * oversampling)
    fractions = np.arange(KERNEL_STEPS + 1) / KERNEL_STEPS + width / 2 - 1
    given = np.exp(2j * np.pi * np.outer(places, np.arange(width)))
    given *= _correction(width, oversampling, places)[:, None]
    wanted = np.exp(2j * np.pi * np.outer(places, fractions))
    sides = [np.vstack([each.real, each.imag]) for each in (given, wanted)]
    fitted = np.linalg.lstsq(sides[0], sides[1])[0]
    taps = np.zeros((len(fractions), LANES), np.float32)
    taps[:, :width] = fitted.T
    error = math.sqrt(2 * np.mean(abs(given @ fitted - wanted) ** 2))
    return Kernel(width, oversampling, taps, error)


@lru_cache(maxsize=256)
def first_needed(reach: int, accuracy: float) -> list[float]:
    """For each order, the z up to `reach` from which it matters at that `accuracy`."""
    matters = abs(_series(reach)) > accuracy
    before = (matters.argmax(axis=0) - 1).clip(0)
    return np.where(matters.any(axis=0), Z_STEP * before, np.inf).tolist()


@lru_cache(maxsize=32)
def coefficients(reach: int, orders: tuple[int, ...]) -> np.ndarray:
    """(step, 8): cₖ(z) of up to four `orders`, for z from −`reach` to `reach`."""
    half = np.pad(_series(reach)[:, orders], ((0, 0), (0, GROUP - len(orders))))
    return np.ascontiguousarray(np.vstack([half[:0:-1].conj(), half])).view(np.float32)


@cache
def _series(reach: int) -> np.ndarray:
    """(step, order) cₖ(z) for z from 0 to just over `reach`: exp(iz(x − 1)) = Σ cₖ(z)·Tₖ(x)."""
    count = math.ceil(reach + 6 * reach ** (1 / 3) + 3)
    angles = np.pi * (np.arange(count) + 0.5) / count
    polynomials = np.cos(np.outer(angles, np.arange(count))) * (2 / count)
    polynomials[:, 0] /= 2
    z = Z_STEP * np.arange(math.ceil(reach / Z_STEP) + 2)
    return (np.exp(1j * np.outer(z, np.cos(angles) - 1)) @ polynomials).astype(np.complex64)
