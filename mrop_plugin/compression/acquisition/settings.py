"""An accumulator's options, checked as those of `compress` are."""

import math
from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.core import units
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import PathLike, as_path
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.options import shared
from mrop_plugin.options.archive import ArchiveOptions
from mrop_plugin.options.declaration import Accepts, OptionGroup


@dataclass(frozen=True, kw_only=True)
class AcquisitionOptions(OptionGroup):
    """The options of an `Accumulator`, as they are declared and checked."""

    out: Annotated[PathLike, "The archive to write."]
    phase_centre: Annotated[tuple[units.Measure, units.Measure], "RA and Dec."]
    # These two are here as well because None is refused: `compress`'s defaults do not apply.
    cell: shared.Cell
    weighting: Annotated[str, "Imaging weights."]
    rank: Annotated[int | None, "R.", Accepts(minimum=1)] = None
    noise: Annotated[float | None, "Jy, at a weight of 1.", Accepts(minimum=0)] = None
    field: Annotated[str, "The field's name."] = ""
    telescope: Annotated[str, "The telescope's name."] = ""
    overwrite: shared.Overwrite = False


class Settings:
    """An accumulator's checked options, in the form that compression uses."""

    def __init__(self, asked: AcquisitionOptions, choices: ArchiveOptions) -> None:
        self.path, self.overwrite = as_path(asked.out).absolute(), bool(asked.overwrite)
        self.recipe = Recipe.of(choices)
        if self.recipe.size_from == "auto":
            raise OptionError("An accumulator knows no primary beam: give size a number.")
        assert self.recipe.cell is not None
        self.geometry = Geometry(self.recipe.size, self.recipe.cell)
        self.centre = _direction(asked.phase_centre)
        self.field, self.telescope = str(asked.field), str(asked.telescope)
        self.rank = None if asked.rank is None else int(asked.rank)
        self.noise = None if asked.noise is None else float(asked.noise)


def _direction(given: tuple[units.Measure, units.Measure]) -> Direction:
    try:
        angles = () if isinstance(given, str) else tuple(given)
    except TypeError:
        angles = ()
    if len(angles) != 2:
        raise OptionError(
            f"`phase_centre` cannot be {given!r}: give (right ascension, declination) in degrees."
        )
    ra, dec = (units.parse(a, units.ANGLE_UNITS, "`phase_centre`", bare="deg") for a in angles)
    if abs(dec) > math.pi / 2 * (1 + 1e-12):
        raise OptionError(
            f"`phase_centre` has a declination of {math.degrees(dec):g} degrees: give the right "
            "ascension first, and then a declination between -90 and 90."
        )
    return Direction(ra % math.tau, dec)
