"""From an archive back to its operators."""

from dataclasses import dataclass
from pathlib import Path

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents, read_contents
from mrop_plugin.errors import ArchiveError, OptionError
from mrop_plugin.execution.workers import Workers, local_workers
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.operators.engine import Engine
from mrop_plugin.operators.probe import probe, same_probe
from mrop_plugin.operators.public import ImagingOperator, Operator, operator_class
from mrop_plugin.operators.sampling import Coverage, Sampling, analyse
from mrop_plugin.options.declaration import PathLike, as_path
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import Streams
from mrop_plugin.units import Measure

_DEFAULT_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False)
class OpenBand:
    contents: Contents
    number: int
    sampling: Sampling
    model: Model

    def operator(self, gridder: Gridder, workers: Workers) -> ImagingOperator:
        engine = Engine(self.sampling, self.model, workers, gridder)
        return operator_class(self.model)(
            engine, self.model, gridder, lambda: self.contents.measurements(self.number)
        )


def open_band(contents: Contents, number: int, workers: Workers) -> OpenBand:
    """Work out a band's weights and windows again, and check them against the archive's probe."""
    metadata, record = contents.metadata, contents.metadata.bands[number]
    coverage = Coverage(
        metadata.geometry,
        metadata.weighting,
        record.settings.average or 0,
        Streams.of(metadata.seed, number, metadata.observation.antennas),
        contents.frequencies(number),
        contents.blocks(number),
        contents.planned_factors(number),
    )
    sampling = analyse(coverage, workers)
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


class Archive:
    """An archive whose checksums have been verified. `open_archive` makes one."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        metadata = contents.metadata
        self.path: Path = contents.path
        #: The name of its sensing model.
        self.sensing: str = metadata.sensing
        #: Pixels a side.
        self.size: int = metadata.geometry.size
        #: Pixel size in radians.
        self.cell: float = metadata.geometry.cell
        #: The centre of each band in Hz.
        self.frequencies: tuple[float, ...] = tuple(band.frequency for band in metadata.bands)

    def operator(
        self,
        band: int = 0,
        *,
        gridder: Gridder | None = None,
        threads: int | None = None,
        memory: Measure = "2GB",
    ) -> Operator:
        """The measurement operator of a band. The default gridder is ducc0's, good to 1e-7."""
        bands = self._contents.metadata.bands
        usable = [number for number, record in enumerate(bands) if record.blocks]
        if band not in usable:
            raise OptionError(f"{self.path} has no data in a band {band}: choose from {usable}.")
        workers = local_workers(threads, memory)
        opened = open_band(self._contents, band, workers)
        gridder = gridder or WGridder((self.size, self.size), self.cell, _DEFAULT_ACCURACY)
        return opened.operator(gridder, workers)

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r}, {self.sensing}, {len(self.frequencies)} band(s))"


def open_archive(path: PathLike) -> Archive:
    """Open an archive, to use its operators with another solver."""
    return Archive(read_contents(as_path(path)))
