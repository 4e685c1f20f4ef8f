"""What the four searches of an archive share: its figures, and how a peak is put into words."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.checking.coarse import Baselines, Coarse
from mrop_plugin.checking.peaks import Errors, Peak
from mrop_plugin.checking.result import Limit, Loss
from mrop_plugin.core.units import format_angle, format_flux
from mrop_plugin.products.model import BandModel, SkyModel
from mrop_plugin.runtime.workers import Workers

# The images of one search may have this many pixels in all, or so many for each visibility.
_LEAST_PIXELS, _PIXELS_EACH = 2**25, 2


@dataclass(frozen=True, eq=False)
class Subject:
    """An archive that is to be searched. Its `workers` have its share of the memory."""

    contents: Contents
    frequencies: np.ndarray  # all its channels
    times: np.ndarray
    integration: float  # seconds
    antennas: int
    sky: SkyModel | None  # Stokes I
    workers: Workers

    @cached_property
    def sample(self) -> Baselines:
        return Baselines.of(self.contents)

    @property
    def bands(self) -> list[slice]:
        """Where each one's channels are among the `frequencies`."""
        counts = (
            len(self.contents.frequencies(n)) for n in range(len(self.contents.metadata.bands))
        )
        return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    @property
    def visibilities(self) -> int:
        return sum(band.visibilities for band in self.contents.metadata.bands)

    @property
    def pixels(self) -> int:
        """What the images of one search may have in all, for the sake of time."""
        return max(_LEAST_PIXELS, _PIXELS_EACH * self.visibilities)

    @property
    def thermal(self) -> bool:
        return all(band.noise_measured for band in self.contents.metadata.live_bands)

    def errors(self, coarse: Coarse, tolerance: float) -> Errors:
        return Errors(self._model, self.contents.metadata.observation.centre, coarse, tolerance)

    @cached_property
    def _model(self) -> BandModel | None:
        middle = float(np.median(self.frequencies))
        return replace(self.sky.at(middle), pixels=self.sky.apparent(middle)) if self.sky else None

    def loss(
        self, kind: str, thing: str, peak: Peak, flux: float, sigmas: float, rest: str, **more: Any
    ) -> Loss:
        """`thing` and `rest` are the words before and after its flux and its place."""
        place = self.contents.metadata.observation.centre.offset(peak.east, peak.north)
        apart = format_angle(math.asin(math.hypot(peak.east, peak.north)), digits=3)
        return Loss(
            kind=kind,
            what=f"{self.contents.name} lacks {thing}: {format_flux(flux)}/beam "
            f"({sigmas:,.0f}σ) at {place}, {apart} from the centre{rest}.",
            flux_jy=flux,
            significance=sigmas,
            position=(math.degrees(place.ra) % 360, math.degrees(place.dec)),
            **more,
        )


@dataclass(frozen=True, eq=False)
class Panel:
    """An image in σ, and for a series the highest peak at each frequency or time."""

    image: np.ndarray
    cell: float
    sigmas: float  # the threshold
    places: np.ndarray | None = None
    highest: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """The outcome of one search: a loss or else a limit, and what to draw.

    A loss is at that `peak`, and within the `span` of frequencies or times if it has one.
    """

    outcome: Loss | Limit
    panel: Panel | None = None
    peak: Peak | None = None
    span: tuple[float, float] | None = None
