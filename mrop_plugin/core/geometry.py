"""Where an image lies on the sky.

Images are arrays in FITS order, [y, x]. The phase centre is pixel [ny // 2, nx // 2]; x grows to
the west, so that l = -(x - nx // 2) * cell, and y to the north, so that m = (y - ny // 2) * cell.
"""

import math
from dataclasses import dataclass

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.units import format_angle

#: Unless told, a cell is this many times finer than the one that just holds the longest baseline.
SUPER_RESOLUTION = 1.5
#: Headers round their coordinates. This much, in pixels, turns no phase by more than 0.2 degrees.
SAME_PIXEL = 1e-3
#: astropy's name for each frame that a `Direction` may have.
ASTROPY_FRAMES = {"J2000": "fk5", "ICRS": "icrs", "B1950": "fk4"}


@dataclass(frozen=True)
class FieldOfView:
    """A square of sky, and the finest detail in it, whatever the pixels of its image.

    An archive's field decides its bins, its weights and the rounding of its UVW.
    """

    width: float  # radians. Its inverse, in wavelengths, is one uv cell.
    reach: float  # wavelengths: the largest |u| or |v|

    @property
    def cells(self) -> int:
        """The uv cells from -`reach` to `reach`."""
        return round(2 * self.reach * self.width)

    @property
    def depth(self) -> float:
        """Twice 1 - n at the corner: to w what the width is to u and v."""
        corner = self.width * self.width / 2
        return 2 * corner / (1 + math.sqrt(1 - corner))

    @property
    def extents(self) -> tuple[float, float, float]:
        """What turns u, v and w, in wavelengths, into cells."""
        return self.width, self.width, self.depth


@dataclass(frozen=True)
class Geometry:
    """The grid of a square image: `size` pixels a side, each `cell` radians wide."""

    size: int
    cell: float

    def __post_init__(self) -> None:
        if self.size % 2:
            raise OptionError(f"--size must be even: use {self.size + 1}, not {self.size}.")
        if not self.cell > 0:
            raise OptionError("--cell must be greater than zero.")
        if self.field_of_view >= math.sqrt(2):
            raise OptionError(
                f"{self.size} pixels of {format_angle(self.cell)} reach past the horizon: "
                f"keep --size times --cell under {format_angle(math.sqrt(2))}."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def pixels(self) -> int:
        """The paper's N."""
        return self.size**2

    @property
    def field_of_view(self) -> float:
        """The width in radians."""
        return self.size * self.cell

    @property
    def depth(self) -> float:
        return self.fov.depth

    @property
    def fov(self) -> FieldOfView:
        """The field that this grid spans and resolves."""
        return FieldOfView(self.field_of_view, 0.5 / self.cell)


@dataclass(frozen=True)
class Direction:
    """A phase centre in radians. `frame` is 'J2000', 'ICRS' or 'B1950'."""

    ra: float
    dec: float
    frame: str = "J2000"

    def separation(self, other: "Direction") -> float:
        """The angle to `other` in radians, taking the two frames as one."""
        across = math.cos(self.dec) * math.cos(other.dec) * math.sin((self.ra - other.ra) / 2) ** 2
        return 2 * math.asin(min(1, math.sqrt(math.sin((self.dec - other.dec) / 2) ** 2 + across)))

    def offset(self, east: float, north: float) -> "Direction":
        """The direction whose cosines about this one are l = `east` and m = `north`."""
        along = math.sqrt(1 - east**2 - north**2)
        sine, cosine = math.sin(self.dec), math.cos(self.dec)
        outward, upward = along * cosine - north * sine, along * sine + north * cosine
        ra = self.ra + math.atan2(east, outward)
        return Direction(ra, math.atan2(upward, math.hypot(east, outward)), self.frame)

    def cosines(self, other: "Direction") -> tuple[float, float, float]:
        """l, m and n of `other` about this one: the inverse of `offset`."""
        apart, sine, cosine = other.ra - self.ra, math.sin(self.dec), math.cos(self.dec)
        outward, upward = math.cos(other.dec) * math.cos(apart), math.sin(other.dec)
        east = math.cos(other.dec) * math.sin(apart)
        return east, upward * cosine - outward * sine, upward * sine + outward * cosine

    def __str__(self) -> str:
        return f"{math.degrees(self.ra) % 360:.6f} {math.degrees(self.dec):+.6f} deg {self.frame}"
