"""The pieces of sky that may get gains of their own: the worst sources, or a user's regions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mrop_plugin.calibration.imager import Solved
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.group import Group
from mrop_plugin.products.beam import Beam, restore
from mrop_plugin.products.region_file import RegionFile

# A source reaches down to this part of its peak, and then so many pixels further, which hold the
# tails of a point between pixels. It is followed for at most the third.
_FAINTEST, _MARGIN, _FARTHEST = 0.05, 8, 128
# Its errors are measured within so many beams. So many times as many sources as are wanted are
# tried, from the brightest down.
_BEAMS, _TRIED = 8, 5
# A polynomial spectrum is straight to 1 part in 10,000 between so many knots.
_KNOTS, _SMALLEST = 65, 32


@dataclass(frozen=True, eq=False)
class Region:
    """A piece of sky that may get gains of its own.

    It is the pixels that `mask` marks in a `box` of the image, or else the source `outside` there.
    """

    name: str
    box: tuple[slice, slice] = (slice(0), slice(0))
    mask: np.ndarray | bool = False
    outside: Direction | None = None

    def sky(self, image: Solved, group: Group) -> SkyPatch | None:
        """Its part of that `image`'s model, unless that is blank."""
        if self.outside:
            return next((patch for patch in image.outside if patch.centre == self.outside), None)
        if not (pixels := image.sky[:, *self.box] * self.mask)[0].sum() > 0:
            return None
        joined, shape = group.job.joined, np.array(pixels.shape[1:])
        side = max(_SMALLEST, 2 * ((max(shape) + 1) // 2))
        before = (side - shape) // 2
        pixels = np.pad(pixels, [(0, 0), *zip(before, side - shape - before, strict=True)])
        y, x = [axis.start for axis in self.box] - before + side // 2 - joined.grid.size // 2
        channels = group.problem.passband.frequencies
        knots = np.unique(np.linspace(channels[0], channels[-1], _KNOTS))
        where, spectra = joined.metadata.observation.centre, group.problem.spectrum.at(knots)
        return SkyPatch(
            where, joined.grid.cell, pixels.astype(np.float32), knots, spectra, (int(y), int(x))
        )


def likely_worst(count: int, image: Solved, group: Group, beam: Beam) -> list[Region]:
    """Regions that should hold the `count` sources which do most harm.

    They are those whose peaks, times the errors around them, are highest; the brightest, since the
    common gains follow it and so put its errors on all the others; and the brightest outside, whose
    errors do not show.
    """
    cell, residual = group.job.joined.grid.cell, image.solution.residual[0]
    peaks = restore(image.sky[0], np.zeros_like(residual), beam, cell)
    reach = int(_BEAMS * (beam.major * beam.minor) ** 0.5 / cell) + 1
    islands = list(_islands(peaks.copy(), _TRIED * count))
    harm = [peaks[*at] * residual[_around(at, reach, residual.shape)].std() for at, _ in islands]
    chosen = sorted([0, *(1 + np.argsort(harm[1:])[-count:])]) if islands else []
    outside = (Region("", outside=patch.centre) for patch in image.outside[:count])
    return [*(islands[number][1] for number in chosen), *outside]


def listed(file: RegionFile, image: Solved, group: Group) -> Iterator[Region]:
    """The first of two has the pixels that they share. A brighter source outside takes a region."""
    grid, centre = group.job.joined.grid, group.job.joined.metadata.observation.centre
    taken, outside = np.zeros(grid.shape, bool), list(image.outside)
    for shape in file.on(grid, centre):
        box = shape.box(grid.size)
        mask = shape.holds(*np.mgrid[box]) & ~taken[box]
        places = [np.array(centre.cosines(patch.position)[:2]) / grid.cell for patch in outside]
        held = [
            patch
            for patch, (east, north) in zip(outside, places, strict=True)
            if shape.holds(grid.size // 2 + north, grid.size // 2 - east)
        ]
        if held and held[0].flux > (image.sky[0][box] * mask).sum():
            outside.remove(held[0])
            yield Region(shape.name, outside=held[0].centre)
        else:
            taken[box] |= mask
            yield Region(shape.name, box, mask)


def _islands(restored: np.ndarray, count: int) -> Iterator[tuple[Sequence[int], Region]]:
    """The peaks and the regions of the brightest sources. It blanks them in `restored`."""
    taken, least = np.zeros(restored.shape, bool), 1e-6 * restored.max()
    for _ in range(count):
        peak = [int(place) for place in np.unravel_index(restored.argmax(), restored.shape)]
        if (height := restored[*peak]) <= least:
            return
        box = _around(peak, _FARTHEST, restored.shape)
        labels = ndimage.label(restored[box] > _FAINTEST * height)[0]
        island = labels == labels[peak[0] - box[0].start, peak[1] - box[1].start]
        mask = (ndimage.distance_transform_edt(~island) <= _MARGIN) & ~taken[box]
        restored[box][mask], taken[box] = 0, taken[box] | mask
        (inner,) = ndimage.find_objects(mask.astype(int))
        y, x = (slice(a.start + b.start, a.start + b.stop) for a, b in zip(box, inner, strict=True))
        yield peak, Region("", (y, x), mask[inner])


def _around(place: Sequence[int], reach: int, shape: tuple[int, ...]) -> tuple[slice, slice]:
    y, x = (
        slice(max(p - reach, 0), min(p + reach + 1, n)) for p, n in zip(place, shape, strict=True)
    )
    return y, x
