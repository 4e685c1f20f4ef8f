"""FITS images, written as WSClean writes them, and read as anyone does."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.core.text import ascii_only
from mrop_plugin.core.units import MS_EPOCH
from mrop_plugin.products.beam import Beam

if TYPE_CHECKING:
    from astropy.io import fits

Card = tuple[str, str | float | int | bool | None, str]

SYSTEMS = {"J2000": ("FK5", 2000.0), "ICRS": ("ICRS", None), "B1950": ("FK4", 1950.0)}
_LONGEST_STRING, _RECORD = 68, 2880


@dataclass(frozen=True)
class ImageHeader:
    """Where and when an image was taken.

    `cell` is in radians, `frequency` (the band's centre) and `bandwidth` in Hz, and `start_time`
    in a Measurement Set's seconds. `spectral_frame` is FITS's SPECSYS. `cards` are further
    (keyword, value, comment); those whose value is None or not finite are left out.
    """

    cell: float
    centre: Direction
    frequency: float
    bandwidth: float
    field: str = ""
    telescope: str = ""
    start_time: float = 0.0
    spectral_frame: str | None = None
    cards: tuple[Card, ...] = ()
    stokes: str = "I"  # empty for what is no Stokes parameter, and so gets no such axis


@dataclass(frozen=True, eq=False)
class FitsImage:
    """One plane [y, x] of a FITS file, or a whole cube, as stored, with NaN where it is blank."""

    pixels: np.ndarray
    header: "fits.Header"

    @property
    def unit(self) -> str:
        """BUNIT in capitals, or '' if there is none."""
        return str(self.header.get("BUNIT") or "").strip().upper()


def write_image(
    path: Path, image: np.ndarray, header: ImageHeader, unit: str, beam: Beam | None = None
) -> None:
    """Write `image` [y, x] in `unit` ('JY/BEAM' or 'JY/PIXEL') straight to `path`."""
    # Not until now, so that it loads while the summary picture is drawn.
    from astropy.io import fits

    hdu = fits.PrimaryHDU(np.asarray(image, np.float32)[(None,) * (1 + bool(header.stokes))])
    _describe(hdu.header, image.shape, header, unit, beam)
    hdu.writeto(path, overwrite=True)


@contextmanager
def cube_writer(
    path: Path, shape: tuple[int, int, int], header: ImageHeader, unit: str, beam: Beam | None
) -> Iterator[Callable[[np.ndarray], object]]:
    """Gives what writes the next plane of a cube of that `shape` [channel, y, x] to `path`.

    The `header` has the first plane's frequency, and the step between two for its bandwidth.
    """
    from astropy.io import fits

    cards = fits.PrimaryHDU(np.zeros((1, 1, 1, 1), np.float32)).header
    cards.update({f"NAXIS{axis}": length for axis, length in enumerate(shape[::-1], 1)})
    _describe(cards, shape[1:], header, unit, beam)
    with path.open("wb") as file:
        file.write(cards.tostring().encode("ascii"))
        yield lambda plane: file.write(np.ascontiguousarray(plane, ">f4").data)
        file.write(bytes(-file.tell() % _RECORD))


def mapped_cube(path: Path) -> np.ndarray:
    """[channel, y, x] of a file that `cube_writer` wrote. It takes no memory until it is read."""
    from astropy.io import fits

    with path.open("rb") as file:
        header = fits.Header.fromfile(file)
        shape = tuple(header[f"NAXIS{axis}"] for axis in (3, 2, 1))
        return np.memmap(file, ">f4", "r", file.tell(), shape)


def _describe(
    cards: "fits.Header", shape: tuple[int, ...], header: ImageHeader, unit: str, beam: Beam | None
) -> None:
    from astropy.io import fits

    listed = [
        ("BUNIT", unit, ""),
        ("BTYPE", "Intensity", ""),
        *_beam_cards(beam),
        *coordinate_cards(shape, header),
        *_observation_cards(header),
        *header.cards,
    ]
    with warnings.catch_warnings():
        # astropy warns when it shortens a comment, or makes a long keyword a HIERARCH card.
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        for keyword, value, comment in listed:
            if keyword in ("HISTORY", "COMMENT"):
                cards[keyword] = ascii_only(str(value))
            elif (storable := _storable(value)) is not None:
                cards[keyword] = storable, ascii_only(comment)
        cards.tostring()  # which is when it does so


def read_image(path: Path, cube: bool = False) -> FitsImage:
    """The first image in a FITS file. Unless it may be a `cube`, it must have only one plane."""
    from astropy.io import fits

    path = Path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise DataError(f"{path} {problem}: give a FITS file (CASA's exportfits makes one).")
    try:
        with warnings.catch_warnings():
            # Old files break the standard in harmless ways.
            warnings.simplefilter("ignore")
            with path.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
                hdu = next((h for h in hdus if h.is_image and len(h.shape) >= 2 and h.size), None)
                if hdu is None:
                    raise DataError(f"{path} holds no image: give a FITS file that has one.")
                if math.prod(hdu.shape[:-2]) != 1 and not cube:
                    shape = " × ".join(map(str, hdu.shape[::-1]))
                    raise DataError(
                        f"{path} is a cube of {shape}: save each plane to a file of its own."
                    )
                hdu.verify("silentfix+ignore")
                pixels = hdu.data if cube else np.array(hdu.data, float).reshape(hdu.shape[-2:])
                return FitsImage(pixels, hdu.header)
    except (OSError, EOFError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        files.raise_if_shortage(error, path)
        cause = getattr(error, "strerror", None) or "it is not FITS, or is cut short"
        raise DataError(f"Cannot read {path} ({cause}): give a whole FITS image.") from error


def _beam_cards(beam: Beam | None) -> list[Card]:
    if beam is None:
        return []
    return [
        ("BMAJ", math.degrees(beam.major), "[deg]"),
        ("BMIN", math.degrees(beam.minor), "[deg]"),
        ("BPA", math.degrees(beam.angle), "[deg] north through east"),
    ]


def coordinate_cards(shape: tuple[int, ...], header: ImageHeader) -> list[Card]:
    ny, nx = shape
    cell = math.degrees(header.cell)
    axes = [
        ("RA---SIN", nx // 2 + 1, math.degrees(header.centre.ra) % 360, -cell, "deg"),
        ("DEC--SIN", ny // 2 + 1, math.degrees(header.centre.dec), cell, "deg"),
        # A step of zero would make the whole coordinate system singular.
        ("FREQ", 1, header.frequency, header.bandwidth or 1.0, "Hz"),
    ]
    axes += [("STOKES", 1, 1 + PLANES.index(header.stokes), 1, "")] * bool(header.stokes)
    system, equinox = SYSTEMS[header.centre.frame]
    cards: list[Card] = [("RADESYS", system, ""), ("EQUINOX", equinox, ""), ("LONPOLE", 180.0, "")]
    for axis, (kind, pixel, value, step, unit) in enumerate(axes, 1):
        cards += [
            (f"CTYPE{axis}", kind, ""),
            (f"CRPIX{axis}", float(pixel), ""),
            (f"CRVAL{axis}", float(value), ""),
            (f"CDELT{axis}", float(step), ""),
            (f"CUNIT{axis}", unit, ""),
        ]
    return [*cards, ("SPECSYS", header.spectral_frame, "")]


def _observation_cards(header: ImageHeader) -> list[Card]:
    cards: list[Card] = [
        ("OBJECT", header.field, ""),
        ("TELESCOP", header.telescope, ""),
        ("ORIGIN", "mrop-plugin", ""),
    ]
    if 0 < header.start_time < (datetime(9999, 1, 1) - MS_EPOCH).total_seconds():
        start = MS_EPOCH + timedelta(seconds=float(header.start_time))
        cards += [
            ("DATE-OBS", start.isoformat(timespec="milliseconds"), ""),
            ("MJD-OBS", header.start_time / 86400, ""),
            ("TIMESYS", "UTC", ""),
        ]
    return cards


def _storable(value: Any) -> Any:
    if isinstance(value, str):
        # One card, since not every reader follows CONTINUE. A quote is stored as two.
        text = ascii_only(value)[:_LONGEST_STRING]
        while len(text) + text.count("'") > _LONGEST_STRING:
            text = text[:-1]
        return text
    return value if value is not None and math.isfinite(value) else None
