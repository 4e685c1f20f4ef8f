"""An accumulator's options, checked as those of `compress` are."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from mrop_plugin import units
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.errors import OptionError
from mrop_plugin.geometry import Direction, Geometry
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Option, PathLike, as_path, command, pick


@dataclass(frozen=True)
class Settings:
    path: Path
    overwrite: bool
    recipe: Recipe
    geometry: Geometry
    centre: Direction
    field: str
    telescope: str
    rank: int | None
    noise: float | None


@command
def checked_settings(
    *,
    out: Annotated[PathLike, Option("path", "The archive to write.")],
    phase_centre: Annotated[tuple[units.Measure, units.Measure], Option("text", "RA and Dec.")],
    cell: shared.Cell,
    size: shared.Size = None,
    measurements: shared.Measurements = None,
    projections: shared.Projections = None,
    modulations: shared.Modulations = None,
    modulation: shared.Modulation = None,
    seed: shared.Seed = None,
    weighting: shared.WeightingScheme,
    robust: shared.Robust = None,
    weight_grid: shared.WeightGrid = None,
    rank: Annotated[int | None, Option("int", "R.", minimum=1)] = None,
    noise: Annotated[float | None, Option("float", "Jy, at a weight of 1.", minimum=0)] = None,
    field: Annotated[str, Option("text", "The field's name.")] = "",
    telescope: Annotated[str, Option("text", "The telescope's name.")] = "",
    overwrite: shared.Overwrite = False,
) -> Settings:
    """Averaging is left out: a window's weight is not known until its last sample has come."""
    recipe = Recipe.of(**pick(dict(locals()), Recipe.of), sensing="mrop", average=0)
    assert recipe.cell is not None
    return Settings(
        as_path(out).absolute(),
        bool(overwrite),
        recipe,
        Geometry(recipe.size, recipe.cell),
        _direction(phase_centre),
        str(field),
        str(telescope),
        None if rank is None else int(rank),
        None if noise is None else float(noise),
    )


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
