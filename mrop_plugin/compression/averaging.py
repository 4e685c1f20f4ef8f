"""The one pass over an observation: each stretch of time becomes a container of its partitions.

A bin is the mean of its visibilities under their natural weights, so it needs nothing from any
other partition. Here the means are floats. They are rounded or projected when the archive is
sealed.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from mrop_plugin.archive.codecs.coding import Coder
from mrop_plugin.archive.codecs.tracks import uvw_step
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import plane_writers
from mrop_plugin.archive.metadata import PartitionRecord
from mrop_plugin.archive.partition import ExactBlock, partition_folder, record_of
from mrop_plugin.compression.floor import Floor
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.compression.scatter import Scatter
from mrop_plugin.compression.scope import Scope
from mrop_plugin.core.block import Block
from mrop_plugin.core.geometry import FieldOfView
from mrop_plugin.core.progress import track
from mrop_plugin.core.publishing import atomic
from mrop_plugin.io.reader import Reader
from mrop_plugin.io.tally import Tally
from mrop_plugin.io.time_ranges import TimeRange
from mrop_plugin.operators.bin_rule import BinRule, Runs, in_batch_order
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.runtime.workers import Workers


@dataclass(frozen=True)
class StretchRecord:
    """The index of one stretch's container. Each has an item for each Stokes plane."""

    tallies: tuple[Tally, ...]
    partitions: tuple[tuple[PartitionRecord | None, ...], ...]  # by band; None if it is blank
    all_zero: tuple[tuple[bool, ...], ...]


@dataclass(frozen=True, eq=False)
class _Read:
    """One band of one plane in one range of time."""

    block: Block  # with the coverage as it will be decoded, so that both sides hold one operator
    packed: np.ndarray | None  # that coverage; None if it is to be kept exactly
    scatter: Scatter
    floor: Floor


