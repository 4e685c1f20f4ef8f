"""PREFIX-outside.fits: the sources outside an image. docs/guides/outside.md describes it."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.products.fits import SYSTEMS, ImageHeader, coordinate_cards


def outside_path(prefix: str | Path) -> Path:
    return Path(f"{prefix}-outside.fits")


def write_outside(path: Path, patches: Sequence[SkyPatch]) -> None:
    """Each has two extensions: its image, and a table of its spectrum."""
    from astropy.io import fits

    hdus = [fits.PrimaryHDU()]
    for number, patch in enumerate(patches, 1):
        image = fits.ImageHDU(patch.pixels, name=f"SOURCE{number}")
        low, high = patch.frequencies[[0, -1]]
        header = ImageHeader(patch.cell, patch.centre, (low + high) / 2, high - low, stokes="")
        cards = [("BUNIT", "JY/PIXEL", ""), *coordinate_cards(patch.pixels.shape[1:], header)]
        image.header.extend(card for card in cards if card[1] is not None)
        columns = (
            fits.Column("FREQUENCY", "D", "Hz", array=patch.frequencies),
            fits.Column("FACTOR", "D", array=patch.spectra[0]),
        )
        table = fits.BinTableHDU.from_columns(columns, name=f"SPECTRUM{number}")
        edges = zip(("FREQMIN", "FREQMAX"), patch.band, strict=True)
        table.header.extend((key, edge, "[Hz]") for key, edge in edges if 0 < edge < math.inf)
        hdus += [image, table]
    fits.HDUList(hdus).writeto(path, overwrite=True)


def read_outside(path: Path, count: int) -> tuple[SkyPatch, ...]:
    """The `count` sources that a model says it has."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            with fits.open(file, memmap=False) as hdus:
                if len(hdus) != 1 + 2 * count:
                    raise ValueError(f"it does not hold the model's {count} source(s)")
                return tuple(map(_patch, hdus[1::2], hdus[2::2]))
    except (OSError, EOFError, LookupError, TypeError, ValueError, AttributeError) as error:
        files.raise_if_shortage(error, path)
        raise DataError(
            f"Cannot read {path} ({error}): give the one that was written with the model, or "
            "remove it to go without the sources outside."
        ) from error


def _patch(image: Any, table: Any) -> SkyPatch:
    header = image.header
    frames = {system: frame for frame, (system, _) in SYSTEMS.items()}
    ra, dec, cell = (math.radians(header[key]) for key in ("CRVAL1", "CRVAL2", "CDELT2"))
    return SkyPatch(
        Direction(ra, dec, frames[header["RADESYS"]]),
        cell,
        np.array(image.data, np.float32),
        np.array(table.data["FREQUENCY"], float),
        np.array([table.data["FACTOR"]], float),
        band=(float(table.header.get("FREQMIN", 0)), float(table.header.get("FREQMAX", math.inf))),
    ).checked()
