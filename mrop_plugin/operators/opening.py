"""From an archive to its bands, each with its weights worked out again and checked."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.core.errors import ArchiveError, OptionError
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.core.warnings import Message
from mrop_plugin.core.weighting import Reweighting
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.operators.analysis import NothingSelected, analyse
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.operators.probe import probe, same_probe
from mrop_plugin.operators.sampling import Coverage, Sampling, Summary, WeightedBand
from mrop_plugin.operators.wide_response import wide_response
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import Streams


@dataclass(frozen=True, eq=False)
class OpenBand(WeightedBand):
    """A band of an archive, which owes nothing yet to the grid that it will be imaged on."""

    contents: Contents
    number: int
    record: BandRecord
    less: np.ndarray | None = None  # a model's projections, which are taken from the data's

    @property
    def passband(self) -> Passband:
        """The frequencies that its operator can tell apart."""
        if self.model.keeps_frequencies:
            return self.summary.passband
        # Where visibilities were kept without their frequencies, so were their weights.
        weighed = self.model.stores != "visibilities"
        return Passband.single(self.summary.passband.mean if weighed else self.record.frequency)

    @property
    def antennas(self) -> dict[str, tuple[float, ...]]:
        """The names and positions of those that have data."""
        known = self.contents.metadata.observation
        return {known.antennas[n]: known.positions[n] for n in self.summary.cadence.antennas}

    @cached_property
    def measurements(self) -> np.ndarray:
        stored = self.contents.measurements(self.number, self.model.variance())
        return stored if self.less is None else (stored - self.less).astype(stored.dtype)

    def of_plane(self, contents: Contents, record: BandRecord) -> "OpenBand":
        """The same band in another Stokes plane, whose `contents` have the same coverage."""
        partitions = contents.partitions(self.number)
        return replace(self, contents=contents, record=record, partitions=partitions, less=None)

    def cached(self, disk_cache: DiskCache) -> "OpenBand":
        return replace(self, sampling=self.sampling.cached(disk_cache))

    def calibrated(self, gains: Gains | None) -> "OpenBand":
        """With those `gains` in its operator. `find_unsolved` tells whether they suit it."""
        seen, stokes = self.contents.metadata.observation, self.contents.metadata.stokes[0]
        gains = gains and gains.for_data(seen.antennas, seen.positions, seen.aims, stokes)
        band = copy(self)  # keeps the measurements, if they have been read
        vars(band)["sampling"] = replace(self.sampling, gains=gains)
        return band


def coverage_of(contents: Contents, number: int) -> Coverage:
    metadata, record = contents.metadata, contents.metadata.bands[number]
    return Coverage(
        metadata.fov,
        metadata.weighting,
        record.settings.average or 0,
        Streams.of(metadata.seed, number, metadata.observation.antennas),
        contents.frequencies(number),
        contents.partitions(number),
        metadata.max_interval,
        contents.planned_factors(number),
        contents.has_weighted_bins(number),
        metadata.cube,
    )


def open_band(
    contents: Contents,
    number: int,
    workers: Workers,
    fov: FieldOfView | None = None,
    weights: Reweighting | None = None,
) -> OpenBand | None:
    """For an image of that `fov` and with those `weights`, if they are not the archive's own.

    Its record has the noise that follows from them. It is None if they leave nothing.
    """
    metadata, record = contents.metadata, contents.metadata.bands[number]
    coverage = coverage_of(contents, number)
    try:
        sampling, summary = analyse(coverage, metadata.geometry, workers, weights)
    except NothingSelected:
        if weights:
            return None
        raise damaged(contents.path, f"band {number} holds no data") from None
    try:
        settings = record.settings if record.probe else replace(record.settings, measurements=None)
        model = contents.model(summary.layout, settings)
    except OptionError as error:
        raise damaged(contents.path, error) from error
    _check(contents, record, sampling, model, workers)

    if weights or not record.probe:
        power = summary.layout.image_power * (1 + record.quantise**2 / 12)
        record = replace(
            record,
            settings=model.settings,
            visibilities=record.visibilities if record.probe else summary.layout.samples,
            noise_factor=record.noise_factor * summary.binning_price,
            image_noise=record.noise * (power / 2) ** 0.5,
            weight=sampling.imaging_total,
        )
    if fov:
        if summary.response and is_wider(fov, coverage.fov):
            summary = replace(summary, response=wide_response(sampling, model.layout, fov, workers))
        response = summary.response.worst(fov) if summary.response else 1.0
        record = replace(record, corner_noise_factor=record.noise_factor / response**0.5)
    return OpenBand(sampling, summary, model, coverage.partitions, contents, number, record)


def open_bands(
    contents: Contents, workers: Workers, weights: Reweighting | None = None
) -> Iterator[OpenBand]:
    """Those that hold data, one at a time."""
    live = (number for number, band in enumerate(contents.metadata.bands) if band.partitions)
    return filter(None, (open_band(contents, n, workers, weights=weights) for n in live))


def cost_of(chosen: Selection, left: Sequence[Summary], contents: Contents) -> Iterator[str]:
    """A warning of the visibilities that the bands which are `left` have lost with their bins."""
    kept, lost = sum(s.left for s in left), sum(s.lost_with_bins for s in left)
    whole = sum(band.visibilities for band in contents.metadata.bands)
    if lost:
        yield Message(
            "{} leaves {:.1%} of the visibilities. A bin that is partly dropped goes wholly, and "
            "that has cost {:,} of those that were chosen ({:.1%}).",
            str(chosen),
            kept / whole,
            lost,
            lost / (kept + lost),
        )


def _check(
    contents: Contents, record: BandRecord, sampling: Sampling, model: Model, workers: Workers
) -> None:
    """A band that has lost a partition has no probe, and a reweighted one has other powers."""
    starts = [int(part.first_bins[0]) for part in sampling.baselines]
    stated = [partition.bins for partition in record.partitions]
    same = model.stores != "bins" or np.diff([*starts, model.layout.windows]).tolist() == stated
    if record.probe:
        found = probe(sampling, model, workers.local_threads)
        # Older formats have more numbers for `averaged`, whose bins need no random ones.
        count = 2 if sampling.imaging.reweighting else 4 if model.keeps_bins() else None
        same &= same_probe(found[:count], record.probe[:count])
        same &= model.settings == record.settings
    if not same:
        metadata = contents.metadata
        raise ArchiveError(
            f"The '{metadata.sensing}' operator built here is not the one that wrote "
            f"{contents.path}, so its image would be wrong. It was written by {metadata.software} "
            f"with the model from {metadata.provider}: use that release, and report this."
        )


def is_wider(fov: FieldOfView, other: FieldOfView) -> bool:
    """By more than rounding an image's size to whole pixels could make it."""
    return fov.width > 1.02 * other.width


def supported_interval(contents: Contents, workers: Workers) -> float | None:
    """`Metadata.shortest_interval`, which the first format does not record."""
    if contents.format_version > 1:
        return contents.metadata.shortest_interval
    return shortest_interval([(b.summary.cadence, b.model) for b in open_bands(contents, workers)])
