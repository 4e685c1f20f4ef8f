"""The second pass over an observation: its visibilities, through the stages."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from mrop_plugin.archive.blocks import ExactBlock, StoredBlock, block_name
from mrop_plugin.archive.container import Writer
from mrop_plugin.archive.contents import plane_writers
from mrop_plugin.compression.survey import Scope, Survey, SurveyedSpan
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.floor import Floor
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.coverage.scatter import Scatter
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.ms.reader import Reader
from mrop_plugin.operators.part import ChunkPart, Context
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.progress import track
from mrop_plugin.sensing.model import Model

# A dirty image that is kept for good should be as exact as float32 can hold it.
_DIRTY_ACCURACY = 1e-7


class SurveyOutdated(Exception):
    """The data's usable samples are not those that the survey found."""


@dataclass(frozen=True, eq=False)
class Sums:
    """What spans add up to in one band."""

    measurements: Any = 0
    scatter: Scatter | None = None
    floor: Floor = field(default_factory=Floor)
    natural_total: float = 0.0
    outliers: Outliers = field(default_factory=Outliers)
    kept: tuple[StoredBlock, ...] = ()
    all_zero: bool = True
    unwritten: Block | None = None  # what one span gives to be kept

    def __add__(self, other: "Sums") -> "Sums":
        if self.scatter is None or other.scatter is None:
            return other if self.scatter is None else self
        return Sums(
            self.measurements + other.measurements,
            self.scatter + other.scatter,
            self.floor + other.floor,
            self.natural_total + other.natural_total,
            self.outliers + other.outliers,
            self.kept + other.kept,
            self.all_zero and other.all_zero,
        )

    def sure_noise(self) -> float:
        """What the measurements may be rounded to; 0 if nothing."""
        assert self.scatter is not None
        return self.floor.under(self.scatter)


def measure(
    scope: Scope,
    found: list[Survey],
    models: list[list[Model | None]],
    writer: Writer,
    workers: Workers,
) -> np.ndarray:
    """(plane, band) `Sums`. The samples that a model keeps are written as they come."""
    spans = list(zip(*(plane.spans for plane in found), strict=True))
    width = min(scope.width(workers), len(spans))
    threads = workers.threads // width if workers.local else 1
    made: dict[Sampling, Context] = {}
    contexts = [
        [
            made.setdefault(own, Context(own, model, threads)) if own and model else None
            for own, model in zip(plane.samplings, each, strict=True)
        ]
        for plane, each in zip(found, models, strict=True)
    ]
    shared = workers.share((scope.reader, contexts))
    if not any(context.model.stored_as.keeps_samples for context in made.values()):
        return workers.total(_span_sums, spans, shared, width=width, label="Compressing")

    sums: Any = np.full((len(contexts), len(contexts[0])), Sums())
    antennas = len(scope.dataset.antennas)
    writers = plane_writers(writer, scope.reader.stokes)
    for each in track(workers.each(_span_sums, spans, shared, width=width), "Storing", len(spans)):
        for (plane, band), own in np.ndenumerate(each):
            name, block = block_name(band, len(sums[plane, band].kept)), own.unwritten
            kept = (ExactBlock.write(writers[plane], name, block, antennas),) if block else ()
            sums[plane, band] += replace(own, kept=kept, unwritten=None)
    return sums


def _span_sums(
    seen: tuple[SurveyedSpan, ...], shared: tuple[Reader, list[list[Context | None]]]
) -> np.ndarray:
    """(plane, band) `Sums`, in an array so that those of two spans add."""
    reader, contexts = shared
    held = [(own.held, own.tally) for own in seen]
    read = held if seen[0].held else reader.read_planes(seen[0].span, True)
    if [tally for _, tally in read] != [own.tally for own in seen]:
        raise SurveyOutdated
    sums = np.full((len(contexts), len(contexts[0])), Sums())
    for band in range(len(contexts[0])):
        measurers = cache(Measurer)  # planes with one coverage share one
        for plane, (blocks, tally) in enumerate(read):
            context, number, block = contexts[plane][band], seen[plane].numbers[band], blocks[band]
            if block and context and number is not None:
                own = measurers(context, number).sums(block)
                zero = block.visibilities is not None and not block.visibilities.any()
                sums[plane, band] = replace(own, outliers=tally.outliers[band], all_zero=zero)
            elif block or number is not None:
                raise SurveyOutdated
    return sums


class Measurer:
    """For data with the coverage of the block with that `number`."""

    def __init__(self, context: Context, number: int) -> None:
        self._context, self._numbers = context, range(number, number + 1)
        (self._decoded,) = context.load(self._numbers)

    def sums(self, block: Block) -> Sums:
        model, sampling = self._context.model, self._context.sampling
        if not np.array_equal(self._decoded.weights > 0, block.weights > 0):
            raise SurveyOutdated
        if model.stored_as.keeps_samples:
            kept = model.keep(block, sampling.batches(self._numbers[0], block))
            total = float(block.weights.sum(dtype=float))
            return Sums(0, Scatter.of(block), natural_total=total, unwritten=kept)

        # The data go through the coverage as it will be decoded, so both sides hold one operator.
        assert block.visibilities is not None
        data = replace(
            self._decoded, visibilities=block.visibilities, differences=block.differences
        )
        values = self._part.chunk.average().forward(block.visibilities)
        floor = Floor.of(data, sampling.coverage.field)
        return Sums(model.stored_as.measure(self._part, values), Scatter.of(data), floor)

    @cached_property
    def _part(self) -> ChunkPart:
        context, grid = self._context, self._context.model.layout.geometry
        chunk = context.chunk(self._numbers, [self._decoded])
        gridder = WGridder(grid.shape, grid.cell, _DIRTY_ACCURACY)
        return ChunkPart(context, self._numbers, chunk, gridder)
