"""A FITS image that says where the model may be other than zero."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.stokes import PLANES
from mrop_plugin.products.fits import FitsImage, read_image

_REMEDY = "make it from an image with the same --size and --cell, such as the dirty one"


@dataclass(frozen=True, eq=False)
class Mask:
    """A FITS image that says where the model may be other than zero.

    Its pixels that are neither zero nor blank are open to the model.

    A mask from CASA has a plane for each Stokes parameter, and may have one for each channel. A
    pixel is open if it is so in any channel.
    """

    path: Path
    image: FitsImage

    @classmethod
    def read(cls, path: Path) -> "Mask":
        mask = cls(path, read_image(path, cube=True))
        if not mask._open(PLANES).any():
            raise DataError(
                f"The mask {path} is zero or blank everywhere: set it to 1 where there is emission."
            )
        return mask

    def on(self, geometry: Geometry, centre: Direction, stokes: str = "I") -> np.ndarray:
        """True where it is open. A mask without sky coordinates is taken pixel for pixel."""
        if self.image.pixels.shape[-2:] != geometry.shape:
            ny, nx = self.image.pixels.shape[-2:]
            raise DataError(
                f"The mask {self.path} has {nx} × {ny} pixels and the image {geometry.size} × "
                f"{geometry.size}: {_REMEDY}."
            )
        if not self._slip(geometry, centre) < 0.5:
            raise DataError(
                f"The mask {self.path} lies elsewhere on the sky than the image, or has other "
                f"pixels: {_REMEDY}."
            )
        return self._open("QU" if stokes in "QU" else stokes)  # those two share their support

    def _open(self, planes: str) -> np.ndarray:
        """If it has none of those `planes`, all its others serve."""
        header, pixels = self.image.header, np.nan_to_num(self.image.pixels) != 0
        for axis in range(3, pixels.ndim + 1):
            if str(header.get(f"CTYPE{axis}")).strip().upper() == "STOKES":
                first, step, pixel = (
                    header.get(f"{key}{axis}", 1) for key in ("CRVAL", "CDELT", "CRPIX")
                )
                codes = first + step * (np.arange(pixels.shape[-axis]) + 1 - pixel)
                wanted = np.isin(codes, [1 + PLANES.index(plane) for plane in planes])
                pixels = pixels.compress(wanted | ~wanted.any(), axis=-axis)
        return pixels.any(axis=tuple(range(pixels.ndim - 2)))

    def _slip(self, geometry: Geometry, centre: Direction) -> float:
        """How far the mask's corners lie from the image's, in pixels."""
        from astropy.wcs import WCS

        corners = np.array([(x, y) for x in (0, geometry.size - 1) for y in (0, geometry.size - 1)])
        offsets = (corners - geometry.size // 2) * (-geometry.cell, geometry.cell)
        ours = [centre.offset(east, north) for east, north in offsets]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                coordinates = WCS(self.image.header, naxis=2)
                if not coordinates.has_celestial:
                    return 0.0
                theirs = np.radians(coordinates.wcs_pix2world(corners, 0))
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f"The coordinates of {self.path} are not valid: {_REMEDY}.") from error
        if not np.isfinite(theirs).all():
            return math.inf
        slips = (
            corner.separation(Direction(*other)) for corner, other in zip(ours, theirs, strict=True)
        )
        return max(slips) / geometry.cell
