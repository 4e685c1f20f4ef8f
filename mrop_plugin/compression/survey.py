"""The first pass over an observation: its coverage, coded into a container."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.blocks import CodedBlock, StoredBlock, block_name
from mrop_plugin.archive.container import Writer
from mrop_plugin.compression.recipe import Recipe
from mrop_plugin.coverage.block import Block
from mrop_plugin.coverage.coding import Coder
from mrop_plugin.coverage.tracks import uvw_step
from mrop_plugin.errors import DataError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import SUPER_RESOLUTION, Geometry
from mrop_plugin.limits import require_memory
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.ms.reader import Reader, Span, plan_spans
from mrop_plugin.ms.spelling import parse_uvrange
from mrop_plugin.ms.tally import Tally
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.progress import track
from mrop_plugin.units import format_angle

# Larger blocks are no quicker, and share out worse among threads.
LARGEST_BLOCK_BYTES = 100e6


class OnlyZeros(DataError):
    """Nothing is left once the zeros are dropped, as in an empty model."""


@dataclass(frozen=True, eq=False)
class Scope:
    """An observation, cut into spans, and the image that it is read for."""

    dataset: Dataset
    geometry: Geometry
    reader: Reader
    spans: list[Span]

    def width(self, workers: Workers) -> int:
        return workers.width(max(span.bytes for span in self.spans))


@dataclass(frozen=True, eq=False)
class SurveyedSpan:
    span: Span
    tally: Tally
    numbers: list[int | None]  # for each band, its block's number in the band
    held: list[Block | None]  # its blocks as read; empty if not kept


@dataclass(frozen=True, eq=False)
class Survey:
    tally: Tally
    spans: list[SurveyedSpan]
    samplings: list[Sampling | None]  # for each band; None if it has nothing usable


def make_scope(dataset: Dataset, recipe: Recipe, workers: Workers) -> Scope:
    # The size of a block owes nothing to the threads, so the archive does not depend on them.
    largest = LARGEST_BLOCK_BYTES * recipe.bands
    if not recipe.model.fixed_blocks:
        largest = min(largest, workers.memory / 8)
    spans = plan_spans(dataset, largest)
    peak = max(span.bytes for span in spans)
    require_memory(peak, "Reading one integration", "select fewer channels with --spw")
    bands, uvrange, cell = dataset.bands(recipe.bands), dataset.selection.uvrange, recipe.cell
    if cell is None:
        reader, width = workers.share(Reader(bands, uvrange)), workers.width(peak)
        label = "Finding the resolution"
        tally = workers.total(lambda s, r: r.count(s), spans, reader, width=width, label=label)
        _require_samples(dataset, tally, None)
        if tally.reach == 0:
            raise _without_uvw(dataset)
        cell = 1 / (2 * SUPER_RESOLUTION * tally.reach)
    geometry = Geometry(recipe.size, cell)
    reader = Reader(bands, uvrange, geometry.field.reach, clip=recipe.clip)
    return Scope(dataset, geometry, reader, spans)


def survey(
    scope: Scope,
    recipe: Recipe,
    writer: Writer,
    workers: Workers,
    with_data: bool = False,
    hold: bool = False,
) -> Survey:
    """Without the data, a visibility that is zero or not finite passes for usable."""
    bands, antennas, field = scope.reader.bands, scope.dataset.antennas, scope.geometry.field
    coders = [
        Coder(band.frequencies, uvw_step(field, band.frequencies[-1]), len(antennas))
        for band in bands
    ]
    shared = workers.share((scope.reader, coders, with_data, hold))
    results = workers.each(_encode, scope.spans, shared, width=scope.width(workers))

    stored: list[list[StoredBlock]] = [[] for _ in bands]
    spans: list[SurveyedSpan] = []
    for coded, counted, blocks in track(results, "Reading", len(scope.spans)):
        numbers = [len(own) if code else None for code, own in zip(coded, stored, strict=True)]
        spans.append(SurveyedSpan(scope.spans[len(spans)], counted, numbers, blocks))
        for band, code in enumerate(coded):
            if code:
                entry = writer.add(block_name(band, len(stored[band])), code[0])
                stored[band].append(CodedBlock(entry, coders[band], code[1]))
    tally = sum((own.tally for own in spans[1:]), spans[0].tally)
    if tally.zeros and not any(tally.usable) and not scope.reader.keep_placeholders:
        raise OnlyZeros(f"All the unflagged visibilities of {scope.dataset.label} are zero.")
    _require_samples(scope.dataset, tally, scope.geometry)

    def sampling(band: int) -> Sampling:
        coverage = recipe.coverage(field, band, antennas, bands[band].frequencies, stored[band])
        return analyse(coverage, scope.geometry, workers)

    samplings = [sampling(band) if blocks else None for band, blocks in enumerate(stored)]
    return Survey(tally, spans, samplings)


def _encode(
    span: Span, shared: tuple[Reader, list[Coder], bool, bool]
) -> tuple[list[tuple[np.ndarray, tuple[int, ...]] | None], Tally, list[Block | None]]:
    reader, coders, with_data, hold = shared
    blocks, tally = reader.read(span, with_data)
    pairs = zip(blocks, coders, strict=True)
    coded = [
        (coder.encode(block), block.weights.shape) if block else None for block, coder in pairs
    ]
    return coded, tally, blocks if hold else []


def _without_uvw(dataset: Dataset) -> DataError:
    return DataError(f"All UVW in {dataset.label} are zero: compute them, as fixvis does.")


def _require_samples(dataset: Dataset, tally: Tally, geometry: Geometry | None) -> None:
    for number, item in enumerate(parse_uvrange(dataset.selection.uvrange)):
        if any(tally.usable) and number not in tally.ranges:
            raise DataError(
                f"--uvrange {item.text} selects nothing: no baseline of {dataset.label} has such a "
                "length. Correct it, or leave it out."
            )
    if any(tally.usable):
        return
    if tally.zero_uvw and not (tally.beyond_grid or dataset.selection.uvrange):
        raise _without_uvw(dataset)
    if tally.beyond_grid and geometry:
        raise DataError(
            f"All {tally.beyond_grid:,} usable visibilities of {dataset.label} lie beyond the uv "
            f"grid of {format_angle(geometry.cell)} pixels: use a smaller --cell, or leave it out."
        )
    causes = "flagged, of zero weight, an autocorrelation"
    causes += ", not finite" * bool(tally.not_finite)
    causes += ", outside --uvrange" * bool(dataset.selection.uvrange)
    raise DataError(
        f"{dataset.label} has no usable visibilities: every selected one is "
        f"{' or '.join(causes.rsplit(', ', 1))}. Check its flags and the selection."
    )
