"""Where the image that an archive's data are gridded on lies, as seen from their phase centre."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from mrop_plugin.core.geometry import Direction, FieldOfView, Geometry
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.gridding.wgridder import LeanGridder
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.products.mosaic import Mosaic
from mrop_plugin.products.primary_beam import CUT_OFF


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the image that an archive is gridded on lies, as seen from its phase centre.

    By default it is the whole image at the phase centre. A pointing of a mosaic has a part of it.
    """

    grid: Geometry
    #: The fields about the phase centre that hold all the sky which it sees, and all that matters
    whole: FieldOfView
    bright: FieldOfView
    centre: Direction | None = None  # the image's, unless that is the phase centre
    plane: TangentPlane | None = None
    offset: tuple[float, float] = (0.0, 0.0)  # l and m of its middle pixel on that plane
    pointing: int | None = None  # its number in the mosaic

    @classmethod
    def of(
        cls, grid: Geometry, phase_centre: Direction | None = None, centre: Direction | None = None
    ) -> "Placement":
        if not (phase_centre and centre):
            return cls(grid, grid.fov, grid.fov)
        plane = TangentPlane.between(phase_centre, centre)
        return cls(grid, fov := plane.field_around(grid), fov, centre, plane)

    @classmethod
    def in_mosaic(cls, mosaic: Mosaic, number: int, phase_centre: Direction) -> "Placement":
        grid, (y, x), beam = mosaic.part, mosaic.offset(number), mosaic.beams[number]
        plane, offset = (
            TangentPlane.between(phase_centre, mosaic.centre),
            (-x * grid.cell, y * grid.cell),
        )
        around, aside = plane.moved(*offset).field_around(grid), phase_centre.separation(beam.aim)
        whole, bright = (
            FieldOfView(min(around.width, 2 * (radius + aside)), around.reach)
            for radius in (beam.reach, beam.radius(CUT_OFF))
        )
        return cls(grid, whole, bright, mosaic.centre, plane, offset, number)

    @property
    def local_plane(self) -> TangentPlane | None:
        """That of its middle pixel, which serves for a gridder with no w-term."""
        return self.plane.moved(*self.offset) if self.plane else None

    def patch(self, accuracies: Mapping[int, float], w_term: bool = True) -> Patch:
        """The image, with a gridder of that accuracy for each of some terms."""
        plane, offset = (self.plane, self.offset) if w_term else (self.local_plane, (0.0, 0.0))
        gridder = partial(
            LeanGridder, self.grid.shape, self.grid.cell, w_term=w_term, offset=offset
        )
        return Patch({term: gridder(good) for term, good in accuracies.items()}, plane, True)

    def around_a_source(self, accuracy: float, wide: bool = False, count: int = 1) -> Patch:
        """With the image's axes, but at the phase centre, where PSFs are made.

        A `wide` one is twice the size, and has no w-term. It has `count` gridders.
        """
        shape, plane = (self.grid.size * (1 + wide),) * 2, self.local_plane
        gridder = LeanGridder(shape, self.grid.cell, accuracy, not wide)
        return Patch(dict.fromkeys(range(count), gridder), plane and plane.unshifted(), True)
