"""From the image of a patch of sky to its visibilities."""

import math
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.linear import Linear
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.gridding.protocol import Gridder


@dataclass(frozen=True, eq=False)
class Degrid(Linear):
    """V = Σ I·exp(+2πi(ul + vm + w(n − 1))), from [y, x] to (row, channel), by any gridder.

    An image whose `centre` is not the phase centre lies on the `tangent_axes` there. The gridder
    gets the UVW on those axes, so the result is exact however far away the image is.
    """

    gridder: Gridder
    uvw: np.ndarray  # (row, 3) metres
    frequencies: np.ndarray  # (channel,) Hz
    usable: np.ndarray  # (row, channel)
    threads: int = 1
    centre: tuple[float, float] | None = None  # l and m

    def forward(self, image: np.ndarray) -> np.ndarray:
        visibilities = self.gridder.degrid(image, *self._arguments())
        return visibilities * self._fringes() if self.centre else visibilities

    def adjoint(self, visibilities: np.ndarray) -> np.ndarray:
        centred = visibilities * self._fringes().conj() if self.centre else visibilities
        return self.gridder.grid(centred, *self._arguments())

    def _arguments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        uvw = self.uvw @ tangent_axes(self.centre).T if self.centre else self.uvw
        return uvw, self.frequencies, self.usable, self.threads

    def _fringes(self) -> np.ndarray:
        """(row, channel) the visibilities of 1 Jy at the centre."""
        assert self.centre is not None
        metres = self.uvw @ (tangent_axes(self.centre)[2] - [0, 0, 1])
        return np.exp(2j * np.pi * np.outer(metres, self.frequencies / LIGHT_SPEED))


def tangent_axes(centre: tuple[float, float]) -> np.ndarray:
    """Rows of the l, m and n axes at `centre`: the phase centre's, turned there by the least."""
    east, north = centre
    up = math.sqrt(1 - east**2 - north**2)
    turned = np.eye(2) - np.outer(centre, centre) / (1 + up)
    return np.array([[*turned[0], -east], [*turned[1], -north], [east, north, up]])
