"""An archive on disk, with its entries matched to its metadata."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin import limits
from mrop_plugin.archive.blocks import CodedBlock, ExactBlock, StoredBlock, block_name, exact_parts
from mrop_plugin.archive.container import Entry, Writer, damaged, open_container
from mrop_plugin.archive.metadata import Metadata, parse
from mrop_plugin.archive.ranges import check_ranges
from mrop_plugin.archive.rounding import MOST_TO_A_BYTE, unrounded
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.coding import Coder
from mrop_plugin.coverage.version1 import FirstCoder
from mrop_plugin.errors import ArchiveError
from mrop_plugin.progress import track
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.registry import load_model, model_names
from mrop_plugin.sensing.streams import Streams
from mrop_plugin.stokes import in_order
from mrop_plugin.text import printable


@dataclass(frozen=True, eq=False)
class Contents:
    """Its bands are those of its first Stokes plane. `plane` gives any as an archive of its own."""

    path: Path
    format_version: int
    checksum: str
    metadata: Metadata
    model: type[Model]
    entries: Mapping[str, Entry]

    def plane(self, stokes: str) -> "Contents":
        metadata, entries = self.metadata, self.entries
        if number := metadata.stokes.index(stokes):
            within = ((name.partition("/"), entry) for name, entry in entries.items())
            entries = {name: entry for (folder, _, name), entry in within if folder == stokes}
        bands = (metadata.bands, *metadata.planes)[number]
        metadata = dataclasses.replace(metadata, stokes=stokes, bands=bands, planes=())
        return dataclasses.replace(self, metadata=metadata, entries=entries)

    def same_coverage(self, other: "Contents", band: int) -> bool:
        """Whether `other`, a plane of the same archive, has this one's operator in that band."""

        def coverage(own: Contents) -> list[Entry]:
            names = (name for name in own.entries if name.startswith(block_name(band, "")))
            return [own.entries[name] for name in names if not name.endswith("/visibilities")]

        one, two = (own.metadata.bands[band] for own in (self, other))
        return one.settings == two.settings and coverage(self) == coverage(other)

    def frequencies(self, band: int) -> np.ndarray:
        return self.entries[f"band{band}/frequencies"].read()

    def measurements(self, band: int, variances: Callable[[], np.ndarray | float]) -> np.ndarray:
        """If they are rounded, the steps follow from their `variances` for unit noise."""
        metadata, record = self.metadata, self.metadata.bands[band]
        if not record.step:
            return self.entries[f"band{band}/measurements"].read()
        packed, kind = self.entries[f"band{band}/rounded"].read(), self.model.stored_as.dtype
        steps = record.step * np.sqrt(variances(), dtype=float)
        streams = Streams.of(metadata.seed, band, ())
        try:
            return unrounded(packed, record.measurements, kind, steps, streams)
        except ValueError as error:
            raise damaged(self.path, error) from error

    def planned_factors(self, band: int) -> np.ndarray | None:
        """Each weight cell's factor, if they were fixed before the coverage was known."""
        entry = self.entries.get(f"band{band}/gains")
        return entry.read() if entry else None

    def loaded_blocks(self) -> Iterator[Block]:
        """The coverage of all its bands, a block at a time."""
        for band in range(len(self.metadata.bands)):
            yield from (stored.load() for stored in self.blocks(band))

    def blocks(self, band: int) -> list[StoredBlock]:
        record, antennas = self.metadata.bands[band], len(self.metadata.observation.antennas)
        named = [(block_name(band, i), shape) for i, shape in enumerate(record.blocks)]
        if record.uvw_step is not None:
            kind = FirstCoder if self.format_version == 1 else Coder
            coder = kind(self.frequencies(band), record.uvw_step, antennas)
            return [CodedBlock(self.entries[name], coder, shape) for name, shape in named]
        parts = exact_parts(0, 0)
        return [
            ExactBlock({part: self.entries[f"{name}/{part}"] for part in parts}, antennas, shape)
            for name, shape in named
        ]


def plane_writers(writer: Writer, stokes: str) -> list[Writer]:
    """The first plane's entries are at the top, and each other's in a folder of its letter."""
    return [writer, *map(writer.within, stokes[1:])]


