"""From an archive back to its operators."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.errors import ArchiveError, OptionError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.operators.engine import Engine
from mrop_plugin.operators.probe import probe, same_probe
from mrop_plugin.operators.sampling import Coverage, Sampling, analyse
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.storage import Storage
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

    @property
    def record(self) -> BandRecord:
        return self.contents.metadata.bands[self.number]

    @property
    def passband(self) -> Passband:
        """The frequencies that its operator can tell apart."""
        if self.model.keeps_frequencies:
            return self.sampling.passband
        # Where samples were kept without their frequencies, so were their weights.
        weighed = not self.model.stored_as.keeps_samples
        return Passband.single(self.sampling.passband.mean if weighed else self.record.frequency)

    @cached_property
    def measurements(self) -> np.ndarray:
        return self.contents.measurements(self.number)

    def shelved(self, shelf: Shelf) -> "OpenBand":
        """With its grid of weights on the `shelf`: that is as large as an image."""
        imaging = replace(self.sampling.imaging, factors=shelf.keep(self.sampling.imaging.factors))
        return replace(self, sampling=replace(self.sampling, imaging=imaging))

    def operator(self, engine: Engine) -> Storage:
        return self.model.stored_as(engine, self.model.layout, lambda: self.measurements)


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
    return OpenBand(contents, number, sampling, model)
