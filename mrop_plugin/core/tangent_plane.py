"""Images whose centre is not the phase centre of their data.

A gridder puts an image at the phase centre. For any other place, it is given the UVW on the axes
of that place, and its visibilities are then multiplied by the fringes of a source there. Both
steps are exact, however far away the image is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.core.geometry import Direction, FieldOfView, Geometry
from mrop_plugin.core.jit import njit
from mrop_plugin.core.linear import Linear
from mrop_plugin.core.units import LIGHT_SPEED


@dataclass(frozen=True, eq=False)
class TangentPlane:
    """The plane of an image, on the l, m and n axes of the data's phase centre."""

    axes: np.ndarray  # (3, 3) its own l, m and n axes, as rows
    shift: np.ndarray  # (3,) l, m and n − 1 of its middle pixel

    @classmethod
    def between(cls, phase_centre: Direction, centre: Direction) -> "TangentPlane":
        """For an image at that `centre`, with north up."""
        ours, theirs = _axes(phase_centre), _axes(centre)
        # As a difference, so that a shift of a microarcsecond keeps its precision.
        return cls(theirs @ ours.T, ours @ (theirs[2] - ours[2]))

    def moved(self, east: float, north: float) -> "TangentPlane":
        """For a part of the image, whose middle has those direction cosines.

        Its u and v take in the slope of n there. What is left of n is a `Series`'s to add.
        """
        up, (first, second, third) = math.sqrt(1 - east**2 - north**2), self.axes
        axes = np.array([first - third * east / up, second - third * north / up, third * up])
        return TangentPlane(axes, self.shift + [east, north, up - 1] @ self.axes)

    def unshifted(self) -> "TangentPlane":
        """With its axes, but at the phase centre. That is where its PSF is made."""
        return replace(self, shift=np.zeros(3))

    def turned(self, uvw: np.ndarray) -> np.ndarray:
        """(row, 3) the same baselines on its axes."""
        with np.errstate(invalid="ignore", over="ignore"):
            return uvw @ self.axes.T

    def fringes(self, uvw: np.ndarray, frequencies: np.ndarray) -> "Fringes":
        """For UVW that have not been turned."""
        with np.errstate(invalid="ignore", over="ignore"):
            return Fringes(np.nan_to_num(uvw @ self.shift, posinf=0, neginf=0), frequencies)

    def cosines(self, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """l and m about the phase centre, from those about the image's."""
        depth = np.sqrt(1 - east**2 - north**2) - 1
        vectors = self.shift + np.stack(np.broadcast_arrays(east, north, depth), -1) @ self.axes
        return vectors[..., 0], vectors[..., 1]

    def field_around(self, grid: Geometry) -> FieldOfView:
        """The narrowest about the phase centre that holds an image on that `grid`."""
        corners = np.array([[1, 1, -1, -1], [1, -1, 1, -1]]) * grid.field_of_view / 2
        return FieldOfView(2 * float(np.abs(self.cosines(*corners)).max()), grid.fov.reach)


@dataclass(frozen=True, eq=False)
class Fringes(Linear):
    """Multiplies (row, channel) visibilities by those of 1 Jy whose path differences are given."""

    metres: np.ndarray  # (row,)
    frequencies: np.ndarray  # (channel,) Hz

    def forward(self, visibilities: np.ndarray) -> np.ndarray:
        return _turn(np.ascontiguousarray(visibilities), self.metres, self._per_metre)

    def adjoint(self, visibilities: np.ndarray) -> np.ndarray:
        return _turn(np.ascontiguousarray(visibilities), self.metres, -self._per_metre)

    @property
    def _per_metre(self) -> np.ndarray:
        return np.asarray(self.frequencies, float) / LIGHT_SPEED


def _axes(centre: Direction) -> np.ndarray:
    """Rows of east, north and the direction itself, on the equator's axes."""
    sine, cosine = math.sin(centre.dec), math.cos(centre.dec)
    x, y = math.cos(centre.ra), math.sin(centre.ra)
    return np.array([[-y, x, 0], [-sine * x, -sine * y, cosine], [cosine * x, cosine * y, sine]])


@njit(cache=True, nogil=True, fastmath={"contract"})
def _turn(values: np.ndarray, metres: np.ndarray, per_metre: np.ndarray) -> np.ndarray:
    """Taylor's series for a quarter of each angle is good to 1e-11, and beats the library's."""
    out = np.empty(values.shape, values.dtype)
    for row in range(len(values)):
        for channel in range(values.shape[1]):
            turns = metres[row] * per_metre[channel]
            x = (turns - np.rint(turns)) * (np.pi / 2)
            sine = cosine = 1.0
            for n in (12, 10, 8, 6, 4, 2):
                sine = 1 - sine * (x * x) * (1 / (n * (n + 1)))
                cosine = 1 - cosine * (x * x) * (1 / (n * (n - 1)))
            half = complex(cosine, sine * x) * complex(cosine, sine * x)
            out[row, channel] = values[row, channel] * (half * half)
    return out
