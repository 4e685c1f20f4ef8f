"""What a sensing model must provide. docs/development/adding-a-model.md has a complete example."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.limits import MAX_MEASUREMENTS
from mrop_plugin.sensing.layout import Layout, Windows


@dataclass(frozen=True)
class SensingSettings:
    """The sizes and choices that define a sensing model.

    Each is the user's choice, or None. A model fills in those that it uses, and they are archived.

    Attributes:
        measurements: D, the number of measurements of a band.
        projections: P, the number of rank-one projections of each batch.
        modulations: M, the number of sums that the batches are added into.
        modulation: How MROP sums the batches: "sparse" or "dense".
        average: The length of a bin in uv cells, or 0 for no averaging.
    """

    measurements: int | None = None
    projections: int | None = None
    modulations: int | None = None
    modulation: str | None = None
    average: float | None = None


class Model:
    """What all sensing models have in common. Others' models derive from `SensingModel`."""

    #: What an archive holds: the mean of each bin, or exact visibilities, in its partitions; or for
    #: the whole band, projections of the bins or their dirty image.
    stores: ClassVar[Literal["bins", "visibilities", "projections", "image"]]
    #: Of its measurements, before any rounding.
    dtype: ClassVar[str] = "<c8"
    #: The part of `--quantise` that they are rounded to.
    step_share: ClassVar[float] = 1.0
    #: The options of `compress` that apply. Giving any other is an error.
    accepts: ClassVar[frozenset[str]] = frozenset({"measurements"})
    #: `--average`, when it is not given.
    default_average: ClassVar[float] = 0.0
    #: Bytes of the archive for each measurement that is not rounded.
    bytes_each: ClassVar[int] = 8
    #: Whether the result depends on where blocks end, so that `--memory` must not move them.
    fixed_blocks: ClassVar[bool] = False
    #: A model that keeps the same bins with no projection, for `plan` and `auto` to compare.
    unprojected_twin: ClassVar[str | None] = None
    #: Whether the operator knows each visibility's frequency, and so can follow a spectrum in a
    #: band.
    keeps_frequencies: ClassVar[bool] = True

    def __init__(self, layout: Layout, settings: SensingSettings) -> None:
        self.layout = layout
        self.settings = self.resolve(settings)

    @classmethod
    def check_settings(cls, settings: SensingSettings) -> None:
        """Refuse, before any data are read, settings that are at odds with each other."""
        product = (settings.projections or 0) * (settings.modulations or 0)
        if product and settings.measurements not in (None, product):
            raise OptionError(
                f"--measurements {settings.measurements} is not --projections times "
                f"--modulations, {product}: leave one out."
            )
        if product > MAX_MEASUREMENTS:
            raise OptionError(f"D would be {product:,}, and the limit is {MAX_MEASUREMENTS:,}.")

    @classmethod
    def keeps_bins(cls) -> bool:
        """Whether each measurement is one bin, which can still be flagged or reweighted."""
        return cls.stores in ("bins", "visibilities")

    @classmethod
    def keeps_weights_open(cls) -> bool:
        """Whether each measurement still has its own baseline, times and channels."""
        return cls.keeps_bins() and cls.keeps_frequencies

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        """Give `settings` with `measurements` filled in, by default as the number of pixels.

        It must leave its own result unchanged.
        """
        return replace(settings, measurements=settings.measurements or self.layout.geometry.pixels)

    @property
    def measurements(self) -> int:
        """The number of measurements that the band keeps, which is the paper's D."""
        assert self.settings.measurements is not None
        return self.settings.measurements

    def folded_power(self) -> float:
        """The noise power that the model adds to `Layout.image_power`.

        A random projection spreads the noise of every bin over D values, and the adjoint
        returns it to the image on top of the noise that was there anyway.
        """
        return self.layout.window_power / self.measurements

    def variance(self) -> float:
        """Give the variance of each real number of the measurements, if they share one.

        It is for a noise of 1 at a natural weight of 1.
        """
        return self.layout.window_power / (2 * self.measurements)

    def white_power(self, layout: Layout) -> float:
        """What independent noise as large as the measurements' own would add to `image_power`."""
        return layout.image_power

    def noise_factor(self) -> float:
        """The noise at the image's centre, as a multiple of the noise with no compression."""
        return math.sqrt(1 + self.folded_power() / self.layout.image_power)

    def seconds(self) -> float:
        """A rough time for one application on one core, if that may be long; else 0."""
        return 0.0

    def keep(self, block: Block, batches: np.ndarray) -> Block | None:
        """What a yardstick stores of `block`, whose visibilities have (row, channel) `batches`."""
        return block


class SensingModel(Model, ABC):
    """The base class of a sensing model of your own, which projects a band's bins.

    It is a real-linear map from the values of all bins to D complex measurements.

    It must be scaled so that, on average over its random numbers, adjoint(forward(x)) = x.
    """

    stores = "projections"

    def white_power(self, layout: Layout) -> float:
        """Give the power that noise as large as the measurements' own would add to the image."""
        return layout.window_power / self.measurements

    def batch_offsets(self, antenna1: np.ndarray, antenna2: np.ndarray) -> np.ndarray | int:
        """Give what to add to the batch of each baseline's bins.

        It is one whole number, or one for each pair of `antenna1` and `antenna2`. The default is 0.
        """
        return 0

    @abstractmethod
    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        """Project some of the band's bins.

        Args:
            windows: The bins' antennas and batches.
            values: Their complex weighted values, (window,).

        Returns:
            What they add to the (D,) complex measurements.
        """

    @abstractmethod
    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `forward`, under the inner product Re⟨·,·⟩.

        Args:
            windows: The bins that values are wanted for.
            measurements: Complex values, (D,).

        Returns:
            A complex value for each of the bins, (window,).
        """


class SampleModel(Model):
    """A yardstick: it stores the visibilities that `keep` gives, and projects none."""

    stores = "visibilities"
    accepts: ClassVar[frozenset[str]] = frozenset()
    # A visibility and its weight; the UVW come on top.
    bytes_each = 12

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        return replace(settings, measurements=settings.measurements or self.layout.samples)

    def folded_power(self) -> float:
        return 0.0
