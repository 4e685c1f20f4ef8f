"""A chunk: some whole bins of a band, made ready for the gridder. It is one worker's task."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from mrop_plugin.archive.partition import Partition
from mrop_plugin.core.block import baseline_antennas
from mrop_plugin.core.linear import summed
from mrop_plugin.core.ordering import stable_order
from mrop_plugin.core.spectrum import Spectrum
from mrop_plugin.operators.bins import BinnedBlock, Bins, BinSums, binned_blocks
from mrop_plugin.operators.cutting import Cut, evenly
from mrop_plugin.operators.nodes import Interpolation
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.operators.stages.project import Project
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some whole bins of a band, made ready for the gridder as one worker's task.

    Its `points` are None if they were too large to keep, and are then made again at each use.
    """

    maker: "ChunkMaker"
    cut: Cut
    bins: Bins
    points: Sequence[UvPoints] | None
    projector: Project | None

    def forward(self, patch: Patch, sky: np.ndarray) -> np.ndarray:
        """The (bin,) measurements of a (term, y, x) `sky`."""
        count, threads = len(self.bins), self.maker.threads
        return self.reweight.forward(
            self.sum(lambda p: p.chain(patch, count, threads).forward(sky))
        )

    def adjoint(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        count, threads, values = len(self.bins), self.maker.threads, self.reweight.adjoint(values)
        return self.sum(lambda points: points.chain(patch, count, threads).adjoint(values))

    def at_the_centre(self, term: int = 0) -> np.ndarray:
        """The (bin,) measurements of 1 Jy of that `term` at the phase centre."""
        return self.reweight.forward(self.sum(lambda p: p.at_the_centre(len(self.bins), term)))

    def measured(self, partitions: Sequence[Partition]) -> np.ndarray:
        """The (bin,) measurements of the data."""
        return self.bins.measured(partitions, self.maker.sampling.coverage.weighted_bins)

    @property
    def reweight(self) -> Factor:
        """The stage from the bins' sums to their measurements, which brings the imaging weights."""
        return Factor(self.bins.scales)

    @property
    def projection(self) -> Project:
        assert self.projector is not None
        return self.projector

    def each(self, function: Callable[[UvPoints], Any]) -> Iterator[Any]:
        """What `function` gives for the points of each call of the gridder."""
        maker = self.maker
        if self.points is not None:
            return threaded_map(function, self.points, min(maker.calls_at_once, len(self.points)))
        blocks = binned_blocks(maker.sampling, self.cut.selections)
        return maker.each_call(self.cut, blocks, function)

    def sum(self, function: Callable[[UvPoints], Any]) -> Any:
        return summed(self.each(function))

    def on_visibilities(self) -> "Chunk":
        """With no nodes among its points."""
        if self.points and all(points.weights is not None for points in self.points):
            return self
        return replace(self, maker=replace(self.maker, interpolation=None), points=None)

    def cached(self, disk_cache: DiskCache) -> "Chunk":
        """With its large arrays in the `disk_cache`."""
        bins = disk_cache.keep_fields(self.bins, ("totals", "weights", "variances", "index"))
        names = "uvw", "labels", "weights"
        points = self.points and [disk_cache.keep_fields(each, names) for each in self.points]
        return replace(self, bins=bins, points=points)

    @property
    def bytes(self) -> int:
        arrays = [*vars(self.bins).values()]
        if self.projector:
            arrays += [self.projector.places, *vars(self.projector.bins).values()]
        held = sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))
        return held + sum(points.bytes for points in self.points or ())


@dataclass(frozen=True, eq=False)
class ChunkMaker:
    """Makes the chunks of a band. It holds nothing open, so any worker may use it."""

    sampling: Sampling
    model: SensingModel | None = None  # if the bins are projected
    spectrum: Spectrum | None = None  # the polynomials of the band's own passband
    interpolation: Interpolation | None = None
    calls_at_once: int = 1
    threads: int = 1  # for each call

    def make(self, cut: Cut, room: float = 0) -> Chunk:
        """It reads the chunk's partitions, and keeps their points if those fit in `room` bytes."""
        sums, threads = BinSums(self.sampling, cut.selections), self.calls_at_once * self.threads

        def added(binned: BinnedBlock) -> BinnedBlock:
            sums.add(binned)
            return binned

        blocks = map(added, binned_blocks(self.sampling, cut.selections, threads))
        kept: list[UvPoints] = []
        for points in self.each_call(cut, blocks, lambda points: points) if room else ():
            kept.append(points)
            if cut.calls > 1 and sum(points.bytes for points in kept) > room:
                kept = []
                break
        deque(blocks, 0)
        bins = sums.bins()
        projector = projection(self.model, sums, bins, threads) if self.model else None
        return Chunk(self, cut, bins, kept or None, projector)

    def calls(self, cut: Cut, blocks: Iterable[BinnedBlock]) -> Iterator[list[BinnedBlock]]:
        """The `blocks` of a `cut`, gathered for each call of the gridder."""
        partitions = (self.sampling.coverage.partitions[s.partition] for s in cut.selections)
        sizes = np.array([math.prod(block.shape) for p in partitions for block in p.blocks])
        blocks = iter(blocks)
        for places in evenly(sizes, cut.calls):
            yield from filter(None, [[b for b in islice(blocks, len(places)) if b.labels.size]])

    def each_call(
        self, cut: Cut, blocks: Iterable[BinnedBlock], function: Callable[[UvPoints], Any]
    ) -> Iterator[Any]:
        bins = sum(int(selection.ranks.sum()) for selection in cut.selections) / cut.calls

        def call(gathered: list[BinnedBlock]) -> Any:
            gains, interpolation = self.sampling.gains, self.interpolation
            points = UvPoints.of(gathered, gains, self.spectrum, with_rows=not interpolation)
            points = points.as_nodes(gathered, interpolation, bins) if interpolation else points
            gathered.clear()
            return function(points)

        return threaded_map(call, self.calls(cut, blocks), min(self.calls_at_once, cut.calls))


def projection(model: SensingModel, sums: BinSums, bins: Bins, threads: int = 1) -> Project:
    """The stage that gives a `model` the bins that are not empty, by rising batch."""
    live = np.flatnonzero(bins.index >= 0)
    numbers = np.flatnonzero(present := np.bincount(baseline := sums.baseline[live]) > 0)
    antennas, baseline = baseline_antennas(numbers).astype(np.int16), present.cumsum()[baseline] - 1
    offsets = np.broadcast_to(model.batch_offsets(*antennas), len(numbers))
    order = stable_order(batch := sums.batch[live] + offsets[baseline].astype(np.int64))
    first, second = antennas.take(baseline[order], axis=1)
    listed = Windows(
        first, second, batch[order], bins.index[places := live[order]].astype(np.int64)
    )
    return Project(model, listed, places.astype(np.int32), len(bins), threads)
