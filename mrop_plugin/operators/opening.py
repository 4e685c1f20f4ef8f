"""From an archive back to its operators."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.coverage.weighting import Reweighting
from mrop_plugin.errors import ArchiveError, OptionError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gains import Gains
from mrop_plugin.geometry import Field
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.cadence import shortest_interval
from mrop_plugin.operators.engine import Engine, Held
from mrop_plugin.operators.late import reweighted, wide_response
from mrop_plugin.operators.probe import probe, same_probe
from mrop_plugin.operators.sampling import Coverage, Sampling
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.storage import Parts, Storage
from mrop_plugin.sensing.streams import Streams
from mrop_plugin.shelf import Shelf
from mrop_plugin.spectrum import Passband


@dataclass(frozen=True, eq=False)
class OpenBand:
    """A band of an archive, which owes nothing yet to the grid that it will be imaged on."""

    contents: Contents
    number: int
    sampling: Sampling
    model: Model
    record: BandRecord

    @property
    def passband(self) -> Passband:
        """The frequencies that its operator can tell apart."""
        if self.model.keeps_frequencies:
            return self.sampling.passband
        # Where samples were kept without their frequencies, so were their weights.
        weighed = not self.model.stored_as.keeps_samples
        return Passband.single(self.sampling.passband.mean if weighed else self.record.frequency)

    @property
    def antennas(self) -> dict[str, tuple[float, ...]]:
        """The names and positions of those that have data."""
        own = self.contents.metadata.observation
        return {own.antennas[n]: own.positions[n] for n in self.sampling.cadence.antennas}

    @cached_property
    def measurements(self) -> np.ndarray:
        stored = self.contents.measurements(
            self.number, lambda: self.sampling.variances(self.model)
        )
        stored *= self.sampling.late_factors()
        return stored

    def shelved(self, shelf: Shelf) -> "OpenBand":
        """With its grids of weights on the `shelf`: each is as large as an image."""
        sampling, late = self.sampling, self.sampling.late
        if late:
            late = replace(late, imaging=shelf.keep_fields(late.imaging, ["factors"]))
        imaging = shelf.keep_fields(sampling.imaging, ["factors"])
        return replace(self, sampling=replace(sampling, imaging=imaging, late=late))

    def seen(
        self, field: Field, weights: Reweighting | None, workers: Workers
    ) -> "OpenBand | None":
        """For an image of another `field`, or with other `weights`. None if they leave nothing."""
        sampling, model, record = self.sampling, self.model, self.record
        if weights:
            if not (found := reweighted(sampling, weights, workers)):
                return None
            sampling, price = found
            assert sampling.late is not None
            ratio = sampling.layout.image_power / self.sampling.layout.image_power
            model = self.contents.model(sampling.layout, record.settings)
            record = replace(
                record,
                noise_factor=record.noise_factor * price,
                image_noise=record.image_noise * ratio**0.5,
                weight=sampling.late.total,
            )
        if sampling.response and is_wider(field, sampling.coverage.field):
            sampling = replace(sampling, response=wide_response(sampling, field, workers))
        response = sampling.response.worst(field) if sampling.response else 1.0
        record = replace(record, corner_noise_factor=record.noise_factor / response**0.5)
        return OpenBand(self.contents, self.number, sampling, model, record)

    def calibrated(self, gains: Gains | None) -> "OpenBand":
        """With those `gains` in its operator. `find_unsolved` tells whether they suit it."""
        observation = self.contents.metadata.observation
        own = gains and gains.of(observation.antennas, observation.positions)
        band = copy(self)  # keeps the measurements, if they have been read
        vars(band)["sampling"] = replace(self.sampling, gains=own)
        return band

    def operator(self, parts: Engine | Held) -> Storage:
        return self.model.stored_as(
            cast(Parts, parts), self.model.layout, lambda: self.measurements
        )


def is_wider(field: Field, own: Field) -> bool:
    """By more than rounding an image's size to whole pixels could make it."""
    return field.width > 1.02 * own.width


def supported_interval(contents: Contents, workers: Workers) -> float | None:
    """`Metadata.shortest_interval`, which the first format does not record."""
    metadata = contents.metadata
    if contents.format_version > 1:
        return metadata.shortest_interval
    live = (open_band(contents, n, workers) for n, own in enumerate(metadata.bands) if own.blocks)
    return shortest_interval([(band.sampling.cadence, band.model) for band in live])


def open_band(contents: Contents, number: int, workers: Workers) -> OpenBand:
    """Work out a band's weights and windows again, and check them against the archive's probe."""
    metadata, record = contents.metadata, contents.metadata.bands[number]
    coverage = Coverage(
        metadata.field,
        metadata.weighting,
        record.settings.average or 0,
        Streams.of(metadata.seed, number, metadata.observation.antennas),
        contents.frequencies(number),
        contents.blocks(number),
        contents.planned_factors(number),
        metadata.max_interval,
    )
    sampling = analyse(coverage, metadata.geometry, workers)
    try:
        model = contents.model(sampling.layout, record.settings)
    except OptionError as error:
        raise damaged(contents.path, error) from error
    if model.settings != record.settings or not same_probe(probe(sampling, model), record.probe):
        raise ArchiveError(
            f"The '{metadata.sensing}' operator built here is not the one that wrote "
            f"{contents.path}, so its image would be wrong. It was written by {metadata.software} "
            f"with the model from {metadata.provider}: use that release, and report this."
        )
    return OpenBand(contents, number, sampling, model, record)
