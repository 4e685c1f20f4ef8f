"""An archive on disk: its index, and the partitions that the index lists."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.archive.codecs.coding import Coder
from mrop_plugin.archive.codecs.rounding import MOST_TO_A_BYTE, unrounded
from mrop_plugin.archive.codecs.version1 import FirstCoder
from mrop_plugin.archive.container import (
    Damaged,
    Entry,
    Writer,
    damaged,
    open_container,
    split_pointing,
)
from mrop_plugin.archive.metadata import BandRecord, Metadata, PartitionRecord, parse
from mrop_plugin.archive.older import with_partitions
from mrop_plugin.archive.partition import Partition, exact_arrays, partition_folder, values_name
from mrop_plugin.archive.ranges import check_ranges
from mrop_plugin.core import limits
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import ArchiveError, OptionError
from mrop_plugin.core.progress import track
from mrop_plugin.core.stokes import in_order
from mrop_plugin.core.text import printable
from mrop_plugin.core.units import MS_EPOCH
from mrop_plugin.io.details import dishes_in
from mrop_plugin.io.formats import format_of, unread_format
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.registry import load_model, model_names
from mrop_plugin.sensing.streams import Streams

Key = tuple[Path, int | None, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Contents:
    """An archive that is open for reading: its metadata, and the way to its partitions.

    Its bands are those of its first Stokes plane. `plane` gives any as an archive of its own.
    """

    path: Path
    format_version: int
    checksum: str
    metadata: Metadata
    model: type[Model]
    entries: Mapping[str, Entry]
    lettered: bool = False  # whether a message must say which plane it is
    left_out: tuple[str, ...] = ()  # a warning of any damaged partitions that it goes without
    pointing: int | None = None  # its number, if its file holds a mosaic
    #: Metres: if this is not empty, it stands for only the baselines between dishes of those sizes
    dishes: tuple[float, ...] = ()

    @property
    def key(self) -> Key:
        """What its planes share, and no other archive of a run has."""
        return self.path, self.pointing, self.dishes

    @property
    def name(self) -> str:
        """As a message calls it."""
        which = [f"pointing {self.pointing}"] * (self.pointing is not None)
        which += [" × ".join(f"{size:g} m" for size in dict.fromkeys(self.dishes))] * bool(
            self.dishes
        )
        return self.path.name + f" ({', '.join(which)})" * bool(which)

    def plane(self, stokes: str) -> "Contents":
        metadata, entries = self.metadata, self.entries
        if number := metadata.stokes.index(stokes):
            within = ((name.partition("/"), entry) for name, entry in entries.items())
            entries = {name: entry for (folder, _, name), entry in within if folder == stokes}
        bands = (metadata.bands, *metadata.planes)[number]
        lettered = self.lettered or len(metadata.stokes) > 1
        metadata = replace(metadata, stokes=stokes, bands=bands, planes=())
        return replace(self, metadata=metadata, entries=entries, lettered=lettered)

    def same_coverage(self, other: "Contents", band: int) -> bool:
        """Whether `other`, a plane of the same archive, has this one's operator in that band."""
        one, two = (
            (plane.metadata.bands[band].settings, [p.coverage for p in plane.partitions(band)])
            for plane in (self, other)
        )
        return one == two

    def frequencies(self, band: int) -> np.ndarray:
        return self.entries[f"band{band}/frequencies"].read()

    def partitions(self, band: int) -> list[Partition]:
        metadata, record, coder = self.metadata, self.metadata.bands[band], None
        antennas, streams = len(metadata.observation.antennas), Streams.of(metadata.seed, band, ())
        if record.uvw_step is not None:
            kind = FirstCoder if self.format_version == 1 else Coder
            coder = kind(self.frequencies(band), record.uvw_step, antennas)
        remedy = " To go on without that partition, add --skip-damaged." * self.model.keeps_bins()
        return [
            replace(
                Partition.of(self.entries, band, listed, coder, antennas),
                streams=streams,
                name=self._name(band, listed),
                remedy=remedy,
            )
            for listed in record.partitions
        ]

    def _name(self, band: int, record: PartitionRecord) -> str:
        name = f"partition {record.number} of band {band}"
        name += f" of pointing {self.pointing}" * (self.pointing is not None)
        name += f" of Stokes {self.metadata.stokes}" * self.lettered
        if record.start is not None and record.end is not None:
            with suppress(OverflowError):
                start, end = (MS_EPOCH + timedelta(seconds=t) for t in (record.start, record.end))
                name += f", {start:%Y/%m/%d/%H:%M:%S} to {end:%H:%M:%S}"
        return name

    def has_weighted_bins(self, band: int) -> bool:
        """Whether its bins are means under the imaging weights, as before format 3."""
        binned = self.model.stores == "bins" or self.metadata.bands[band].settings.average
        return self.format_version < 3 and bool(binned)

    def measurements(self, band: int, variance: float) -> np.ndarray:
        """Those that the band's partitions share. If rounded, their `variance` sets the step."""
        record = self.metadata.bands[band]
        stored = self.entries[f"band{band}/{values_name(record.step)}"].read()
        if not record.step:
            return stored
        step, streams = record.step * variance**0.5, Streams.of(self.metadata.seed, band, ())
        try:
            return unrounded(stored, record.measurements, self.model.dtype, step, streams)
        except ValueError as error:
            raise damaged(self.path, error) from error

    def planned_factors(self, band: int) -> np.ndarray | None:
        """Each weight cell's factor, if they were fixed before the coverage was known."""
        entry = self.entries.get(f"band{band}/gains")
        return entry.read() if entry else None

    def loaded_blocks(self, band: int | None = None) -> Iterator[Block]:
        """The coverage of that `band` or of all, a block at a time."""
        for number in range(len(self.metadata.bands)) if band is None else [band]:
            for partition in self.partitions(number):
                yield from partition.loaded()

    def verify(self) -> None:
        """Check every byte. The error names each partition that is damaged."""
        if found := list(self._damage().values()):
            more = f"; and {len(found) - 10:,} more" * (len(found) > 10)
            causes = "; ".join(error.cause for error in found[:10]) + more
            commands = " image, selfcal and export can go on without it: add --skip-damaged."
            raise damaged(self.path, causes, commands * self.model.keeps_bins())

    def without_damage(self) -> "Contents":
        """With only its sound partitions, and a warning of the others."""
        if not self.model.keeps_bins():
            self.verify()
        if not (lost := self._damage()):
            return self

        def sound(stokes: str, number: int, band: BandRecord) -> BandRecord:
            kept = tuple(p for p in band.partitions if (stokes, number, p.number) not in lost)
            if kept == band.partitions:
                return band
            # What it counts and weighs is known again only once it is opened.
            whole = replace(band, partitions=kept, probe=())
            return whole if kept else BandRecord(band.low, band.high)

        metadata, names = self.metadata, "; ".join(e.cause.split(": ")[0] for e in lost.values())
        each = list(zip(metadata.stokes, (metadata.bands, *metadata.planes), strict=True))
        planes = [tuple(sound(stokes, *b) for b in enumerate(bands)) for stokes, bands in each]
        if not all(any(band.partitions for band in bands) for bands in planes):
            raise damaged(self.path, f"nothing is left without {names}")
        sizes = [
            sum(rows * channels for bands in version for b in bands for rows, channels in b.blocks)
            for version in (planes, [bands for _, bands in each])
        ]
        warning = (
            f"About {1 - sizes[0] / sizes[1]:.1%} of the data are damaged and left out: {names}."
        )
        metadata = replace(metadata, bands=planes[0], planes=tuple(planes[1:]))
        checksum = f"{self.checksum} without {sorted(lost)}"
        return replace(self, metadata=metadata, checksum=checksum, left_out=(warning,))

    def _damage(self) -> dict[tuple[str, int, int], Damaged]:
        """By Stokes plane, band and partition. Damage outside the partitions is raised."""
        for name, entry in self.entries.items():
            if "/partition" not in name:
                entry.verify()
        planes, found = [self.plane(stokes) for stokes in self.metadata.stokes], {}
        bands = [(plane, n) for plane in planes for n in range(len(self.metadata.bands))]
        for plane, band in track(bands, "Checking the archive", len(bands)):
            for partition in plane.partitions(band):
                try:
                    partition.verify()
                except Damaged as error:
                    found[plane.metadata.stokes, band, partition.record.number] = error
        return found


