"""A primary beam from a FITS image or cube.

It is never stretched to a frequency that it lacks: that needs the pointing and the whole main
lobe, and a file made for one image seldom holds both.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.files import raise_if_shortage
from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction, Geometry
from mrop_plugin.core.text import ascii_only
from mrop_plugin.core.units import FREQUENCY_UNITS

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from astropy.wcs import WCS

#: From direction cosines l and m to the file's pixels x and y.
Locator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A plane serves within this fraction of its frequency, which is 3% in flux at half power.
_NEAR = 0.02

_ANY_GRID = Geometry(2, 1e-6)


@dataclass(frozen=True, eq=False)
class FileBeam:
    """A primary beam that is read from a FITS image or cube."""

    name: str
    warnings: tuple[str, ...]
    planes: list[np.ndarray]  # [y, x], mapped from the disk
    frequencies: np.ndarray  # Hz, rising; 0 for a lone plane that has none
    locate: Locator

    @classmethod
    def read(
        cls, path: Path, centre: Direction, grid: Geometry, low: float, high: float
    ) -> "FileBeam":
        with warnings.catch_warnings():
            # Old files break the standard in harmless ways.
            warnings.simplefilter("ignore")
            pixels, header = _open(path)
            cube, frequencies = _stokes_i(path, pixels, header)
            locate = _locator(path, header, cube.shape[1:], centre, grid)
        middle = locate(np.zeros(1), np.zeros(1))
        central = np.array([_sample(plane, *middle)[0] for plane in cube])
        # Imagers leave the planes of flagged channels blank.
        kept = [i for i in np.argsort(frequencies) if central[i] > 0]
        if not kept:
            raise DataError(
                f"The beam {path} is blank at the phase centre, {centre}, or lies elsewhere on "
                "the sky: give one that was made for this field."
            )
        planes, frequencies = [cube[i] for i in kept], frequencies[kept]
        notes = _check_power(path, planes, central[kept])
        notes += _frequency_warnings(path, frequencies, low, high)
        return cls(ascii_only(path.name), tuple(notes), planes, frequencies, locate)

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        x, y = self.locate(*np.broadcast_arrays(east, north))
        place = float(np.interp(frequency, self.frequencies, np.arange(len(self.planes))))
        power = _sample(self.planes[int(place)], x, y)
        if part := place % 1:
            power += part * (_sample(self.planes[int(place) + 1], x, y) - power)
        return np.nan_to_num(power)


@lru_cache(maxsize=4)
def _own_beam(path: Path, changed: int, low: float, high: float) -> FileBeam:
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pixels, header = _open(path)
        plane = np.nan_to_num(_stokes_i(path, pixels, header)[0]).max(axis=0)
        y, x = np.array(np.nonzero(plane >= plane.max() * (1 - 1e-6))).mean(axis=1)
        try:
            peak = WCS(header, naxis=2).pixel_to_world(x, y).fk5
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DataError(
                f"The beam {path} has no sky coordinates, and a mosaic needs its scale: give it RA "
                "and Dec axes."
            ) from error
    return FileBeam.read(path, Direction(peak.ra.rad, peak.dec.rad), _ANY_GRID, low, high)


def read_own_beam(path: Path, low: float, high: float) -> FileBeam:
    """About its own peak, wherever on the sky that lies, so that it serves for any pointing."""
    changed = path.stat().st_mtime_ns if path.exists() else 0
    return _own_beam(path.absolute(), changed, low, high)


def _sample(plane: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear interpolation. It is NaN off the plane, and next to a blank or a zero."""
    ny, nx = plane.shape
    inside = (x >= -0.5) & (x <= nx - 0.5) & (y >= -0.5) & (y <= ny - 0.5)
    total = np.zeros(np.count_nonzero(inside))
    across = _neighbours(x[inside], nx)
    for rows, row_share in _neighbours(y[inside], ny):
        for columns, column_share in across:
            values = plane[rows, columns]
            total += row_share * column_share * np.where(values > 0, values, np.nan)
    power = np.full(np.shape(inside), np.nan)
    power[inside] = total
    return power


