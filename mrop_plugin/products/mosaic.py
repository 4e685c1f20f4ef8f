"""The pointings of a mosaic, each with its primary beam, and their sensitivity together.

With beams B and weights w, the *sensitivity* S is √(Σ w·B²), scaled to a peak of 1. The sky that is
solved for is the true one times S, whose noise is flat. A pointing sees that sky through B/S.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.products.beam_file import read_own_beam
from mrop_plugin.products.main_lobe import quick_size
from mrop_plugin.products.primary_beam import PrimaryBeam, dish_beams

# Within the square that holds its main lobe, no beam is taken to be weaker than this. It is about
# the mean of a first sidelobe, so a source that only sidelobes see can still have a model.
_SIDELOBE = 0.002
# Sines of the angle from a pointing, 0.2% apart.
_RADII = np.geomspace(1e-6, 0.7, 6700)
_KEPT_SENSITIVITIES = 4


@dataclass(frozen=True)
class Pointing:
    """Where some dishes pointed, and all that their beam depends on."""

    aim: Direction
    telescope: str
    diameters: tuple[float, float]  # metres: of the dishes at the two ends of its baselines
    band: tuple[float, float]  # Hz: the edges of its data
    window: tuple[float, float]  # Hz: those of its whole spectral windows, which tell the receiver
    start_time: float  # MS seconds


@dataclass(frozen=True, eq=False)
class PointingBeam:
    """The power of a baseline: the root of the product of its two dishes' `beams`."""

    aim: Direction
    beams: Sequence[PrimaryBeam]  # about the aim; one, if the dishes are alike
    lowest: float  # Hz

    @classmethod
    def of(cls, pointing: Pointing, file: Path | None) -> "PointingBeam":
        """From that FITS `file`, or else the telescope's own."""
        if file:
            return cls(pointing.aim, [read_own_beam(file, *pointing.band)], pointing.band[0])
        observed = *pointing.band, pointing.start_time, [pointing.window]
        sizes = dict.fromkeys(pointing.diameters)
        beams = [dish_beams(pointing.telescope, [size], *observed)[0][0] for size in sizes]
        return cls(pointing.aim, beams, pointing.band[0])

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        """At direction cosines about its aim."""
        first, *other = (beam.at(east, north, frequency) for beam in self.beams)
        return np.sqrt(first * other[0]) if other else first

    def radius(self, power: float = 0.0) -> float:
        """Radians: out to where it is over that `power`, at the lowest frequency."""
        east, north = np.multiply.outer([[1, -1, 0, 0], [0, 0, 1, -1]], _RADII)
        return float(_RADII[(self.at(east, north, self.lowest) > power).any(axis=0)].max(initial=0))

    @cached_property
    def reach(self) -> float:
        return self.radius()


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The pointings of a mosaic, with their primary beams and their joint sensitivity.

    It is also the `PrimaryBeam` of its image, whose power is the sensitivity.

    That has its peak of 1 at the `frequency`, and the `weights` sum to 1.
    """

    centre: Direction
    grid: Geometry
    frequency: float
    pointings: Sequence[Pointing]
    weights: Sequence[float]
    beam_file: Path | None = None
    _sensitivities: OrderedDict[tuple[float, ...], np.ndarray] = field(
        default_factory=OrderedDict, init=False
    )

    @cached_property
    def beams(self) -> list[PointingBeam]:
        return [PointingBeam.of(pointing, self.beam_file) for pointing in self.pointings]

    @property
    def name(self) -> str:
        names = sorted({beam.name for each in self.beams for beam in each.beams})
        return f"{len(self.pointings)} pointings of {' and '.join(names)}"

    @property
    def warnings(self) -> tuple[str, ...]:
        said = (text for each in self.beams for beam in each.beams for text in beam.warnings)
        return tuple(dict.fromkeys(said))

    @cached_property
    def part(self) -> Geometry:
        """The grid of each pointing's part of the image."""
        pixels = 2 * max(beam.reach for beam in self.beams) / self.grid.cell + 2
        return Geometry(min(max(quick_size(pixels), 32), self.grid.size), self.grid.cell)

    def box(self, number: int) -> tuple[slice, slice]:
        """The rows and columns of that pointing's part."""
        east, north, _ = self.centre.cosines(self.pointings[number].aim)
        spare = self.grid.size - self.part.size
        y, x = (min(max(round(c / self.grid.cell) + spare // 2, 0), spare) for c in (north, -east))
        return slice(y, y + self.part.size), slice(x, x + self.part.size)

    def offset(self, number: int) -> tuple[int, int]:
        """y and x, in pixels from the image's centre to the middle of that part."""
        y, x = (side.start - (self.grid.size - self.part.size) // 2 for side in self.box(number))
        return y, x

    def powers(self, number: int, frequencies: Sequence[float]) -> np.ndarray:
        """(frequency, y, x) the beam B on that pointing's part."""
        y, x = (np.r_[side] - self.grid.size // 2 for side in self.box(number))
        return self._powers(number, -x * self.grid.cell, y[:, None] * self.grid.cell, frequencies)

    def factors(self, number: int, frequencies: Sequence[float]) -> np.ndarray:
        """(frequency, y, x) B/S on that part."""
        powers, joint = self.powers(number, frequencies), self.sensitivity(frequencies)
        joint = joint[:, *self.box(number)]
        return np.divide(powers, joint, out=np.zeros_like(powers), where=joint > 0)

    def sensitivity(self, frequencies: Sequence[float]) -> np.ndarray:
        """(frequency, y, x) S. The latest few are kept."""
        kept, key = self._sensitivities, tuple(map(float, frequencies))
        if (found := kept.get(key)) is None:
            found = kept[key] = np.sqrt(self._summed(key) * np.float32(self.dilution))
            for old in list(kept)[:-_KEPT_SENSITIVITIES]:
                kept.pop(old, None)
        return found

    @cached_property
    def dilution(self) -> float:
        """How many times its least variance is that of all its data on one pointing."""
        return 1 / float(self._summed([self.frequency]).max() or 1)

    def at(self, east: np.ndarray, north: np.ndarray, frequency: float) -> np.ndarray:
        each = (self._powers(n, east, north, [frequency])[0] for n in range(len(self.weights)))
        squares = (weight * power**2 for weight, power in zip(self.weights, each, strict=True))
        return np.sqrt(self.dilution * sum(squares))

    def _summed(self, frequencies: Sequence[float]) -> np.ndarray:
        total = np.zeros((len(frequencies), *self.grid.shape), np.float32)
        for number, weight in enumerate(self.weights):
            total[:, *self.box(number)] += (
                np.float32(weight) * self.powers(number, frequencies) ** 2
            )
        return total

    def _powers(
        self, number: int, east: np.ndarray, north: np.ndarray, frequencies: Sequence[float]
    ) -> np.ndarray:
        """At direction cosines about the image's centre."""
        beam = self.beams[number]
        east, north = TangentPlane.between(beam.aim, self.centre).cosines(east, north)
        least = _SIDELOBE * (np.maximum(abs(east), abs(north)) <= beam.reach)
        each = [np.maximum(beam.at(east, north, frequency), least) for frequency in frequencies]
        return np.array(each, np.float32)
