"""The fitted points, as a source list in WSClean's format and as a table for astropy."""

import math
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from mrop_plugin.core.geometry import ASTROPY_FRAMES, Direction
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.products.beam import Beam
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
    points, places = _placed(points, shape, header)
    for number, (place, (flux, *terms)) in enumerate(zip(places, points[:, 2:], strict=True)):
        hours = _sexagesimal(math.degrees(place.ra) / 15 % 24, ":")
        degrees = "-" * (place.dec < 0) + _sexagesimal(abs(math.degrees(place.dec)), ".")
        spectrum = f"{flux:.9g},[{','.join(f'{term:.9g}' for term in terms)}],false,{frequency}"
        lines.append(f"s0c{number},POINT,{hours},{degrees},{spectrum},,,")
    path.write_text("\n".join(lines) + "\n")


def write_catalogue(
    path: Path,
    points: np.ndarray,
    noise: np.ndarray,
    primary: np.ndarray | None,
    beam: Beam,
    header: ImageHeader,
) -> None:
    """The rows of `write_sources` as ECSV, with the errors that the local `noise` image gives.

    Fluxes are divided by the image of the `primary` beam's power, where there is one.
    """
    from astropy.table import Table

    points, places = _placed(points, noise.shape, header)

    def at_points(image: np.ndarray) -> np.ndarray:
        return map_coordinates(image, points[:, :2].T, float, order=1, mode="nearest")

    flux, error = points[:, 2], at_points(noise)
    power = np.ones(len(points)) if primary is None else at_points(primary)
    # A fitted position errs by the beam's standard deviation over the signal-to-noise ratio.
    blur = error / abs(flux) / math.sqrt(8 * math.log(2)) / ARCSEC
    sine, cosine = math.sin(beam.angle), math.cos(beam.angle)
    east = blur * math.hypot(beam.major * sine, beam.minor * cosine)
    north = blur * math.hypot(beam.major * cosine, beam.minor * sine)
    corrected = "not corrected for" if primary is None else "divided by"
    columns = (
        (
            "name",
            np.array([f"s0c{n}" for n in range(len(flux))], str),
            None,
            "As in the source list",
        ),
        ("ra", np.degrees([place.ra for place in places]) % 360, "deg", "J2000"),
        ("dec", np.degrees([place.dec for place in places]), "deg", "J2000"),
        ("ra_error", east, "arcsec", "1 sigma, as an angle on the sky"),
        ("dec_error", north, "arcsec", "1 sigma"),
        ("flux", flux / power, "Jy", f"Stokes I, {corrected} the primary beam"),
        ("flux_error", error / power, "Jy", "1 sigma, from the local noise alone"),
        ("apparent_flux", flux, "Jy", "As the model has it"),
    )
    names, values, units, descriptions = zip(*columns, strict=True)
    meta = {"frequency_hz": float(header.frequency), "primary_beam_corrected": primary is not None}
    table = Table(values, names=names, units=units, descriptions=descriptions, meta=meta)
    table.write(path, format="ascii.ecsv", overwrite=True)


def _placed(
    points: np.ndarray, shape: tuple[int, ...], header: ImageHeader
) -> tuple[np.ndarray, list[Direction]]:
    """The `points` from the brightest down, and their directions in J2000."""
    points = points[np.argsort(-abs(points[:, 2]))]
    offsets = (points[:, :2] - np.array(shape) // 2) * header.cell
    return points, _in_j2000([header.centre.offset(-west, north) for north, west in offsets])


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