def _neighbours(place: np.ndarray, length: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pixels on either side along one axis, and their shares."""
    # Rounded, so that a place on a pixel owes nothing to a blank beside it.
    place = np.clip(place, 0, length - 1).round(3)
    below = np.floor(place)
    part = place - below
    return [(below.astype(int), 1 - part), (np.ceil(place).astype(int), part)]


def _open(path: Path) -> tuple[np.ndarray, "Header"]:
    from astropy.io import fits

    try:
        with fits.open(path) as hdus:
            for hdu in hdus:
                if hdu.is_image and len(hdu.shape) >= 2 and hdu.size:
                    hdu.verify("silentfix+ignore")
                    return hdu.data, hdu.header
    except (OSError, EOFError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        raise_if_shortage(error, path)
        cause = getattr(error, "strerror", None) or "it is not FITS, or is cut short"
        raise DataError(
            f"Cannot read the beam {path} ({cause}): give a FITS image (CASA's exportfits makes "
            "one), or --primary-beam auto."
        ) from error
    raise DataError(f"The beam {path} holds no image: give a FITS file that has one.")


def _stokes_i(path: Path, pixels: np.ndarray, header: "Header") -> tuple[np.ndarray, np.ndarray]:
    """The Stokes I cube [frequency, y, x], and its frequencies."""
    frequencies, chosen = np.zeros(1), []
    for axis, length in zip(range(pixels.ndim, 2, -1), pixels.shape, strict=False):
        kind, index = str(header.get(f"CTYPE{axis}") or "").strip().upper(), slice(None)
        if kind.startswith("FREQ"):
            frequencies = _axis_values(path, header, axis)
        elif length > 1 and kind == "STOKES" and 1 in (codes := _axis_values(path, header, axis)):
            first = list(codes).index(1)
            index = slice(first, first + 1)
        elif length > 1:
            raise DataError(
                f"Axis {axis} of the beam {path} ({kind or 'unnamed'}) has {length} planes, and "
                "is neither FREQ nor a STOKES that holds I: give Stokes I power by frequency."
            )
        chosen.append(index)
    cube = pixels[tuple(chosen)].reshape(-1, *pixels.shape[-2:])
    if len(cube) > 1 and len(set(frequencies[frequencies > 0])) != len(cube):
        raise DataError(f"The frequencies of the beam {path} are not valid: mend its FREQ axis.")
    return cube, frequencies


def _axis_values(path: Path, header: "Header", axis: int) -> np.ndarray:
    """Frequencies come in Hz."""
    units = {name.upper(): scale for name, scale in FREQUENCY_UNITS.items()}
    scale = units.get(str(header.get(f"CUNIT{axis}")).strip().upper(), 1.0)
    try:
        step = header.get(f"CDELT{axis}", 1) * header.get(f"PC{axis}_{axis}", 1)
        places = np.arange(header[f"NAXIS{axis}"]) + 1 - header.get(f"CRPIX{axis}", 0)
        steps = places * header.get(f"CD{axis}_{axis}", step)
        return scale * (header.get(f"CRVAL{axis}", 0) + steps)
    except TypeError as error:
        raise DataError(f"Axis {axis} of the beam {path} is not valid: mend its header.") from error


def _locator(
    path: Path, header: "Header", shape: tuple[int, ...], centre: Direction, grid: Geometry
) -> Locator:
    from astropy.coordinates import SkyCoord
    from astropy.wcs import WCS
    from astropy.wcs.utils import wcs_to_celestial_frame

    # Three directions fix the rotation from l, m and n to the file's frame.
    cosines = np.array([(0, 0, 1), (0.6, 0, 0.8), (0, 0.6, 0.8)])
    places = [centre.offset(east, north) for east, north, _ in cosines]
    sky = SkyCoord(
        [(place.ra, place.dec) for place in places], unit="rad", frame=ASTROPY_FRAMES[centre.frame]
    )
    try:
        coordinates = WCS(header, naxis=2)
        if coordinates.has_celestial:
            vectors = sky.transform_to(wcs_to_celestial_frame(coordinates)).cartesian.xyz.value
            return partial(_through_sky, coordinates, vectors @ np.linalg.inv(cosines.T))
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"The coordinates of the beam {path} are not valid: give it RA and Dec axes."
        ) from error
    # A scale without sky coordinates marks a beam in the dish's own frame.
    if shape != grid.shape or header.get("CDELT1", 1) != 1:
        raise DataError(
            f"The beam {path} has no sky coordinates: give it RA and Dec axes, or else the "
            f"image's {grid.size} × {grid.size} pixels and no axes at all."
        )
    return partial(_pixel_for_pixel, grid)


def _pixel_for_pixel(
    grid: Geometry, east: np.ndarray, north: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return grid.size // 2 - east / grid.cell, grid.size // 2 + north / grid.cell


def _through_sky(
    coordinates: "WCS", rotation: np.ndarray, east: np.ndarray, north: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    along = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    x, y, z = (a * east + b * north + c * along for a, b, c in rotation)
    angles = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return coordinates.wcs_world2pix(angles[coordinates.wcs.lng], angles[coordinates.wcs.lat], 0)


def _check_power(path: Path, planes: list[np.ndarray], central: np.ndarray) -> list[str]:
    """Refuse what is not a beam of this field, and warn of one that points a little aside."""
    for plane, power in zip(planes, central, strict=True):
        # A beam is smooth, so a few of its pixels show its peak.
        step = math.ceil(min(plane.shape) / 128)
        peak = np.fmax.reduce(plane[::step, ::step], axis=None, initial=0)
        if not 0.9 <= (peak := max(float(peak), power)) <= 1.1:
            raise DataError(
                f"The beam {path} peaks at {peak:.3g}: give the Stokes I power, scaled to 1 at "
                "the pointing, in an image that holds the pointing."
            )
    if central.max() < 0.1:
        raise DataError(
            f"The beam {path} is only {central.max():.2g} at the phase centre, so it points "
            "elsewhere on the sky: give one that was made for this field."
        )
    if central.min() < 0.9:
        return [
            f"The beam {path} is {central.min():.2f} at the phase centre: that is right only if "
            "the dishes pointed elsewhere."
        ]
    return []


def _frequency_warnings(path: Path, frequencies: np.ndarray, low: float, high: float) -> list[str]:
    first, last = frequencies[0], frequencies[-1]
    narrow = not first and high <= low * (1 + 2 * _NEAR)
    if narrow or (first * (1 - _NEAR) <= low and high <= last * (1 + _NEAR)):
        return []
    if len(frequencies) > 1:
        return [
            f"The beam {path} runs from {first / 1e6:g} to {last / 1e6:g} MHz. Beyond that its "
            "nearest plane is used as it is, though a beam narrows as frequency rises."
        ]
    where = f", at {first / 1e6:g} MHz" if first else ""
    return [
        f"The beam {path} has one plane{where}. It is used as it is at every frequency, though a "
        "beam narrows as frequency rises: give a cube with a FREQ axis to follow that."
    ]
