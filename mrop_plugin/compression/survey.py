"""The first pass over an observation: its coverage, coded into a container."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.blocks import CodedBlock, block_name
from mrop_plugin.archive.container import Entry, Writer
from mrop_plugin.archive.contents import plane_writers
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
from mrop_plugin.text import named
from mrop_plugin.units import format_angle

# Larger blocks are no quicker, and share out worse among threads.
LARGEST_BLOCK_BYTES = 100e6

#: A coded block, and its shape.
_Code = tuple[np.ndarray, tuple[int, ...]]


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
    """Of one Stokes plane. Planes with the same coverage in a band have one sampling there."""

    stokes: str
    tally: Tally
    spans: list[SurveyedSpan]
    samplings: list[Sampling | None]  # for each band; None if it has nothing usable


def all_samplings(found: list[Survey]) -> list[Sampling | None]:
    """Those of each plane in turn."""
    return [sampling for plane in found for sampling in plane.samplings]


def make_scope(dataset: Dataset, recipe: Recipe, workers: Workers) -> Scope:
    # The size of a block owes nothing to the threads, so the archive does not depend on them.
    largest = LARGEST_BLOCK_BYTES * recipe.bands
    if not recipe.model.fixed_blocks:
        largest = min(largest, workers.memory / 8)
    spans = plan_spans(dataset, largest)
    peak = max(span.bytes for span in spans)
    require_memory(peak, "Reading one integration", "select fewer channels with --spw")
    bands, uvrange, cell = dataset.bands(recipe.bands), dataset.selection.uvrange, recipe.cell
    stokes = dataset.stokes
    if cell is None:
        reader, width = workers.share(Reader(bands, uvrange, stokes=stokes)), workers.width(peak)
        label = "Finding the resolution"
        tally = workers.total(lambda s, r: r.count(s), spans, reader, width=width, label=label)
        _require_samples(dataset, tally, None)
        if tally.reach == 0:
            raise _without_uvw(dataset)
        cell = 1 / (2 * SUPER_RESOLUTION * tally.reach)
    geometry = Geometry(recipe.size, cell)
    reader = Reader(bands, uvrange, geometry.field.reach, clip=recipe.clip, stokes=stokes)
    return Scope(dataset, geometry, reader, spans)


def survey(
    scope: Scope,
    recipe: Recipe,
    writer: Writer,
    workers: Workers,
    with_data: bool = False,
    hold: bool = False,
) -> list[Survey]:
    """For each plane. Without the data, a value that is zero or not finite passes for usable."""
    bands, antennas, field = scope.reader.bands, scope.dataset.antennas, scope.geometry.field
    coders = [
        Coder(band.frequencies, uvw_step(field, band.frequencies[-1]), len(antennas))
        for band in bands
    ]
    shared = workers.share((scope.reader, coders, with_data, hold))
    results = workers.each(_encode, scope.spans, shared, width=scope.width(workers))

    stokes, writers = scope.reader.stokes, plane_writers(writer, scope.reader.stokes)
    stored: list[list[list[CodedBlock]]] = [[[] for _ in bands] for _ in stokes]
    spans: list[list[SurveyedSpan]] = [[] for _ in stokes]
    for number, planes in enumerate(track(results, "Reading", len(scope.spans))):
        for plane, (coded, counted, blocks) in enumerate(planes):
            own = stored[plane]
            numbers = [len(own[band]) if code else None for band, code in enumerate(coded)]
            spans[plane].append(SurveyedSpan(scope.spans[number], counted, numbers, blocks))
            for band, code in enumerate(coded):
                if code:
                    entry = writers[plane].add(block_name(band, len(own[band])), code[0])
                    own[band].append(CodedBlock(entry, coders[band], code[1]))
    tallies = [sum((own.tally for own in each[1:]), each[0].tally) for each in spans]
    _require_planes(scope, tallies)
    analysed: dict[tuple[Entry, ...], Sampling] = {}

    def sampling(band: int, blocks: list[CodedBlock]) -> Sampling:
        if (key := tuple(block.entry for block in blocks)) not in analysed:
            coverage = recipe.coverage(field, band, antennas, bands[band].frequencies, blocks)
            analysed[key] = analyse(coverage, scope.geometry, workers)
        return analysed[key]

    samplings = [[sampling(n, own) if own else None for n, own in enumerate(p)] for p in stored]
    return list(map(Survey, stokes, tallies, spans, samplings))


def _encode(
    span: Span, shared: tuple[Reader, list[Coder], bool, bool]
) -> list[tuple[list[_Code | None], Tally, list[Block | None]]]:
    reader, coders, with_data, hold = shared
    planes, codes = reader.read_planes(span, with_data), dict[int, _Code]()

    def code(block: Block | None, coder: Coder) -> _Code | None:
        if block and id(block.weights) not in codes:
            codes[id(block.weights)] = coder.encode(block), block.weights.shape
        return codes[id(block.weights)] if block else None

    return [(list(map(code, own, coders)), tally, own if hold else []) for own, tally in planes]


def _require_planes(scope: Scope, tallies: list[Tally]) -> None:
    dataset, whole = scope.dataset, sum(tallies[1:], tallies[0])
    if whole.zeros and not any(whole.usable) and not scope.reader.keep_placeholders:
        if "I" in dataset.stokes:
            raise OnlyZeros(f"All the unflagged visibilities of {dataset.label} are zero.")
    elif not any(whole.usable) or all(any(tally.usable) for tally in tallies):
        return _require_samples(dataset, tallies[0], scope.geometry)
    empty = {p: own for p, own in zip(dataset.stokes, tallies, strict=True) if not any(own.usable)}
    fault = "exactly zero" if any(own.zeros for own in empty.values()) else "not finite"
    raise DataError(
        f"{dataset.label} cannot give Stokes {named(empty)}: in every selected sample, a hand that "
        f"is needed is flagged, of zero weight or {fault}. Choose other --stokes."
    )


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
    planes = f" in Stokes {named(dataset.stokes)}" * (dataset.stokes != "I")
    causes = "flagged, of zero weight, an autocorrelation"
    causes += ", not finite" * bool(tally.not_finite)
    causes += ", outside --uvrange" * bool(dataset.selection.uvrange)
    raise DataError(
        f"{dataset.label} has no usable visibilities{planes}: every selected one is "
        f"{' or '.join(causes.rsplit(', ', 1))}. Check its flags and the selection."
    )