def plane_writers(writer: Writer, stokes: str) -> list[Writer]:
    """The first plane's entries are at the top, and each other's in a folder of its letter."""
    return [writer, *map(writer.within, stokes[1:])]


def is_archive(path: Path) -> bool:
    """Whether it is meant for one. A Measurement Set is a folder."""
    known = path.is_dir() or format_of(path) or unread_format(path)
    return not known and (path.exists() or path.suffix == ".mrop")


def read_contents(path: Path, skip_damaged: bool = False) -> Contents:
    """Open an archive of one pointing."""
    first, *others = read_pointings(path, skip_damaged)
    if others:
        raise OptionError(f"{path} is a mosaic of {1 + len(others)} pointings: choose one of them.")
    return first


def read_pointings(path: Path, skip_damaged: bool = False) -> list[Contents]:
    """Open an archive, and give each of its pointings as an archive of its own.

    Only its index is read, unless its damaged partitions are to be found.
    """
    meta, entries = open_container(path)
    if "pointings" not in meta:
        pointings = [_contents(path, meta, entries)]
    elif not (isinstance(listed := meta["pointings"], list) and len(listed) > 1):
        raise damaged(path, "its list of pointings is not one")
    else:
        folders: dict[str, dict[str, Entry]] = {}
        for name, entry in entries.items():
            folder, rest = split_pointing(name)
            folders.setdefault(folder, {})[rest] = entry
        if set(folders) != {f"pointing{number}/" for number in range(len(listed))}:
            raise damaged(path, "its entries are not those of its pointings")
        each = (_contents(path, own, folders[f"pointing{n}/"]) for n, own in enumerate(listed))
        pointings = [replace(contents, pointing=number) for number, contents in enumerate(each)]
    return [contents.without_damage() if skip_damaged else contents for contents in pointings]


