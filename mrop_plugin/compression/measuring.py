"""The second pass over an observation: its visibilities, through the stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrop_plugin.archive.blocks import ExactBlock, StoredBlock, block_name
from mrop_plugin.archive.container import Writer
from mrop_plugin.compression.sizing import Choice
from mrop_plugin.compression.survey import Scope, Survey
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.outliers import Outliers
from mrop_plugin.coverage.scatter import Scatter
from mrop_plugin.execution.workers import Workers
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.ms.reader import Reader, Span
from mrop_plugin.ms.tally import Tally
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
    natural_total: float = 0.0
    outliers: Outliers = field(default_factory=Outliers)
    kept: Sequence[StoredBlock] = ()

    def __add__(self, other: "Sums") -> "Sums":
        if self.scatter is None or other.scatter is None:
            return other if self.scatter is None else self
        return Sums(
            self.measurements + other.measurements,
            self.scatter + other.scatter,
            self.natural_total + other.natural_total,
            self.outliers + other.outliers,
        )


@dataclass(frozen=True, eq=False)
class _Item:
    span: Span
    numbers: list[int | None]
    tally: Tally
    held: list[Block | None]


@dataclass(frozen=True, eq=False)
class _Found:
    """A band's block of that `number`, as it was read, and on its decoded coverage."""

    context: Context
    number: int
    block: Block
    decoded: Block
    outliers: Outliers


def measure(
    scope: Scope, found: Survey, choice: Choice, writer: Writer, workers: Workers
) -> list[Sums]:
    """Each band's sums. A model that keeps samples has them written as they come."""
    items, shared, width = _work(scope, found, choice.models, workers)
    if not any(model and model.stored_as.keeps_samples for model in choice.models):
        return list(workers.total(_measure_span, items, shared, width=width, label="Compressing"))

    sums, antennas = [Sums() for _ in choice.models], len(scope.dataset.antennas)
    kept: list[list[StoredBlock]] = [[] for _ in sums]
    spans = workers.each(_keep_span, items, shared, width=width)
    for results in track(spans, "Storing", len(items)):
        for band, (own, block) in enumerate(results):
            sums[band] += own
            if block:
                name = block_name(band, len(kept[band]))
                kept[band].append(ExactBlock.write(writer, name, block, antennas))
    return [replace(own, kept=blocks) for own, blocks in zip(sums, kept, strict=True)]


def _work(
    scope: Scope, found: Survey, models: list[Model | None], workers: Workers
) -> tuple[list[_Item], Any, int]:
    items = [
        _Item(*item)
        for item in zip(scope.spans, found.numbers, found.tallies, found.held, strict=True)
    ]
    width = min(scope.width(workers), len(items))
    threads = workers.threads // width if workers.local else 1
    contexts = [
        Context(sampling, model, threads) if sampling and model else None
        for sampling, model in zip(found.samplings, models, strict=True)
    ]
    return items, workers.share((scope.reader, contexts)), width


def _read(item: _Item, shared: tuple[Reader, list[Context | None]]) -> list[_Found | None]:
    """For each band, what the span holds of it, if anything."""
    reader, contexts = shared
    found: list[_Found | None] = []
    blocks, tally = (item.held, item.tally) if item.held else reader.read(item.span, True)
    if tally != item.tally:
        raise SurveyOutdated
    for block, number, context, outliers in zip(
        blocks, item.numbers, contexts, tally.outliers, strict=True
    ):
        if block is None and number is None:
            found.append(None)
            continue
        if block is None or number is None or context is None:
            raise SurveyOutdated
        decoded = context.sampling.coverage.blocks[number].load()
        if not np.array_equal(decoded.weights > 0, block.weights > 0):
            raise SurveyOutdated
        decoded = replace(decoded, visibilities=block.visibilities, differences=block.differences)
        found.append(_Found(context, number, block, decoded, outliers))
    return found


def _measure_span(item: _Item, shared: tuple[Reader, list[Context | None]]) -> np.ndarray:
    return np.array([_measure_block(found) if found else Sums() for found in _read(item, shared)])


def _measure_block(found: _Found) -> Sums:
    context, decoded, numbers = found.context, found.decoded, range(found.number, found.number + 1)
    assert decoded.visibilities is not None
    chunk, grid = context.chunk(numbers, [decoded]), context.model.layout.geometry
    part = ChunkPart(context, numbers, chunk, WGridder(grid.shape, grid.cell, _DIRTY_ACCURACY))
    values = chunk.average().forward(decoded.visibilities)
    measurements = context.model.stored_as.measure(part, values)
    return Sums(measurements, Scatter.of(decoded), outliers=found.outliers)


def _keep_span(
    item: _Item, shared: tuple[Reader, list[Context | None]]
) -> list[tuple[Sums, Block | None]]:
    return [_keep_block(found) if found else (Sums(), None) for found in _read(item, shared)]


def _keep_block(found: _Found) -> tuple[Sums, Block | None]:
    context, number, block = found.context, found.number, found.block
    kept = context.model.keep(block, context.sampling.batches(number, block))
    return Sums(0, Scatter.of(block), float(block.weights.sum(dtype=float)), found.outliers), kept
