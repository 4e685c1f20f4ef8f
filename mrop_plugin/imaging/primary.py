"""The primary beam of an image: that of the dishes which gave its data, where they pointed."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mrop_plugin.archive.described import diameters_of
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.units import format_angle
from mrop_plugin.imaging.joining import InputBand, Joined
from mrop_plugin.products.dishes import DishBeam
from mrop_plugin.products.primary_beam import PrimaryBeam, dish_beams, mean_beam, read_beam

# A pointing is worth a word if the power at the phase centre is under this.
_ASIDE = 0.99


def primary_beam(path: Path | None, joined: Joined) -> PrimaryBeam:
    """From the FITS file at `path`, or else the telescopes' own."""
    if joined.mosaic:
        return joined.mosaic
    if path:
        record = joined.record
        return read_beam(
            path, joined.metadata.observation.centre, joined.grid, record.low, record.high
        )
    each = (
        [source for source in joined.sources if source.weighted is weighted]
        for weighted in joined.inputs
    )
    return mean_beam([pair for sources in each for pair in _of_an_archive(sources, joined.grid)])


def _of_an_archive(sources: list[InputBand], grid: Geometry) -> Iterator[tuple[DishBeam, float]]:
    """The beam of each kind of dish at each pointing, and its share of all the archives' weight."""
    contents, share = sources[0].weighted.contents, sum(source.share for source in sources)
    observation = contents.metadata.observation
    edges = (
        min(source.record.low for source in sources),
        max(source.record.high for source in sources),
    )
    kinds = dish_beams(
        observation.telescope,
        diameters_of(contents),
        *edges,
        observation.start_time,
        observation.windows,
    )
    centre = sources[0].weighted.placement.centre or observation.centre
    for beam, part in kinds:
        for aim in observation.aims:
            # Only a pointing that is not the set's own phase centre can be in doubt.
            if aim == contents.metadata.stored_centre:
                pointed = replace(beam, pointing=centre.cosines(aim))
            else:
                pointed = _pointed(beam, aim, centre, grid)
            yield pointed, share * part / len(observation.aims)


def _pointed(beam: DishBeam, pointing: Direction, centre: Direction, grid: Geometry) -> DishBeam:
    moved = replace(beam, pointing=centre.cosines(pointing))
    apart = format_angle(centre.separation(pointing), digits=3)
    said = f"The set puts the dishes' pointing {apart} from the phase centre"
    nearest = np.clip(moved.pointing[:2], -grid.field_of_view / 2, grid.field_of_view / 2)
    if not moved.at(nearest[0], nearest[1], beam.low) > 0:
        text = (
            f"{said}, from where their main lobe would miss the whole image. So the beam is put at "
            "the phase centre: if that is wrong, give --primary-beam a FITS image of the beam."
        )
        return replace(beam, warnings=(*beam.warnings, text))
    aside = moved.at(np.zeros(1), np.zeros(1), beam.high)[0] < _ASIDE
    return replace(
        moved, warnings=(*beam.warnings, *[f"{said}, so the beam is put there."] * int(aside))
    )
