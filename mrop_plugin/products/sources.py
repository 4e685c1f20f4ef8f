"""The fitted points, as a table in the format of WSClean's source lists."""

import math
from pathlib import Path

import numpy as np

from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction
from mrop_plugin.products.fits import ImageHeader

# Positions are given to this many decimals of a second, which VLBI's pixels need.
_DECIMALS = 8


def write_sources(
    path: Path, points: np.ndarray, shape: tuple[int, ...], header: ImageHeader
) -> None:
    """`points` are rows of y and x in the pixels of an image of `shape`, and flux in Jy.

    Further columns are the coefficients of (ν / ν₀ − 1)ⁿ in Jy, from n = 1, for the header's ν₀.
    They are listed brightest first, in J2000: the format has no frame, and its readers take that.
    """
    frequency = f"{header.frequency:.3f}"
    lines = [
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, "
        f"ReferenceFrequency='{frequency}', MajorAxis, MinorAxis, Orientation"
    ]
    points = points[np.argsort(-abs(points[:, 2]))]
    offsets = (points[:, :2] - np.array(shape) // 2) * header.cell
    places = _in_j2000([header.centre.offset(-west, north) for north, west in offsets])
    for number, (place, (flux, *terms)) in enumerate(zip(places, points[:, 2:], strict=True)):
        hours = _sexagesimal(math.degrees(place.ra) / 15 % 24, ":")
        degrees = "-" * (place.dec < 0) + _sexagesimal(abs(math.degrees(place.dec)), ".")
        spectrum = f"{flux:.9g},[{','.join(f'{term:.9g}' for term in terms)}],false,{frequency}"
        lines.append(f"s0c{number},POINT,{hours},{degrees},{spectrum},,,")
    path.write_text("\n".join(lines) + "\n")


def _in_j2000(places: list[Direction]) -> list[Direction]:
    """ICRS is taken for J2000, as CASA and WSClean take it."""
    if not places or places[0].frame != "B1950":
        return places
    from astropy.coordinates import SkyCoord

    old = SkyCoord(
        [(place.ra, place.dec) for place in places], unit="rad", frame=ASTROPY_FRAMES["B1950"]
    )
    return list(map(Direction, old.fk5.ra.rad.tolist(), old.fk5.dec.rad.tolist()))


def _sexagesimal(value: float, separator: str) -> str:
    # Rounded before it is split, so that no field reads 60.
    seconds, fraction = divmod(round(value * 3600 * 10**_DECIMALS), 10**_DECIMALS)
    fields = seconds // 3600, seconds // 60 % 60, seconds % 60
    return separator.join(f"{field:02d}" for field in fields) + f".{fraction:0{_DECIMALS}d}"
