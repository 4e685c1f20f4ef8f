"""What a sensing model is given, and what it must provide.

By the time a model sees them, the samples have been weighted and gathered into windows, each with
the value ΣWv / √ΣW, where the imaging weights W sum to 1. Without averaging, every usable sample
is a window of its own. docs/adding-a-model.md has a complete example.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.geometry import Geometry
from mrop_plugin.sensing.streams import Streams


@dataclass(frozen=True, eq=False)
class Windows:
    """Some of a band's windows, by rising batch. All four arrays are (window,).

    A window that spans a long time may come in several parts, in different calls.
    """

    antenna1: np.ndarray
    antenna2: np.ndarray  # always the greater
    batch: np.ndarray
    index: np.ndarray  # from 0 to Layout.windows; the same however the data are cut into blocks

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Windows":
        return Windows(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Layout:
    """A band's coverage in sum. Powers are for a noise of 1 at a natural weight of 1."""

    geometry: Geometry
    streams: Streams
    samples: int
    windows: int
    baselines: int
    image_power: float  # ΣW²σ²: the variance of the uncompressed dirty image, twice over
    window_power: float  # Σs, the sum of the windows' variances
    batch_weights: np.ndarray  # ΣW in each batch; empty with averaging
    batch_powers: np.ndarray  # Σs in each batch; empty with averaging

    @property
    def batches(self) -> int:
        """B: the integrations of one channel that hold a usable sample; 0 with averaging."""
        return len(self.batch_weights)


@dataclass(frozen=True)
class SensingSettings:
    """The user's choices, or None. A model fills in those that it uses, and they are archived."""

    measurements: int | None = None
    projections: int | None = None
    modulations: int | None = None
    modulation: str | None = None
    average: float | None = None


class Model:
    """What all sensing models have in common. Others' models derive from `SensingModel`."""

    #: The options of `compress` that apply. Giving any other is an error.
    accepts: ClassVar[frozenset[str]] = frozenset({"measurements"})
    #: `--average`, when it is not given.
    default_average: ClassVar[float] = 0.0
    #: Bytes of the archive for each measurement.
    bytes_each: ClassVar[int] = 8

    def __init__(self, layout: Layout, settings: SensingSettings) -> None:
        self.layout = layout
        self.settings = self.resolve(settings)

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        """`settings` with `measurements` filled in. Must leave its own result unchanged."""
        return replace(settings, measurements=settings.measurements or self.layout.geometry.pixels)

    @property
    def measurements(self) -> int:
        """D."""
        assert self.settings.measurements is not None
        return self.settings.measurements

    def folded_power(self) -> float:
        """The noise power that the model adds to `Layout.image_power`.

        A random projection spreads the noise of every window over D values, and the adjoint
        returns it to the image on top of the noise that was there anyway.
        """
        return self.layout.window_power / self.measurements

    def noise_factor(self) -> float:
        """The noise at the image's centre, as a multiple of the noise with no compression."""
        return math.sqrt(1 + self.folded_power() / self.layout.image_power)

    def seconds(self) -> float:
        """A rough time for one application on one core, if that may be long; else 0."""
        return 0.0


class SensingModel(Model, ABC):
    """A real-linear map from the values of all windows to D complex measurements.

    It must be scaled so that, on average over its random numbers, adjoint(forward(x)) = x.
    """

    def batch_offsets(self, antenna1: np.ndarray, antenna2: np.ndarray) -> np.ndarray | int:
        """What to add to the batch of each baseline's windows."""
        return 0

    @abstractmethod
    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        """What `windows`, with complex `values`, add to the (D,) measurements."""

    @abstractmethod
    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        """The adjoint of `forward` under Re⟨·,·⟩: a complex value for each of `windows`."""


class SampleModel(Model, ABC):
    """A yardstick: it keeps visibilities, with their exact UVW and weights, and projects none."""

    accepts: ClassVar[frozenset[str]] = frozenset()
    # A visibility and its weight; the UVW come on top.
    bytes_each = 12
    #: Whether the result depends on where blocks end, so that `--memory` must not move them.
    fixed_blocks: ClassVar[bool] = False

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        return replace(settings, measurements=settings.measurements or self.layout.samples)

    def folded_power(self) -> float:
        return 0.0

    @abstractmethod
    def keep(self, block: Block, batches: np.ndarray) -> Block | None:
        """What to store of `block`, whose samples belong to `batches` (row, channel)."""
