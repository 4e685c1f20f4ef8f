"""Whether some archives are a mosaic, and if so its pointings, its centre and its size."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from mrop_plugin.archive.contents import Contents, Key
from mrop_plugin.archive.described import all_frequencies, all_times, baselines_of, diameters_of
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.limits import MAX_SIZE
from mrop_plugin.core.overlap import require_overlap
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_angle
from mrop_plugin.imaging.compatibility import share_a_centre
from mrop_plugin.products.main_lobe import quick_size
from mrop_plugin.products.mosaic import Mosaic, Pointing, PointingBeam
from mrop_plugin.products.primary_beam import CUT_OFF, SAME_DISH

# On one centre, dishes get beams of their own if the largest is so many times the smallest, and
# its power at the image's edge is under the second. With more kinds than the third, as in VLBI,
# the baselines are not parted by kind.
_UNLIKE, _FALLEN, _MOST_KINDS = 1.2, 0.9, 3
# A pointing is left out if its power is under this everywhere in the image.
_UNSEEN = 0.01


def beams_differ(archives: Sequence[Contents], grid: Geometry, beam_file: Path | None) -> bool:
    """Whether archives of one centre have dishes so unlike that an image on `grid` must know."""
    listed = _kinds([size for a in archives for size in a.metadata.observation.diameters])
    if beam_file or len(listed) < 2 or not all(a.model.keeps_frequencies for a in archives):
        return False
    kinds = _kinds([size for archive in archives for size in diameters_of(archive)])
    if not 1 < len(kinds) <= _MOST_KINDS or kinds[-1] < _UNLIKE * kinds[0]:
        return False
    try:
        beams = [PointingBeam.of(_pointing(part), None) for part in by_dish(archives)]
    except OptionError:
        return False
    return len(beams) > 1 and min(b.radius(_FALLEN) for b in beams) < grid.field_of_view / 2


def by_dish(archives: Sequence[Contents]) -> list[Contents]:
    """Each archive, once for each pair of sizes of dish that its baselines join."""
    return [part for archive in archives for part in _parts(archive)]


def _parts(archive: Contents) -> Iterator[Contents]:
    kinds = _kinds(diameters_of(archive))
    if not (1 < len(kinds) <= _MOST_KINDS and archive.model.keeps_weights_open()):
        yield archive
        return
    present = baselines_of(archive)
    for pair in combinations_with_replacement(kinds, 2):
        if (present & _baselines(part := replace(archive, dishes=pair))).any():
            yield part


def of_their_dishes(archives: Sequence[Contents], kept: Mapping[Key, Kept]) -> dict[Key, Kept]:
    """What is `kept` of each, with only its own baselines for one that `by_dish` has parted."""
    kept = dict(kept)
    for archive in (archive for archive in archives if archive.dishes):
        own = _baselines(archive)
        whole = kept.get(archive.key) or Kept(own, all_times(archive), all_frequencies(archive))
        kept[archive.key] = replace(whole, baselines=whole.baselines & own)
    return kept


def lay_out(
    archives: Sequence[Contents],
    cell: float,
    size: int | str | None,
    centre: tuple[float, float] | None,
    beam_file: Path | None,
) -> tuple[list[Contents], Mosaic]:
    """Those archives that see the image, and their mosaic, whose weights are not yet known."""
    for archive in archives:
        if archive.model.stores == "image":
            raise OptionError(
                f"{archive.name} holds only a dirty image, which cannot join a mosaic: compress "
                "with --sensing auto."
            )
    pointings = list(map(_pointing, archives))
    beams, aims = [_beam(pointing, beam_file) for pointing in pointings], [p.aim for p in pointings]
    names = [f"{a.name} of {a.metadata.observation.field or 'no name'}" for a in archives]
    require_overlap(names, aims, [2 * beam.reach for beam in beams], "image that apart")

    radii = np.array([beam.radius(0 if size == "auto" else CUT_OFF) for beam in beams])
    if size != "auto":
        radii = np.minimum(radii, [archive.metadata.fov.width / 2 for archive in archives])
    middle = Direction(*centre, aims[0].frame) if centre else _middle(aims, radii)
    places = np.array([middle.cosines(aim) for aim in aims])
    if size in (None, "auto"):
        size = quick_size(
            min(2 * (abs(places[:, :2]).max(axis=1) + radii).max() / cell, 2 * MAX_SIZE)
        )
        if size > MAX_SIZE or size * cell >= 1.4:
            raise OptionError(
                f"No image with pixels of {format_angle(cell)} about {middle} can cover these "
                "pointings: give --size, and image a part at a time with --centre."
            )
    grid = Geometry(int(size or 0), cell)
    gaps = np.hypot(*np.maximum(abs(places[:, :2]) - grid.field_of_view / 2, 0).T)
    seen = [
        n for n, beam in enumerate(beams) if places[n, 2] > 0 and gaps[n] < beam.radius(_UNSEEN)
    ]
    if not seen:
        nearest = format_angle(min(map(middle.separation, aims)), 3)
        raise OptionError(
            f"--centre is {nearest} from the nearest pointing, so none sees it: check it."
        )
    pointings = [pointings[number] for number in seen]
    frequency = (min(p.band[0] for p in pointings) + max(p.band[1] for p in pointings)) / 2
    return [archives[n] for n in seen], Mosaic(middle, grid, frequency, pointings, (), beam_file)


def mixed_dishes(archives: Sequence[Contents]) -> Iterator[str]:
    """Warnings of a mosaic that only its dishes make one, and of dishes that share a beam."""
    if share_a_centre(archives):
        sizes = _kinds([size for archive in archives for size in diameters_of(archive)])
        yield (
            f"The dishes are of {named([f'{size:g}' for size in sizes])} m, and see different "
            "skies, so they are imaged as a mosaic: take fluxes from -pbcor.fits."
        )
    mixed = [a for a in archives if not a.dishes and len(_kinds(diameters_of(a))) > 1]
    for archive in mixed[:1]:
        yield (
            f"{archive.name} has dishes of several sizes, whose baselines cannot be told apart. "
            "The beam of the commonest serves for all, so fluxes away from the centre are rough."
        )


def _beam(pointing: Pointing, file: Path | None) -> PointingBeam:
    try:
        return PointingBeam.of(pointing, file)
    except OptionError as error:
        raise OptionError(f"A mosaic needs the primary beam. {error}") from None


def _pointing(archive: Contents) -> Pointing:
    observation, bands = archive.metadata.observation, archive.metadata.live_bands
    band = min(band.low for band in bands), max(band.high for band in bands)
    windows = np.ravel(observation.windows or [band])
    commonest = Counter(size for size in diameters_of(archive) if size > 0).most_common(1)
    first, second = archive.dishes or [commonest[0][0] if commonest else 0.0] * 2
    if len(observation.aims) > 1:
        raise DataError(
            f"{archive.name} holds several pointings that were shifted to one centre, so it has no "
            "one beam: compress each --field apart."
        )
    window = float(windows.min()), float(windows.max())
    seen = observation.aims[0], observation.telescope
    return Pointing(*seen, (first, second), band, window, observation.start_time)


def _middle(aims: Sequence[Direction], radii: np.ndarray) -> Direction:
    """Of the box that holds circles of those `radii` about the `aims`."""
    middle = aims[0]
    for _ in range(3):
        places = np.array([middle.cosines(aim)[:2] for aim in aims])
        edges = (places + radii[:, None]).max(axis=0) + (places - radii[:, None]).min(axis=0)
        middle = middle.offset(*(edges / 2)) if abs(edges).max() > 1e-12 else middle
    return replace(middle, ra=middle.ra % math.tau)


def _kinds(diameters: Sequence[float]) -> list[float]:
    """The least diameter of each kind of dish, rising."""
    kinds: list[float] = []
    for size in sorted({size for size in diameters if 0 < size < math.inf}):
        kinds += [size] * (not kinds or size >= SAME_DISH * kinds[-1])
    return kinds


def _baselines(archive: Contents) -> np.ndarray:
    """(antenna, antenna) those between its two `dishes`."""
    sizes = np.array(archive.metadata.observation.diameters)
    first, second = ((size <= sizes) & (sizes < SAME_DISH * size) for size in archive.dishes)
    return np.outer(first, second) | np.outer(second, first)