def write_band(
    writer: Writer,
    band: int,
    frequencies: np.ndarray,
    measurements: np.ndarray | None,
    planned_factors: np.ndarray | None,
) -> None:
    """The entries of a band, beyond its blocks. Rounded `measurements` come as their bytes."""
    writer.add(f"band{band}/frequencies", frequencies, deflate=True)
    if measurements is not None:
        name = "rounded" if measurements.dtype == np.uint8 else "measurements"
        writer.add(f"band{band}/{name}", measurements)
    if planned_factors is not None:
        writer.add(f"band{band}/gains", planned_factors, deflate=True)


def finish(writer: Writer, metadata: Metadata) -> None:
    writer.finish(dataclasses.asdict(metadata))


def read_contents(path: Path) -> Contents:
    """Open an archive and check every byte of it."""
    meta, entries = open_container(path)
    try:
        metadata = parse(Metadata, meta)
        _check_planes(metadata)
        known = meta["format_version"], meta["checksum"], metadata, _model(path, metadata)
        contents = Contents(path, *known, entries)
        for plane in map(contents.plane, metadata.stokes):
            check_ranges(plane.metadata)
            _check_entries(plane.metadata, plane.model, plane.entries)
        if metadata.details:
            counts = (entries[f"band{n}/frequencies"].shape[0] for n in range(len(metadata.bands)))
            metadata.details.check(len(metadata.observation.antennas), sum(counts))
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    distinct = dict.fromkeys(entries.values())
    for entry in track(distinct, "Checking the archive", len(distinct)):
        entry.verify()
    return contents


def _model(path: Path, metadata: Metadata) -> type[Model]:
    if metadata.sensing not in model_names():
        raise ArchiveError(
            f"{path} needs the sensing model '{printable(metadata.sensing)}', which is not "
            f"installed: install the package {printable(metadata.provider)}."
        )
    try:
        return load_model(metadata.sensing)
    except ValueError as error:
        raise ArchiveError(f"Cannot open {path}. {error}") from error


def _check_planes(metadata: Metadata) -> None:
    counts = [len(bands) for bands in (metadata.bands, *metadata.planes)]
    if metadata.stokes != in_order(metadata.stokes) or counts != counts[:1] * len(metadata.stokes):
        raise ValueError("its Stokes planes contradict each other")


def _check_entries(metadata: Metadata, model: type[Model], entries: Mapping[str, Entry]) -> None:
    """Every entry must have the type and shape that the settings imply, before any is read."""

    def expect(name: str, dtype: str, shape: tuple[int, ...] | None) -> None:
        entry = entries[name]
        if entry.dtype != dtype or entry.shape != (shape or entry.shape[:1]):
            raise ValueError(f"{name} does not have the size that its settings imply")

    storage, width = model.stored_as, metadata.field.cells * metadata.weighting.grid
    for number, band in enumerate(metadata.bands):
        expect(f"band{number}/frequencies", "<f8", None)
        if f"band{number}/gains" in entries:
            expect(f"band{number}/gains", "<f8", (width // 2, width))
        if band.step:
            expect(name := f"band{number}/rounded", "|u1", None)
            if band.measurements > MOST_TO_A_BYTE * entries[name].array_bytes:
                raise ValueError(f"{name} is too small for its measurements")
        elif band.blocks and not storage.keeps_samples:
            expect(f"band{number}/measurements", storage.dtype, (band.measurements,))
        if band.blocks and storage.keeps_samples != (band.uvw_step is None):
            raise ValueError("its blocks do not suit its sensing model")
        for i, (rows, channels) in enumerate(band.blocks):
            most = entries[f"band{number}/frequencies"].shape[0]
            if not (0 < channels <= most and 0 < rows * channels <= limits.MAX_BLOCK_SAMPLES):
                raise ValueError("a block has an impossible size")
            if band.uvw_step is not None:
                expect(block_name(number, i), "|u1", None)
            else:
                for part, (dtype, shape) in exact_parts(rows, channels).items():
                    expect(f"{block_name(number, i)}/{part}", dtype, shape)
