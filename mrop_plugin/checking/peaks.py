"""Telling a source in a dirty image from the noise, and from errors of calibration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from mrop_plugin.checking.coarse import Coarse
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.noise import limited_by_errors, robust_scatter
from mrop_plugin.products.model import BandModel

# Noise alone passes a search with this chance. No threshold is lower than so many σ.
_FALSE_ALARM, _LEAST_SIGMAS = 1e-3, 6.0
# Errors and interference go down as far as up. A source is so many times the deepest hole; or the
# second, among errors or if it does not stand far above its own image's rms, as with few antennas.
_LOPSIDED, _VERY_LOPSIDED = 1.3, 2.0
# Errors of the gains lie within so many beams of their source.
_NEAR = 3.0
# A snapshot's sidelobes reach up to this part of its peak, and the second over N more.
_SIDELOBE, _FEW_ANTENNAS = 0.5, 3.0
#: Sidelobes of errors, or of a source outside, have longer tails than noise. Among those, a peak
#: must pass the threshold so many times over.
AMONG_SIDELOBES = 3.0
# The most that a peak between pixels is raised by.
_MOST_GAIN = 1.4
_MOST_PEAKS, _PIXELS_FOR_RMS = 16, 2**13


@dataclass(frozen=True)
class Peak:
    """A peak in a dirty image, with its pixel and its direction.

    `height` is in the units of its image. `east` and `north` are direction cosines.
    """

    y: int
    x: int
    height: float
    east: float
    north: float


def threshold(trials: float) -> float:
    """In σ, for so many pixels, each of which may pass with either sign."""
    return max(-float(special.ndtri(_FALSE_ALARM / (2 * trials))), _LEAST_SIGMAS)


def rms_of(image: np.ndarray) -> float:
    stride = 1 + int(math.sqrt(image.size / _PIXELS_FOR_RMS))
    return robust_scatter(image[::stride, ::stride])


def peaks(
    image: np.ndarray,
    coarse: Coarse,
    sigmas: float,
    noise: float,
    antennas: int,
    wary: bool = False,
) -> Iterator[Peak]:
    """Those of either sign that pass so many `sigmas` of the `noise`, from the highest down.

    They end where they could be sidelobes of the first, which are higher with fewer `antennas`.
    It is to be `wary` of an image that is known to hold errors.
    """
    high, low = float(image.max()), float(image.min())
    if not (top := max(high, -low)) or _MOST_GAIN * top < sigmas * noise:
        return
    least = max(min(_SIDELOBE + _FEW_ANTENNAS / antennas, 1) * top, sigmas * noise / _MOST_GAIN)
    sizes, rms = abs(image), rms_of(image)
    places = np.flatnonzero((sizes >= least) & (sizes == ndimage.maximum_filter(sizes, 3)))
    for place in places[np.argsort(-sizes.flat[places])][:_MOST_PEAKS].tolist():
        peak = peak_at(image, place, coarse)
        size, opposite = abs(peak.height), -low if peak.height > 0 else high
        lopsided = _LOPSIDED if size > sigmas * rms and not wary else _VERY_LOPSIDED
        if size > max(sigmas * noise, lopsided * opposite):
            yield peak


def peak_at(image: np.ndarray, flat: int, coarse: Coarse) -> Peak:
    """At that `flat` index, but between the pixels, by a parabola along each axis."""
    y, x = divmod(flat, image.shape[1])
    middle, gain, place = float(image[y, x]), 1.0, [float(y), float(x)]
    for axis, line in enumerate((image[max(y - 1, 0) : y + 2, x], image[y, max(x - 1, 0) : x + 2])):
        if len(line) == 3 and (bend := float(2 - (line[0] + line[2]) / middle)) > 0:
            slope = float(line[2] - line[0]) / (2 * middle)
            place[axis] += (shift := min(max(slope / bend, -0.5), 0.5))
            gain *= 1 + slope * shift / 2
    return Peak(y, x, middle * min(gain, _MOST_GAIN), *coarse.cosines(*place))


def are_near(one: Peak, other: Peak, coarse: Coarse) -> bool:
    apart = math.hypot(one.east - other.east, one.north - other.north)
    return apart < 2 * _NEAR * coarse.beam * coarse.grid.cell


@dataclass(frozen=True, eq=False)
class Errors:
    """What calibration may get wrong: that `tolerance` times a flux of the Stokes I `model`."""

    model: BandModel | None
    phase_centre: Direction
    coarse: Coarse
    tolerance: float
    beams: float = _NEAR  # how far from their source they reach

    def explain(self, peak: Peak, flux: float, margin: float, excess: float) -> bool:
        """Whether they may give that `peak` its `flux` in Jy/beam.

        `margin` is its height over the threshold, and `excess` its image's rms over the noise.
        """
        if limited_by_errors(excess, 1) and margin < AMONG_SIDELOBES:
            return abs(flux) < self.tolerance * self._brightest
        return abs(flux) < self.tolerance * self.steady(peak.east, peak.north, self.beams)

    @cached_property
    def _brightest(self) -> float:
        if self.model is None:
            return 0.0
        (ny, nx), cell = self.model.pixels.shape, self.model.cell
        y, x = divmod(int(self.model.pixels.argmax()), nx)
        return self._brightest_near((nx // 2 - x) * cell, (y - ny // 2) * cell, 1)

    def steady(self, east: float, north: float, beams: float) -> float:
        """Jy/beam: the brightest that the model is within so many `beams` of there."""
        if self.model and self.model.plane(self.phase_centre):
            east, north, _ = self.model.centre.cosines(self.phase_centre.offset(east, north))
        return self._brightest_near(east, north, beams)

    def _brightest_near(self, east: float, north: float, beams: float) -> float:
        """The same, for direction cosines about the model's own centre."""
        if (model := self.model) is None:
            return 0.0
        beam = self.coarse.beam * self.coarse.grid.cell / model.cell
        reach, (ny, nx) = math.ceil(beams * beam) + 2, model.pixels.shape
        centre = round(ny // 2 + north / model.cell), round(nx // 2 - east / model.cell)
        sides = zip(centre, (ny, nx), strict=True)
        y, x = (np.arange(max(at - reach, 0), min(at + reach + 1, side)) for at, side in sides)
        near = model.pixels[np.ix_(y, x)]
        near = near * (np.hypot(y[:, None] - centre[0], x - centre[1]) <= reach)
        sigma = max(beam / 2.355, 0.4)
        smooth = ndimage.gaussian_filter(near, sigma, mode="constant")
        return float(abs(smooth).max(initial=0)) * 2 * math.pi * sigma**2
