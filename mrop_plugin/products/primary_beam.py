"""The primary beam: how much of a source's flux the dishes see, by direction and frequency."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.text import named, printable
from mrop_plugin.products import dishes
from mrop_plugin.products.beam_file import FileBeam

#: A corrected image is blank where the power is lower. There a beam that is 1% too wide already
#: makes fluxes 6% too low.
CUT_OFF = 0.1

_APERTURE_ARRAY = re.compile(r"LOFAR|AARTFAAC|NENUFAR|MWA|LWA|PAPER|21CMA|AAVS|EDA2|SKA.*LOW")
_EVLA_START = 55197 * 86400.0  # 1 January 2010, in MS seconds
# Dishes are of one kind if their diameters differ by under this factor, and their pointings are
# one if they differ by under so many radians.
SAME_DISH, _SAME_POINTING = 1.02, 5e-6
_REMEDY = "give --primary-beam a FITS image of the beam"

# `beam_image` evaluates the beam at this many knots a side, which resolves a field of four beams.
_KNOTS = 512
_TOLERANCE = 1e-4  # of the peak, between knots
_SLAB_PIXELS = 2**20


class PrimaryBeam(Protocol):
    """The protocol of primary beams: the dishes' power, by direction and frequency."""

    @property
    def name(self) -> str:
        """Short, and in ASCII."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        """Stokes I power at direction cosines l = `east` and m = `north`, and `frequency` in Hz.

        It is 1 at the pointing, and 0 beyond a model's main lobe, or where a file is blank or
        does not reach. `east` and `north` are broadcast together.
        """


def telescope_beam(
    telescope: str, diameters: Sequence[float], low: float, high: float, start_time: float = 0.0
) -> PrimaryBeam:
    """The mean of its `dish_beams`."""
    return mean_beam(dish_beams(telescope, diameters, low, high, start_time))


def dish_beams(
    telescope: str,
    diameters: Sequence[float],
    low: float,
    high: float,
    start_time: float = 0.0,
    windows: Sequence[Sequence[float]] = (),
) -> list[tuple[dishes.DishBeam, float]]:
    """For each kind of dish: its measured beam, or else an ideal one; and its share of the dishes.

    `diameters` are in metres, and the data run from `low` to `high` Hz, within spectral `windows`
    that tell the receiver. `start_time`, in MS seconds, tells the VLA before its upgrade.
    """
    label = printable(telescope.strip()) or "an unnamed telescope"
    if _APERTURE_ARRAY.search(label.upper()):
        raise OptionError(
            f"{label} is an aperture array, whose beam is not that of a dish: {_REMEDY}, such as "
            "WSClean makes with -apply-primary-beam."
        )
    kinds = Counter[float]()
    for size in sorted(size for size in diameters if 0 < size < math.inf) or [0.0]:
        kinds[next((kind for kind in kinds if size < SAME_DISH * kind), size)] += 1
    return [
        (
            replace(_dish_beam(label, size, low, high, start_time), windows=windows),
            count / kinds.total(),
        )
        for size, count in kinds.items()
    ]


def mean_beam(parts: Sequence[tuple[dishes.DishBeam, float]]) -> PrimaryBeam:
    """Of some beams, each with its share of the data's weight."""
    beams, shares = zip(*parts, strict=True)
    if len(beams) == 1:
        return beams[0]
    warnings = [*dict.fromkeys(text for beam in beams for text in beam.warnings)]
    rough = "The mean of their beams serves for all, so fluxes away from the centre are rough."
    sizes = sorted({beam.diameter for beam in beams} - {0})
    if sizes and sizes[-1] > SAME_DISH * sizes[0]:
        warnings.append(f"The dishes are {sizes[0]:g} to {sizes[-1]:g} m wide. {rough}")
    if any(math.dist(beam.pointing, beams[0].pointing) > _SAME_POINTING for beam in beams):
        warnings.append(f"The data are from more than one pointing. {rough}")
    name = named(sorted({beam.name for beam in beams}))
    return dishes.MeanBeam(name, tuple(warnings), beams, shares)