def _contents(path: Path, meta: dict[str, Any], entries: dict[str, Entry]) -> Contents:
    try:
        if meta["format_version"] < 3:
            meta, entries = with_partitions(meta, entries)
        metadata = _with_dishes(parse(Metadata, meta))
        _check_planes(metadata)
        known = meta["format_version"], meta["checksum"], metadata, _model(path, metadata)
        contents = Contents(path, *known, entries)
        for plane in map(contents.plane, metadata.stokes):
            check_ranges(plane.metadata)
            _check_entries(plane.metadata, plane.model, plane.entries)
        if metadata.details:
            counts = (entries[f"band{n}/frequencies"].shape[0] for n in range(len(metadata.bands)))
            metadata.details.check(len(metadata.observation.antennas), sum(counts))
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    return contents


def _with_dishes(metadata: Metadata) -> Metadata:
    """The antennas' positions and diameters stand only in the subtables, if there are any."""
    if not metadata.subtables:
        return metadata
    positions, diameters = dishes_in(metadata.subtables, len(metadata.observation.antennas))
    observation = replace(metadata.observation, positions=positions, diameters=diameters)
    return replace(metadata, observation=observation)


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

    def expect_values(folder: str, count: int, step: float) -> None:
        name = f"{folder}/{values_name(step)}"
        expect(name, "|u1" if step else model.dtype, None if step else (count,))
        if count > MOST_TO_A_BYTE * entries[name].array_bytes:
            raise ValueError(f"{name} is too small for its measurements")

    width = metadata.fov.cells * metadata.weighting.grid
    for number, band in enumerate(metadata.bands):
        expect(f"band{number}/frequencies", "<f8", None)
        if f"band{number}/gains" in entries:
            expect(f"band{number}/gains", "<f8", (width // 2, width))
        if band.partitions and not model.keeps_bins():
            expect_values(f"band{number}", band.measurements, band.step)
        if band.partitions and (model.stores == "visibilities") != (band.uvw_step is None):
            raise ValueError("its blocks do not suit its sensing model")
        most = entries[f"band{number}/frequencies"].shape[0]
        for partition in band.partitions:
            folder = partition_folder(number, partition.number)
            if model.stores == "bins":
                expect_values(folder, partition.bins, partition.step)
            for n, (rows, channels) in enumerate(partition.blocks):
                if not (0 < channels <= most and 0 < rows * channels <= limits.MAX_BLOCK_SAMPLES):
                    raise ValueError("a block has an impossible size")
                if band.uvw_step is not None:
                    expect(f"{folder}/block{n}", "|u1", None)
                for name, kind in () if band.uvw_step else exact_arrays(rows, channels).items():
                    expect(f"{folder}/block{n}/{name}", *kind)
