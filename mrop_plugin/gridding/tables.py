"""The tables of `SeriesGridder`: its kernel in u and v, and the coefficients of its series in w."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from mrop_plugin.gridding.vectors import LANES

#: The terms of the series that are gridded together.
GROUP = LANES // 2
#: The step of z in the series' table. Straight lines between its rows err by under 1e-6.
Z_STEP = 2e-3

# The kernels' widths in cells and their oversampling, from the quickest to the most accurate.
_KERNELS = (4, 1.25), (4, 1.5), (6, 1.25), (6, 1.5), (7, 1.6)
_KERNEL_STEPS, _FITTED_PLACES = 256, 32


@dataclass(frozen=True, eq=False)
class Kernel:
    """A gridding kernel that is `width` cells wide, for a grid with that `oversampling`."""

    width: int
    oversampling: float
    taps: np.ndarray  # (step, 8) for fractions of a cell from 0 to just over 1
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
    fractions = np.arange(_KERNEL_STEPS + 2) / _KERNEL_STEPS + width / 2 - 1
    given = np.exp(2j * np.pi * np.outer(places, np.arange(width)))
    given *= _correction(width, oversampling, places)[:, None]
    wanted = np.exp(2j * np.pi * np.outer(places, fractions))
    sides = [np.vstack([each.real, each.imag]) for each in (given, wanted)]
    fitted = np.linalg.lstsq(sides[0], sides[1])[0]
    taps = np.zeros((len(fractions), LANES), np.float32)
    taps[:, :width] = fitted.T
    error = math.sqrt(2 * np.mean(abs(given @ fitted - wanted) ** 2))
    return Kernel(width, oversampling, taps, error)


@lru_cache(maxsize=64)
def series_groups(reach: int, accuracy: float) -> list[tuple[np.ndarray, float]]:
    """Each group's part of `_series`, and how many steps from z = 0 it first matters."""
    table, groups = _series(reach), []
    for number, series in enumerate(table):
        matters = abs(series[len(series) // 2 :]).max(axis=1) > accuracy
        if matters.any():
            groups.append((series.view(np.float32), float(matters.argmax()) * bool(number)))
    return groups


@cache
def _series(reach: int) -> np.ndarray:
    """(group, step, 4) cₖ(z) for z from −`reach` to `reach`: exp(iz(x − 1)) = Σ cₖ(z)·Tₖ(x)."""
    groups = math.ceil((reach + 5 * reach ** (1 / 3) + 3) / GROUP)
    steps, count = math.ceil(reach / Z_STEP) + 1, GROUP * groups
    angles = np.pi * (np.arange(count) + 0.5) / count
    polynomials = np.cos(np.outer(angles, np.arange(count))) * (2 / count)
    polynomials[:, 0] /= 2
    table = np.exp(1j * np.outer(Z_STEP * np.arange(steps + 1), np.cos(angles) - 1)) @ polynomials
    table = np.vstack([table[:0:-1].conj(), table]).reshape(-1, groups, GROUP)
    return np.ascontiguousarray(table.swapaxes(0, 1), np.complex64)
