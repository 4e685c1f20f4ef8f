"""A band's partitions, and what must be known of them all before any bin can be weighted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.archive.partition import Partition
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.core.weighting import ImagingWeights, Weighting
from mrop_plugin.operators.bin_rule import BinRule
from mrop_plugin.operators.cadence import Cadence
from mrop_plugin.operators.response import Response, WideResponse
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import Streams


@dataclass(frozen=True, eq=False)
class Coverage:
    """A band's partitions, and the settings that turn their visibilities into bins."""

    fov: FieldOfView
    weighting: Weighting
    average: float
    streams: Streams
    frequencies: np.ndarray
    partitions: Sequence[Partition]
    max_interval: float | None = None  # seconds
    planned_factors: np.ndarray | None = None  # in place of those that the density would give
    #: Whether a bin is a mean under the imaging weights, as in formats 1 and 2, and not the natural
    weighted_bins: bool = False
    by_channel: bool = False  # whether each bin has one channel, as in a cube

    @property
    def rule(self) -> BinRule:
        return BinRule.of(
            self.fov, self.frequencies, self.average, self.max_interval, self.by_channel
        )


@dataclass(frozen=True, eq=False)
class Baselines:
    """What one partition holds of each of its baselines. The arrays are (baseline,)."""

    numbers: np.ndarray  # rising, as `baseline_number` gives them
    rows: np.ndarray
    ranks: np.ndarray  # how many bins it has, with the empty ones
    earlier_ranks: np.ndarray  # how many it had in the partitions before
    w: np.ndarray  # metres: the mean of |w|
    #: Where its first bin lies in the band's list of those that are not empty. Without averaging
    #: that list does not go by baseline, and only the first of these counts.
    first_bins: np.ndarray
    first_batch: int  # without averaging
    frequencies: np.ndarray  # (channel,) those that hold data


@dataclass(frozen=True, eq=False)
class Sampling:
    """A band's coverage with its weights: all that is needed to make any of its bins."""

    coverage: Coverage
    baselines: Sequence[Baselines]  # for each partition
    imaging: ImagingWeights
    imaging_total: float  # the sum of the imaging weights, before they are scaled to sum to 1
    within: ImagingWeights | None  # the weights within a bin, unless they are the natural ones
    within_total: float  # what those are divided by
    gains: Gains | None = None  # of the coverage's antennas, in their order

    def cached(self, disk_cache: DiskCache) -> "Sampling":
        """With its grids of weights in the `disk_cache`: each is as large as an image."""
        imaging = disk_cache.keep_fields(self.imaging, ["factors"])
        if self.within is self.imaging:
            return replace(self, imaging=imaging, within=imaging)
        within = self.within and disk_cache.keep_fields(self.within, ["factors"])
        return replace(self, imaging=imaging, within=within)


@dataclass(frozen=True, eq=False)
class Summary:
    """A band's coverage in sum, under its imaging weights."""

    layout: Layout
    occupied_cells: int
    response: Response | WideResponse | None
    passband: Passband
    w_rms: float  # wavelengths
    cadence: Cadence
    #: The image's noise, over what it would be if each visibility kept its own imaging weight
    binning_price: float
    shortest: float  # wavelengths: the shortest baseline that has weight
    #: If the weights drop some visibilities: how many are left, and how many others were lost
    #: since they share a bin with one that is dropped
    left: int = 0
    lost_with_bins: int = 0


@dataclass(frozen=True, eq=False)
class WeightedBand:
    """Bins with their weights, their data and their sensing model: all that an operator needs."""

    sampling: Sampling
    summary: Summary
    model: Model
    partitions: Sequence[Partition]  # of one Stokes plane; the sampling's may be another's
