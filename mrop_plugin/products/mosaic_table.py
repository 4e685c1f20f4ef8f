"""The table of pointings in a mosaic's model, without which no data could be predicted from it."""

import math
import os
import warnings
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

import numpy as np

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.text import ascii_only
from mrop_plugin.products.mosaic import Mosaic, Pointing

_NAME = "POINTINGS"


def append_pointings(path: Path, mosaic: Mosaic) -> None:
    """As an extension of the FITS file at `path`."""
    from astropy.io import fits

    each = mosaic.pointings
    columns = (
        ("RA", "D", "deg", [math.degrees(p.aim.ra) % 360 for p in each]),
        ("DEC", "D", "deg", [math.degrees(p.aim.dec) for p in each]),
        ("WEIGHT", "D", "", mosaic.weights),
        ("TELESCOPE", "68A", "", [ascii_only(p.telescope)[:68] for p in each]),
        ("DIAMETERS", "2D", "m", [p.diameters for p in each]),
        ("BAND", "2D", "Hz", [p.band for p in each]),
        ("WINDOW", "2D", "Hz", [p.window for p in each]),
        ("START", "D", "s", [p.start_time for p in each]),
    )
    table = fits.BinTableHDU.from_columns(
        [fits.Column(*described, array=np.array(values)) for *described, values in columns],
        name=_NAME,
    )
    table.header["REFFREQ"] = mosaic.frequency, "[Hz] at which the sensitivity peaks at 1"
    if mosaic.beam_file:
        table.header["BEAMFILE"] = quote(os.fsencode(mosaic.beam_file.absolute()))
    with fits.open(path, mode="append") as hdus:
        hdus.append(table)


def read_pointings(path: Path, centre: Direction, shape: tuple[int, ...], cell: float) -> Mosaic:
    """From a model whose image has that `centre`, `shape` and `cell`."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows, header = fits.getdata(path, _NAME, header=True, memmap=False)
        pointings = [
            Pointing(
                Direction(math.radians(row["RA"]), math.radians(row["DEC"]), centre.frame),
                str(row["TELESCOPE"]),
                tuple(row["DIAMETERS"].tolist()),
                tuple(row["BAND"].tolist()),
                tuple(row["WINDOW"].tolist()),
                float(row["START"]),
            )
            for row in rows
        ]
        weights, frequency = rows["WEIGHT"].astype(float), float(header["REFFREQ"])
        numbers = [rows[name] for name in rows.names if name != "TELESCOPE"]
        if (
            shape[0] != shape[1]
            or not all(np.isfinite(n).all() for n in numbers)
            or weights.min() < 0
        ):
            raise ValueError("it has been changed")
        file = (
            Path(os.fsdecode(unquote_to_bytes(header["BEAMFILE"])))
            if "BEAMFILE" in header
            else None
        )
        return Mosaic(
            centre, Geometry(shape[0], cell), frequency, pointings, weights.tolist(), file
        )
    except (OSError, EOFError, LookupError, TypeError, ValueError, OptionError) as error:
        files.raise_if_shortage(error, path)
        raise DataError(
            f"{path} is a mosaic's model, but its table of pointings cannot be read ({error}): "
            "give the file as `image` wrote it."
        ) from error
