"""Regions of the sky from a DS9 file, as CARTA and DS9 write it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.text import ascii_only
from mrop_plugin.products.fits import ImageHeader, coordinate_cards

_REMEDY = (
    "give --directions a number, or a DS9 file of circles, ellipses, boxes, polygons or points"
)
# A point stands for a circle of so many pixels.
_POINT_RADIUS = 12


@dataclass(frozen=True, eq=False)
class Shape:
    """One region, in the pixels of an image."""

    name: str
    region: Any

    def holds(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        from regions import PixCoord

        return np.asarray(self.region.contains(PixCoord(x, y)))

    def box(self, size: int) -> tuple[slice, slice]:
        """The rows and columns that it may cover, in an image of that `size`."""
        box = self.region.bounding_box
        y, x = np.clip([[box.iymin, box.iymax], [box.ixmin, box.ixmax]], 0, size).tolist()
        return slice(*y), slice(*x)


@dataclass(frozen=True, eq=False)
class RegionFile:
    """The regions of sky in a DS9 file."""

    path: Path
    regions: list[Any]

    def __str__(self) -> str:
        return str(self.path)

    @classmethod
    def read(cls, path: Path) -> "RegionFile":
        from regions import Regions

        try:
            with warnings.catch_warnings():
                # The parser skips what it does not understand, with only a warning.
                warnings.simplefilter("error", UserWarning)
                warnings.filterwarnings("error", module="regions")
                listed = list(Regions.parse(path.read_text("utf-8"), format="ds9"))
        except OSError as error:
            files.raise_if_shortage(error, path)
            raise DataError(f"Cannot read {path} ({error.strerror}): {_REMEDY}.") from error
        except Exception as error:  # it raises many kinds
            raise DataError(f"{path} is not a DS9 region file ({error}): {_REMEDY}.") from error
        kinds = [type(region).__name__ for region in listed]
        listed = [each for each, kind in zip(listed, kinds, strict=True) if "Text" not in kind]
        if not listed or any("Line" in kind for kind in kinds):
            raise DataError(f"{path} has {'a line' if listed else 'no region'}: {_REMEDY}.")
        if not all(region.meta.get("include", True) for region in listed):
            raise DataError(f"{path} excludes a region, which is not supported: remove that one.")
        return cls(path, listed)

    def on(self, grid: Geometry, centre: Direction) -> Iterator[Shape]:
        """Each has the name that the file gives it, or else its number."""
        from astropy.wcs import WCS
        from regions import CirclePixelRegion, PointPixelRegion, SkyRegion

        cards = coordinate_cards(grid.shape, ImageHeader(grid.cell, centre, 1.0, 1.0, stokes=""))
        wcs = WCS({name: value for name, value, _ in cards if value is not None}).celestial
        for number, listed in enumerate(self.regions, 1):
            name = ascii_only(str(listed.meta.get("text") or f"region {number}"))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    region = listed.to_pixel(wcs) if isinstance(listed, SkyRegion) else listed
                    if isinstance(region, PointPixelRegion):
                        region = CirclePixelRegion(region.center, _POINT_RADIUS)
                    Shape(name, region).box(grid.size)
            except (ValueError, OverflowError, TypeError) as error:
                raise DataError(
                    f"{name} of {self.path} is on the other side of the sky from {centre}: give "
                    "--directions regions of this field."
                ) from error
            yield Shape(name, region)
