"""How a model's measurements are stored, and the operator Φ that goes with that.

A model names one of these as its `stored_as`. Φ is a sum over the parts of a band, which the
engine may spread over threads or a cluster. A function of a part is sent to where the part is, with
all that it refers to, so it must not refer to `self`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from mrop_plugin.linear import Linear
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.scattered import Scattered


class Part(Protocol):
    """Some of a band's windows."""

    @property
    def chain(self) -> Linear:
        """From the sky to the windows' values: from an image, or a stack of spectral terms."""

    @property
    def flat_chain(self) -> Linear:
        """From one image with a flat spectrum to the windows' values."""

    @property
    def projection(self) -> Linear:
        """From the windows' values to what they add to the measurements."""

    @property
    def place(self) -> slice:
        """Where its samples lie among the band's."""

    @property
    def indices(self) -> np.ndarray:
        """Each window's place among the band's."""

    @property
    def layout(self) -> Layout: ...

    def centre_values(self) -> np.ndarray:
        """The windows' values for 1 Jy at the phase centre."""

    def stored_values(self) -> np.ndarray:
        """The windows' values, from the visibilities that the archive keeps."""


class Parts(Protocol):
    """All the parts of a band. `total` and `each` apply `function` to each."""

    def total(self, function: Callable[[Part], Any]) -> Any: ...

    def each(self, function: Callable[[Part], Any]) -> Iterator[Any]: ...

    def weight_image(self, noise: bool) -> np.ndarray: ...


#: Takes some of what a model leaves of the measurements, and the place of the first among all.
#: It gives sums that add to those of the rest, and may change the values on their way back.
Judge = Callable[[np.ndarray, int], Any]


def _power(values: np.ndarray, _: int) -> float:
    return float(np.vdot(values, values).real)


class Storage(Linear):
    """Φ, from an image [y, x] to a band's (D,) measurements, which `load` reads."""

    #: Of the measurements in the archive.
    dtype: ClassVar[str] = "<c8"
    #: Whether the archive's blocks hold visibilities and exact UVW, in place of measurements.
    keeps_samples: ClassVar[bool] = False
    #: Whether the model is a `SensingModel`, whose windows must come by rising batch.
    projects: ClassVar[bool] = False
    #: Whether the measurements are an image, which fixes the grid.
    is_gridded: ClassVar[bool] = False
    #: Whether each measurement is one window, so that it can still be given another weight.
    keeps_windows: ClassVar[bool] = False
    #: The part of `--quantise` that its measurements are rounded to.
    step_share: ClassVar[float] = 1.0

    def __init__(self, parts: Parts, layout: Layout, load: Callable[[], np.ndarray]) -> None:
        self.parts, self.layout, self.load = parts, layout, load

    @staticmethod
    def measure(part: Part, values: np.ndarray) -> Any:
        """What a part's (window,) `values` give. It takes the data and a model alike.

        Those of several parts add, and `np.asarray` of their sum is the measurements.
        """
        return values

    @staticmethod
    def variances(layout: Layout, count: int, powers: Callable[[], np.ndarray]) -> Any:
        """Of each real number of `count` measurements, for unit noise: one for all, or (D,).

        `powers` gives the windows' own variances, s.
        """
        return layout.window_power / (2 * count)

    @staticmethod
    def white_power(layout: Layout, count: int) -> float:
        """What independent noise of those `variances` would add to `Layout.image_power`."""
        return layout.window_power / count

    @cached_property
    def measurements(self) -> np.ndarray:
        return self.load()

    def forward(self, image: np.ndarray) -> np.ndarray:
        measure = self.measure
        return np.asarray(self.parts.total(lambda part: measure(part, part.chain.forward(image))))

    def dirty(self) -> np.ndarray:
        return self.adjoint(self.measurements)

    def psf(self) -> np.ndarray:
        """The dirty image of 1 Jy at the phase centre."""
        return self.parts.weight_image(noise=False)

    def leftover(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        """What a stack of terms leaves of the data: its image, and its power over unit noise's."""
        image, power = self.compare(
            lambda part: part.chain.forward(sky), lambda part, left: part.flat_chain.adjoint(left)
        )
        return image, power / self.layout.window_power

    def compare(
        self,
        foretell: Callable[[Any], np.ndarray],
        back: Callable[[Any, np.ndarray], Any],
        judge: Judge = _power,
    ) -> tuple[Any, Any]:
        """The sums of what `back` and `judge` make of the data less a model.

        `foretell` gives the model's (window,) values in a part, and `back` takes what is left.
        """
        raise NotImplementedError

    def for_solver(self) -> "Storage":
        """The operator whose `dirty` and `normal` are the equations to solve."""
        return self


class Projections(Storage):
    """Every part adds to all the measurements."""

    projects = True

    @staticmethod
    def measure(part: Part, values: np.ndarray) -> Any:
        return part.projection.forward(values)

    def adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self.parts.total(lambda part: (part.projection @ part.chain).adjoint(measurements))

    def psf(self) -> np.ndarray:
        centre = self.parts.total(lambda part: part.projection.forward(part.centre_values()))
        return self.adjoint(centre)

    def compare(
        self,
        foretell: Callable[[Any], np.ndarray],
        back: Callable[[Any, np.ndarray], Any],
        judge: Judge = _power,
    ) -> tuple[Any, Any]:
        measure = self.measure
        model = self.parts.total(lambda part: measure(part, foretell(part)))
        left = self.measurements - np.asarray(model)
        sums = judge(left, 0)
        return self.parts.total(lambda part: back(part, part.projection.adjoint(left))), sums


class KeptWindows(Projections):
    """Each measurement is one window, so a part adds only to its own."""

    keeps_windows = True

    @staticmethod
    def measure(part: Part, values: np.ndarray) -> Any:
        return Scattered(part.layout.windows, ((part.indices, values),))

    @staticmethod
    def variances(layout: Layout, count: int, powers: Callable[[], np.ndarray]) -> Any:
        return powers() / 2

    @staticmethod
    def white_power(layout: Layout, count: int) -> float:
        return layout.image_power

    def psf(self) -> np.ndarray:
        return self.parts.weight_image(noise=False)


class Visibilities(Storage):
    """Each part has measurements of its own, so they need never be held all at once."""

    keeps_samples = keeps_windows = True

    @cached_property
    def measurements(self) -> np.ndarray:
        return np.concatenate(list(self.parts.each(lambda part: part.stored_values())))

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self.parts.each(lambda part: part.chain.forward(image))))

    def adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self.parts.total(lambda part: part.chain.adjoint(measurements[part.place]))

    def normal(self, image: np.ndarray) -> np.ndarray:
        return self.parts.total(lambda part: part.chain.normal(image))

    def dirty(self) -> np.ndarray:
        return self.parts.total(lambda part: part.chain.adjoint(part.stored_values()))

    def compare(
        self,
        foretell: Callable[[Any], np.ndarray],
        back: Callable[[Any, np.ndarray], Any],
        judge: Judge = _power,
    ) -> tuple[Any, Any]:
        def of(part: Part) -> np.ndarray:
            left, both = part.stored_values() - foretell(part), np.empty(2, object)
            both[1] = judge(left, part.place.start)
            both[0] = back(part, left)
            return both  # an array, so that those of two parts add

        returned, sums = self.parts.total(of)
        return returned, sums
