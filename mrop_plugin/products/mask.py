"""A FITS image that says where the model may be other than zero."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.geometry import Direction, Geometry
from mrop_plugin.products.fits import FitsImage, read_image

_REMEDY = "make it from an image with the same --size and --cell, such as the dirty one"


@dataclass(frozen=True, eq=False)
class Mask:
    """Its pixels that are neither zero nor blank are open to the model."""

    path: Path
    image: FitsImage

    @classmethod
    def read(cls, path: Path) -> "Mask":
        mask = cls(path, read_image(path))
        if not mask._open().any():
            raise DataError(
                f"The mask {path} is zero or blank everywhere: set it to 1 where there is emission."
            )
        return mask

    def on(self, geometry: Geometry, centre: Direction) -> np.ndarray:
        """True where it is open. A mask without sky coordinates is taken pixel for pixel."""
        if self.image.pixels.shape != geometry.shape:
            ny, nx = self.image.pixels.shape
            raise DataError(
                f"The mask {self.path} has {nx} × {ny} pixels and the image {geometry.size} × "
                f"{geometry.size}: {_REMEDY}."
            )
        if not self._slip(geometry, centre) < 0.5:
            raise DataError(
                f"The mask {self.path} lies elsewhere on the sky than the image, or has other "
                f"pixels: {_REMEDY}."
            )
        return self._open()

    def _open(self) -> np.ndarray:
        return np.nan_to_num(self.image.pixels) != 0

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
        slips = (own.separation(Direction(*other)) for own, other in zip(ours, theirs, strict=True))
        return max(slips) / geometry.cell
