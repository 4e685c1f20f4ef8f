"""Finding peaks beyond an image, in ever wider images from ever shorter baselines."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.imaging.outside.sample import Sample

#: The pixels a side of a source's patch. That is about 20 beams.
PATCH_SIZE = 64

# Each image is so many times as wide as the one before, and none is wider than so many radians.
_STEP, _WIDEST = 4, 1.4
# They have at least and at most so many pixels a side.
_FEWEST, _MOST = 256, 768
# Errors of the gains go down as far as up, and are highest within the image. So a source must be
# so many times the rms, the second times the deepest hole, and the third times anything within.
_SIGNIFICANT, _LOPSIDED, _OF_WITHIN = 7.0, 1.5, 1.0
# One image gives at most so many peaks, down to this part of its highest.
_PEAKS, _DEPTH = 8, 0.2
# A peak was a sidelobe if taking out the brighter ones has left under this part of it.
_GONE = 0.5


@dataclass(frozen=True)
class Peak:
    """A peak beyond the image, of that `height` in Jy/beam, in an image of that `cell`."""

    direction: Direction
    height: float
    cell: float


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What lies beyond an image and any `mask` of it, in a field that is `widest` radians wide."""

    centre: Direction
    grid: Geometry
    widest: float
    threads: int
    mask: np.ndarray | None = None

    def peaks(self, sample: Sample) -> list[Peak]:
        """From the highest down, those of the narrowest image that shows any."""
        return next(filter(None, (self._peaks(sample, grid) for grid in self._grids())), [])

    def located(self, sample: Sample, peak: Peak) -> Peak | None:
        """The same `peak` with the image's own pixels, unless it has gone or lies within."""
        cell, least = peak.cell, _GONE * peak.height
        while True:
            # Only the middle is searched, or a brighter neighbour would be found in its place.
            grid = Geometry(PATCH_SIZE // 2, max(cell, self.grid.cell))
            plane = TangentPlane.between(self.centre, peak.direction)
            image, middle = sample.towards(plane).image(grid, self.threads), grid.size // 2
            reach = min(int(np.ceil(2 * peak.cell / grid.cell)), middle)
            near = (slice(middle - reach, middle + reach + 1),) * 2
            east, north = (cosines[near].flat[image[near].argmax()] for cosines in _cosines(grid))
            if (height := float(image[near].max())) <= least:
                return None
            peak, least = Peak(peak.direction.offset(east, north), height, grid.cell), 0
            if cell <= self.grid.cell:
                return (
                    None
                    if self.holds(*np.array([self.centre.cosines(peak.direction)]).T[:2]).any()
                    else peak
                )
            cell /= _STEP

    def beyond(self, centre: Direction) -> np.ndarray:
        """[y, x] which pixels of a patch at that `centre` the image does not hold."""
        offsets = _cosines(Geometry(PATCH_SIZE, self.grid.cell))
        return ~self.holds(*TangentPlane.between(self.centre, centre).cosines(*offsets))

    def holds(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Which of those directions the image's model may have."""
        grid = self.grid
        y, x = (np.rint(cosines / grid.cell) + grid.size // 2 for cosines in (north, -east))
        inside = (np.minimum(y, x) >= 0) & (np.maximum(y, x) < grid.size)
        if self.mask is not None:
            inside[inside] = self.mask[y[inside].astype(int), x[inside].astype(int)]
        return inside

    def _grids(self) -> Iterator[Geometry]:
        size, width = min(max(_STEP * self.grid.size, _FEWEST), _MOST), self.grid.field_of_view
        widest = min(self.widest, _WIDEST)
        while width < widest / 1.25:
            width = min(_STEP * width, widest)
            yield Geometry(size, width / size)

    def _peaks(self, sample: Sample, grid: Geometry) -> list[Peak]:
        image, (east, north) = sample.image(grid, self.threads), _cosines(grid)
        outer = np.where(inside := self.holds(east, north), 0, image)
        least = max(
            _SIGNIFICANT * robust_rms(image),
            _LOPSIDED * -outer.min(),
            _OF_WITHIN * abs(image[inside]).max(initial=0),
            _DEPTH * outer.max(),
        )
        if outer.max() <= least:
            return []
        places = np.flatnonzero((outer > least) & (image == maximum_filter(image, 5)))
        return [
            Peak(self.centre.offset(east.flat[p], north.flat[p]), float(image.flat[p]), grid.cell)
            for p in places[np.argsort(-image.flat[places])][:_PEAKS]
        ]


def _cosines(grid: Geometry) -> list[np.ndarray]:
    """[y, x] the direction cosines of its pixels, east and north."""
    offsets = (np.arange(grid.size) - grid.size // 2) * grid.cell
    return list(np.meshgrid(-offsets, offsets))