@dataclass(frozen=True, eq=False)
class Averager:
    """Reads and averages stretches of time. It holds nothing open, so any worker may use it."""

    reader: Reader
    recipe: Recipe
    fov: FieldOfView
    sidelobes: float  # as `Scope` has it
    antennas: int
    with_data: bool
    spare_bytes: float  # for sums that wait for their partition's end; the rest go to the disk

    @classmethod
    def of(cls, scope: Scope, recipe: Recipe, workers: Workers, with_data: bool) -> "Averager":
        observed = scope.geometry.fov, scope.sidelobes, len(scope.dataset.antennas)
        return cls(scope.reader, recipe, *observed, with_data, workers.memory / 4)

    def coder(self, band: int) -> Coder | None:
        """None where the blocks are to be exact."""
        if self.recipe.model.stores == "visibilities":
            return None
        frequencies = self.reader.bands[band].frequencies
        step = uvw_step(self.fov, frequencies[-1], self.sidelobes)
        return Coder(frequencies, step, self.antennas)

    def write_all(
        self, tasks: Sequence[tuple[int, list[TimeRange], Path]], workers: Workers, width: int
    ) -> None:
        """Each task is a stretch's number, its ranges of time, and the container to write."""
        label = "Compressing" if self.with_data else "Reading"
        if not workers.local:
            done = workers.each(_write_alone, tasks, workers.share(self), width=width)
            list(track(done, label, len(tasks)))
            return
        ranges = [time_range for _, stretch, _ in tasks for time_range in stretch]
        width = max(1, min(width, len(ranges)))
        each = partial(self.read, threads=workers.threads // width)
        read = track(threaded_map(each, ranges, width), label, len(ranges))
        for number, stretch, path in tasks:
            self.write(number, islice(read, len(stretch)), path)
        next(read, None)  # which ends its reports of progress

    def read(
        self, time_range: TimeRange, threads: int = 1
    ) -> list[tuple[list[_Read | None], Tally]]:
        """By Stokes plane, and then by band. Planes with one coverage have it coded once."""
        planes, codes = self.reader.read_planes(time_range, self.with_data, threads), {}

        def coded(numbered: tuple[int, Block | None]) -> _Read | None:
            band, block = numbered
            if block is None:
                return None
            if not (coder := self.coder(band)):
                return _Read(block, None, Scatter.of(block), Floor())
            if (key := id(block.weights)) not in codes:
                packed = coder.encode(block)
                codes[key] = packed, coder.decode(packed, *block.weights.shape)
            packed, decoded = codes[key]
            block = replace(decoded, visibilities=block.visibilities, differences=block.differences)
            scatter, floor = Scatter.of(block), Floor.of(block, self.fov)
            return _Read(replace(block, differences=None), packed, scatter, floor)

        threads = min(threads, len(self.reader.bands))
        return [([*threaded_map(coded, enumerate(each), threads)], tally) for each, tally in planes]

    def write(
        self, number: int, read: Iterator[list[tuple[list[_Read | None], Tally]]], path: Path
    ) -> None:
        """The container gets its name only when it is whole."""
        with (
            atomic(path) as hidden,
            Writer(hidden) as writer,
            closing(DiskCache(path, self.spare_bytes)) as disk_cache,
        ):
            writers = plane_writers(writer, self.reader.stokes)
            # A stretch of a cube reaches only a few of its bands.
            planes, tallies = [dict[int, _Partition]() for _ in writers], list[Tally]()
            for found in read:
                counted = [tally for _, tally in found]
                tallies = list(map(Tally.__add__, tallies, counted)) or counted
                for partitions, within, (bands, _) in zip(planes, writers, found, strict=True):
                    for n, band in enumerate(bands):
                        if band and n not in partitions:
                            partitions[n] = _Partition(self, within, n, number, disk_cache)
                        if band:
                            partitions[n].add(band)
                del found, bands, band
            each = [[plane.get(n) for n in range(len(self.reader.bands))] for plane in planes]
            records = tuple(tuple(p.finish() if p else None for p in plane) for plane in each)
            zero = tuple(tuple(p.all_zero if p else True for p in plane) for plane in each)
            writer.finish(asdict(StretchRecord(tuple(tallies), records, zero)))


def _write_alone(task: tuple[int, list[TimeRange], Path], averager: Averager) -> None:
    number, stretch, path = task
    averager.write(number, map(averager.read, stretch), path)


class _Partition:
    """A partition that is being written. Its blocks go to the `writer` as they come."""

    def __init__(
        self, averager: Averager, writer: Writer, band: int, number: int, disk_cache: DiskCache
    ) -> None:
        self._writer, self._number, self._disk_cache = writer, number, disk_cache
        self._folder, self._antennas = partition_folder(band, number), averager.antennas
        self._blocks: list[tuple[tuple[int, ...], np.ndarray]] = []
        self._sums: list[list[np.ndarray]] = []
        self._scatter, self._floor, self.all_zero = Scatter(), Floor(), True
        self._rule, recipe = None, averager.recipe
        if average := recipe.settings.average:
            frequencies = averager.reader.bands[band].frequencies
            limits = average, recipe.max_interval, recipe.cube
            self._rule = BinRule.of(averager.fov, frequencies, *limits)
            self._runs = Runs(self._rule, self._antennas * (self._antennas - 1) // 2)

    def add(self, read: _Read) -> None:
        block, name = read.block, f"{self._folder}/block{len(self._blocks)}"
        self._blocks.append((block.weights.shape, block.times))
        self._scatter, self._floor = self._scatter + read.scatter, self._floor + read.floor
        self.all_zero &= block.visibilities is not None and not block.visibilities.any()
        if read.packed is None:
            ExactBlock.write(self._writer, name, block, self._antennas)
            return
        # A short block's fields and its header repeat each other enough to gain a few percent.
        self._writer.add(name, read.packed, deflate=len(read.packed) < 2**15)
        if block.visibilities is not None:
            self._sums.append(list(map(self._disk_cache.keep, self._sums_of(block))))

    def _sums_of(self, block: Block) -> tuple[np.ndarray, ...]:
        """Σwv and Σw of the bins that it reaches; with averaging, also where those belong."""
        assert block.visibilities is not None
        if self._rule is None:
            order = in_batch_order(block)
            weights = block.weights.ravel()[order].astype(float)
            return block.visibilities.ravel()[order] * weights, weights
        ranks, pitch = self._runs.follow(block, baseline := block.baseline)
        firsts = np.flatnonzero(np.diff(baseline, prepend=-1))
        present, first_ranks = baseline[firsts], ranks[firsts]
        counts = self._runs.bins[present] - first_ranks
        offsets = (np.cumsum(counts) - counts - first_ranks).repeat(
            np.diff(firsts, append=len(ranks))
        )
        labels, count = self._rule.labels(block, offsets + ranks, pitch), int(counts.sum())
        sums = Average(labels, block.weights, count).forward(block.visibilities)
        weights = Average(labels, None, count).forward(block.weights).real.copy()
        return sums, weights, np.stack([present, first_ranks, counts])

    def finish(self) -> PartitionRecord:
        record, writer = record_of(self._number, self._blocks), self._writer
        writer.add(f"{self._folder}/scatter", self._scatter.counts, deflate=True)
        writer.add(f"{self._folder}/floor", self._floor.counts, deflate=True)
        if not self._sums:
            return record
        sums, weights = (
            self._joined() if self._rule else map(np.concatenate, zip(*self._sums, strict=True))
        )
        sums = np.divide(sums, weights, out=sums, where=weights > 0).astype(np.complex64)
        sums, weights = sums[weights > 0], weights[weights > 0]
        writer.add(f"{self._folder}/measurements", sums)
        writer.add(f"{self._folder}/deviations", (weights**-0.5).astype(np.float32))
        return replace(record, bins=len(sums))

    def _joined(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of all the blocks, by baseline and rank."""
        first_bins, count = np.cumsum(self._runs.bins) - self._runs.bins, self._runs.bins.sum()
        totals = np.zeros(count, complex), np.zeros(count)
        while self._sums:
            *sums, (present, first_ranks, counts) = self._sums.pop(0)
            offsets = first_bins[present] + first_ranks - (np.cumsum(counts) - counts)
            places = offsets.repeat(counts) + np.arange(counts.sum())
            for total, part in zip(totals, sums, strict=True):
                total[places] += part
            self._disk_cache.release()
        return totals