def _dish_beam(
    telescope: str, diameter: float, low: float, high: float, start_time: float
) -> dishes.DishBeam:
    name, receivers = _measured(telescope.upper(), diameter, start_time)
    used = [
        [receiver for receiver in receivers if receiver.low <= edge <= receiver.high]
        for edge in (low, high)
    ]
    if all(used):
        warnings = tuple(dict.fromkeys(pair[0].warning for pair in used if pair[0].warning))
        return dishes.DishBeam(name, warnings, receivers, low, high, diameter)
    unknown = f"No measured beam is known for {telescope} at {low / 1e6:g} to {high / 1e6:g} MHz"
    if not diameter:
        raise OptionError(
            f"{unknown}, and no dish diameter is recorded: {_REMEDY}, or compress again from "
            "a Measurement Set whose ANTENNA table gives DISH_DIAMETER."
        )
    warning = (
        f"{unknown}, so an Airy pattern for a dish of {diameter:g} m is used. Real beams are "
        f"often 10% wider, which makes fluxes 14% too high at half power: {_REMEDY}."
    )
    name, receivers = f"Airy, {diameter:g} m dish", (dishes.ideal(diameter),)
    return dishes.DishBeam(name, (warning,), receivers, low, high, diameter)


def read_beam(
    path: Path, centre: Direction, grid: Geometry, low: float = 0.0, high: float = math.inf
) -> PrimaryBeam:
    """The beam in a FITS image or cube. It warns unless its planes span `low` to `high` Hz."""
    return FileBeam.read(path, centre, grid, low, high)


def beam_image(
    beam: PrimaryBeam, grid: Geometry, frequencies: Sequence[float], shares: Sequence[float]
) -> np.ndarray:
    """The mean power over `frequencies`, weighted by `shares` that sum to 1, as float32 [y, x].

    It is interpolated between knots where it is smooth, and evaluated at each pixel where it is
    not, as at the edge of a file's blanks.
    """

    def mean(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At offsets from the centre, in pixels."""
        total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
        for frequency, share in zip(frequencies, shares, strict=True):
            total += share * beam.at(-x * grid.cell, y * grid.cell, frequency)
        return total

    offsets = np.arange(grid.size) - grid.size // 2
    step = math.ceil(grid.size / _KNOTS)
    reach = math.ceil(grid.size // 2 / step)
    knots = step * np.arange(-reach - 1, reach + 2)
    coarse = mean(knots, knots[:, None])
    # For each pixel along an axis: the knot before it, and how far it lies towards the next.
    before, part = offsets // step + reach, (offsets % step / step).astype(np.float32)
    rough = _rough_squares(coarse)[:, before]
    inner = coarse[1:-1, 1:-1].astype(np.float32)
    lines = inner.take(before, axis=1) * (1 - part) + inner.take(before + 1, axis=1) * part

    image = np.empty(grid.shape, np.float32)
    height = max(1, _SLAB_PIXELS // grid.size)
    for start in range(0, grid.size, height):
        rows = slice(start, start + height)
        below, up = before[rows], part[rows, None]
        image[rows] = lines[below] * (1 - up) + lines[below + 1] * up
        y, x = np.divmod(np.flatnonzero(rough[below]), grid.size)
        if len(x):
            image[start + y, x] = mean(offsets[x], offsets[start + y])
    return image


def _rough_squares(values: np.ndarray) -> np.ndarray:
    """Which squares between knots bend too much to interpolate. The outermost are left out."""
    bend = abs(np.diff(values, 2, axis=0))[:, 1:-1] + abs(np.diff(values, 2, axis=1))[1:-1]
    # A straight line misses a parabola by an eighth of its second difference.
    rough = bend / 8 > _TOLERANCE
    return rough[:-1, :-1] | rough[:-1, 1:] | rough[1:, :-1] | rough[1:, 1:]


def _measured(
    telescope: str, diameter: float, start_time: float
) -> tuple[str, tuple[dishes.Receiver, ...]]:
    """A name for the model, and its receivers: none if the telescope is not known."""
    if re.match(r"MEERKAT\b", telescope):
        if round(diameter) == 15:
            return "MeerKAT cosine taper, 15 m dish", dishes.MEERKAT_15_M
        return "MeerKAT cosine taper", dishes.MEERKAT
    if re.match(r"(ALMA|ACA)\b", telescope) and round(diameter) in (7, 12):
        return f"ALMA, {diameter:.0f} m dish", dishes.ALMA_7_M if diameter < 9 else dishes.ALMA_12_M
    if telescope == "VLA" and 0 < start_time < _EVLA_START:
        return "VLA polynomial, before 2010", dishes.OLD_VLA
    if re.match(r"[EJ]?VLA\b", telescope):
        return "VLA polynomial", dishes.vla()
    return "", ()
