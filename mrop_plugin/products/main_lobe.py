"""How wide the primary beam is, and the field of view that covers it."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.geometry import Geometry
from mrop_plugin.core.limits import MAX_SIZE, MIN_SIZE
from mrop_plugin.core.units import format_angle

# Sines of the angle from the pointing, 0.2% apart.
_RADII = np.geomspace(1e-6, 1, 7000)
# An image's corners must stay above the horizon.
_WIDEST = 1.4
# The third null is about so many times as far out as the first.
_SIDELOBES = 2.4


def main_lobe(
    telescope: str, diameters: Sequence[float], frequency: float, start_time: float, aside: float
) -> float:
    """The width in radians of the field that reaches the first null of the smallest dishes.

    They point so many radians `aside` from its centre. Raises `OptionError` if that is not known.
    """
    # Imported only here, since it loads SciPy and astropy.
    from mrop_plugin.products.primary_beam import dish_beams

    try:
        beams = dish_beams(telescope, diameters, frequency, frequency, start_time)
    except OptionError:
        raise OptionError(
            f"--size auto needs the primary beam, and none is known for {telescope or 'this set'}: "
            "give a number of pixels."
        ) from None
    powers = sum(beam.at(_RADII, np.zeros(1), frequency) for beam, _ in beams)
    return 2 * (float(_RADII[np.asarray(powers) > 0].max(initial=0)) + aside)


def sidelobes(lobe: Callable[[], float]) -> float:
    """The width that takes in the first two sidelobes, or 0 if `lobe` is not known."""
    try:
        return min(_SIDELOBES * lobe(), _WIDEST)
    except OptionError:
        return 0.0


def covering(width: float, cell: float) -> Geometry:
    """The smallest grid of at least that `width` whose size the FFT likes."""
    if width >= _WIDEST or width / cell > MAX_SIZE:
        raise OptionError(
            f"The primary beam is {format_angle(width, 3)} wide, which no image with pixels of "
            f"{format_angle(cell)} can cover: give --size a number."
        )
    return Geometry(quick_size(min(width / cell, _WIDEST / cell)), cell)


def quick_size(pixels: float) -> int:
    """The least even number from `pixels` up with no prime factor above 7."""
    size = max(2 * math.ceil(pixels / 2), MIN_SIZE)
    while pow(210, 17, size):
        size += 2
    return size


def narrow_field(grid: Geometry, lobe: Callable[[], float]) -> Iterator[str]:
    """A warning, if `grid` is narrower than the width that `lobe` gives, where that is known."""
    try:
        width = lobe()
    except OptionError:
        return
    if grid.field_of_view < width:
        fits = width < _WIDEST and width / grid.cell <= MAX_SIZE
        auto = (
            f"--size auto ({quick_size(width / grid.cell):,} pixels)" if fits else "a wider --size"
        )
        yield (
            f"With no --size, the field of view is {format_angle(grid.field_of_view, 3)}, but the "
            f"primary beam is {format_angle(width, 3)} wide between its nulls. An archive keeps "
            f"little of the sky outside its field: use {auto}, or give the --size that you mean."
        )
