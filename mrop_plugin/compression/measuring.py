"""The second pass over an observation: its visibilities, through the stages."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrop_plugin.archive.blocks import ExactBlock, StoredBlock, block_name
from mrop_plugin.archive.container import Writer
from mrop_plugin.compression.survey import Scope, Survey, SurveyedSpan
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.floor import Floor
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.coverage.scatter import Scatter
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.ms.reader import Reader
from mrop_plugin.operators.part import ChunkPart, Context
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
        )

    def sure_noise(self) -> float:
        """What the measurements may be rounded to; 0 if nothing."""
        assert self.scatter is not None
        return self.floor.under(self.scatter)


def measure(
    scope: Scope, found: Survey, models: list[Model | None], writer: Writer, workers: Workers
) -> list[Sums]:
    """Each band's sums. The samples that a model keeps are written as they come."""
    spans, width = found.spans, min(scope.width(workers), len(found.spans))
    threads = workers.threads // width if workers.local else 1
    contexts = [
        Context(sampling, model, threads) if sampling and model else None
        for sampling, model in zip(found.samplings, models, strict=True)
    ]
    shared = workers.share((scope.reader, contexts))
    if not any(model and model.stored_as.keeps_samples for model in models):
        return list(workers.total(_span_sums, spans, shared, width=width, label="Compressing"))

    sums, antennas = [Sums() for _ in models], len(scope.dataset.antennas)
    for each in track(workers.each(_span_sums, spans, shared, width=width), "Storing", len(spans)):
        for band, own in enumerate(each):
            name, block = block_name(band, len(sums[band].kept)), own.unwritten
            kept = (ExactBlock.write(writer, name, block, antennas),) if block else ()
            sums[band] += replace(own, kept=kept, unwritten=None)
    return sums


def _span_sums(seen: SurveyedSpan, shared: tuple[Reader, list[Context | None]]) -> np.ndarray:
    """`Sums` for each band, in an array so that those of two spans add."""
    reader, contexts = shared
    blocks, tally = (seen.held, seen.tally) if seen.held else reader.read(seen.span, True)
    if tally != seen.tally:
        raise SurveyOutdated
    return np.array(list(map(block_sums, contexts, seen.numbers, blocks, tally.outliers)))


def block_sums(
    context: Context | None, number: int | None, block: Block | None, outliers: Outliers
) -> Sums:
    if block is None and number is None:
        return Sums()
    if block is None or number is None or context is None:
        raise SurveyOutdated
    model, numbers = context.model, range(number, number + 1)
    (decoded,) = context.load(numbers)
    if not np.array_equal(decoded.weights > 0, block.weights > 0):
        raise SurveyOutdated
    if model.stored_as.keeps_samples:
        kept = model.keep(block, context.sampling.batches(number, block))
        total = float(block.weights.sum(dtype=float))
        return Sums(0, Scatter.of(block), natural_total=total, outliers=outliers, unwritten=kept)

    # The data go through the coverage as it will be decoded, so both sides hold one operator.
    assert block.visibilities is not None
    decoded = replace(decoded, visibilities=block.visibilities, differences=block.differences)
    chunk, grid = context.chunk(numbers, [decoded]), model.layout.geometry
    part = ChunkPart(context, numbers, chunk, WGridder(grid.shape, grid.cell, _DIRTY_ACCURACY))
    measurements = model.stored_as.measure(part, chunk.average().forward(block.visibilities))
    floor = Floor.of(decoded, context.sampling.coverage.field)
    return Sums(measurements, Scatter.of(decoded), floor, outliers=outliers)
