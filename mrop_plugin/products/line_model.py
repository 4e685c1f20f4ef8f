"""The model of a line, as a cube of `image` holds it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.core import files
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.products.fits import mapped_cube

if TYPE_CHECKING:
    from mrop_plugin.products.pointed_model import Pointed


@dataclass(frozen=True, eq=False)
class LineModel:
    """The model cube of a spectral line, read back from FITS.

    Its planes are `step` Hz apart from `first` up, and are read as they are needed.

    Only those at `frequencies` are not blank. `numbers` are their places.
    """

    path: Path
    centre: Direction
    cell: float
    frame: str | None
    step: float
    frequencies: np.ndarray
    numbers: np.ndarray

    @classmethod
    def read(
        cls,
        path: Path,
        centre: Direction,
        cell: float,
        frame: str | None,
        first: float,
        step: float,
    ) -> "LineModel":
        try:
            numbers = np.flatnonzero([plane.any() for plane in mapped_cube(path)])
        except (OSError, ValueError, KeyError) as error:
            files.raise_if_shortage(error, path)
            raise DataError(
                f"Cannot read {path} ({error}): give the cube as `image` wrote it."
            ) from error
        return cls(path, centre, cell, frame, step, first + step * numbers, numbers)

    def patches(self, channels: np.ndarray, pointed: "Pointed | None") -> Iterator[SkyPatch]:
        """One for each plane that holds any of those `channels`, as any `pointed` sees it."""
        ordered, edges = (
            np.sort(channels),
            self.frequencies[:, None] + np.array([-0.5, 0.5]) * self.step,
        )
        wanted = np.flatnonzero(np.diff(np.searchsorted(ordered, edges))[:, 0])
        if not len(wanted):
            return
        cube = mapped_cube(self.path)
        for place in wanted:
            pixels, offset, hertz = (
                np.nan_to_num(cube[self.numbers[place]].astype("f4")),
                (0, 0),
                self.frequencies[[place]],
            )
            if pointed:
                pixels = pixels[pointed.box] * pointed.factors(hertz.tolist())[0]
                offset = pointed.mosaic.offset(pointed.numbers[0])
            yield SkyPatch(
                self.centre,
                self.cell,
                pixels[None],
                hertz,
                np.ones((1, 1)),
                offset,
                tuple(edges[place]),
            )
