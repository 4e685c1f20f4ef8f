"""A mosaic's model as one of its pointings sees it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import Passband, lagrange
from mrop_plugin.products.mosaic import Mosaic

# A polynomial spectrum is straight to 1 part in 10,000 between so many frequencies.
_STEPS = 65
# Dishes are the same if their diameters are within this part of each other.
_SAME_DISH = 0.02


@dataclass(frozen=True, eq=False)
class Pointed:
    """Gives a mosaic's model as the dishes with one aim see it.

    Some of a `mosaic`'s pointings, which share an aim. Several are of different dishes.
    """

    mosaic: Mosaic
    numbers: tuple[int, ...]

    @classmethod
    def of(cls, mosaic: Mosaic, aim: Direction, diameters: Sequence[float]) -> "Pointed":
        """For data with that `aim`, from dishes of those `diameters`. It may have no `numbers`."""
        near = [
            n for n, p in enumerate(mosaic.pointings) if p.aim.separation(aim) < mosaic.grid.cell
        ]

        def is_present(size: float) -> bool:
            return any(math.isclose(size, other, rel_tol=_SAME_DISH) for other in diameters)

        alike = [n for n in near if all(map(is_present, mosaic.pointings[n].diameters))]
        nearest = min((mosaic.pointings[n].aim.separation(aim) for n in alike or near), default=0)
        closest = (
            n for n in alike or near if mosaic.pointings[n].aim.separation(aim) <= nearest + 1e-9
        )
        return cls(mosaic, tuple(closest))

    @property
    def is_mixed(self) -> bool:
        """Whether its dishes differ, so that no one beam is right for all their baselines."""
        return len({self.mosaic.pointings[number].diameters for number in self.numbers}) > 1

    @property
    def box(self) -> tuple[slice, slice]:
        return self.mosaic.box(self.numbers[0])

    def factors(self, frequencies: Sequence[float]) -> np.ndarray:
        """(frequency, y, x) what turns the model in its `box` into the sky that it sees."""
        weights = [self.mosaic.weights[number] + 1e-30 for number in self.numbers]
        each = [self.mosaic.factors(number, frequencies) for number in self.numbers]
        return np.average(each, axis=0, weights=weights).astype(np.float32)

    def patches(
        self, bands: Sequence[tuple[float, float]], knots: int, sky: Callable[[float], np.ndarray]
    ) -> list[SkyPatch]:
        """One for each of the `bands`, which are given by their edges, exact at so many `knots`.

        `sky` gives the model in its `box` at a frequency.
        """
        mosaic, patches = self.mosaic, []
        edges = pairwise(
            [0, *((one[1] + other[0]) / 2 for one, other in pairwise(bands)), math.inf]
        )
        for (low, high), band in zip(bands, edges, strict=True):
            exact = Passband(np.array([low, high]), np.ones(2)).knots(knots if low < high else 1)
            steps = np.unique(np.linspace(low, high, _STEPS))
            spectra = lagrange(np.log(exact), np.log(steps))
            pixels = self.factors(exact.tolist()) * np.array(
                [sky(frequency) for frequency in exact]
            )
            where = mosaic.centre, mosaic.grid.cell
            patches.append(
                SkyPatch(*where, pixels, steps, spectra, mosaic.offset(self.numbers[0]), band)
            )
        return patches
