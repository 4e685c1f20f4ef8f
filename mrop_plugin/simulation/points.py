"""Point sources between the pixels: a field of them, and their exact visibilities."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.simulation.skies import uniform

# The number of sources above a flux goes as flux to minus this power, as in deep radio surveys.
_COUNTS_SLOPE = 0.9
# The brightest has the rank 1 in those counts, and the others 5, 9, 13 and so on. So it stands
# out, as one source does in most fields, and a thousand of them span a factor of 10,000.
_RANK_STEP = 4
# The share of the image's width, on each side, that holds no point.
_MARGIN = 0.04
# With this one the brightest has an ordinary spectrum, and lies away from the centre and the edges.
_STREAM = 15


@dataclass(frozen=True, eq=False)
class Points:
    """The point sources of a simulated sky.

    Direction cosines l and m, fluxes in Jy and spectral indices, each (point,).
    """

    east: np.ndarray
    north: np.ndarray
    fluxes: np.ndarray
    indices: np.ndarray

    def __len__(self) -> int:
        return len(self.fluxes)


NO_POINTS = Points(*np.zeros((4, 0)))


def scatter(count: int, width: float, brightest: float, index: float, spread: float) -> Points:
    """Points over a square `width` radians wide, brightest first. More only adds fainter ones.

    Their spectral indices are normal, with the mean `index` and the standard deviation `spread`.
    """
    from scipy.special import ndtri

    across, up, quantile = uniform(_STREAM, (count, 3)).T
    side = width * (1 - 2 * _MARGIN)
    fluxes = brightest * (1 + _RANK_STEP * np.arange(count)) ** (-1 / _COUNTS_SLOPE)
    return Points(
        side * (across - 0.5), side * (up - 0.5), fluxes, index + spread * ndtri(quantile)
    )


def point_visibilities(
    points: Points,
    fluxes: np.ndarray,
    stations: np.ndarray,
    antenna1: np.ndarray,
    antenna2: np.ndarray,
    frequencies: np.ndarray,
) -> np.ndarray:
    """The Fourier sum for rows of one integration: (row, channel).

    `fluxes` is (channel, point), `stations` is each antenna's UVW in metres, and `frequencies`
    are evenly spaced. A baseline's fringe is one antenna's times the conjugate of the other's,
    so the sum over the points is a product of two (antenna, point) matrices.
    """
    radius_squared = points.east**2 + points.north**2
    # n − 1, in a form that keeps its digits near the centre.
    depth = -radius_squared / (1 + np.sqrt(1 - radius_squared))
    delays = stations @ np.array([points.east, points.north, depth]) / LIGHT_SPEED
    spacing = np.ptp(frequencies) / max(len(frequencies) - 1, 1)
    # Turning the fringes from channel to channel is far cheaper than an exponential for each.
    fringes, turn = (np.exp(2j * np.pi * hertz * delays) for hertz in (frequencies[0], spacing))
    visibilities = np.empty((len(antenna1), len(frequencies)), complex)
    for channel, flux in enumerate(fluxes):
        visibilities[:, channel] = ((fringes * flux) @ fringes.conj().T)[antenna1, antenna2]
        fringes *= turn
    return visibilities
