"""Applying a function to every chunk of a band, within the memory budget."""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.execution.workers import Workers
from mrop_plugin.geometry import Geometry
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.operators.chunk import Chunk, Interpolation
from mrop_plugin.operators.part import ChunkPart, Colour, Context
from mrop_plugin.operators.sampling import Sampling, block_bytes
from mrop_plugin.sensing.model import Model
from mrop_plugin.spectrum import Spectrum

# Each call of the gridder pays for Fourier transforms of the whole image, so a chunk should hold
# many more samples than there are pixels.
_SAMPLES_PER_PIXEL = 8
_FEWEST_SAMPLES = 2**20
# From this size the gridder's own threads work well, so samples are not cut up just to fill ours.
_THREADED_PIXELS = 512**2
# Further out than this many times the archive's field, a window would need too many nodes.
_WIDEST_FOR_NODES = 2

#: A function of a chunk that has neither nodes nor gains, and of its blocks.
OnSamples = Callable[[ChunkPart, list[Block]], Any]


class Engine:
    """A band's chunks, as `sensing.storage.Parts`, for images on `grid` through `gridder`.

    It keeps the chunks that fit in its `share` of a quarter of the budget, and makes the rest at
    each use. With a `spectrum`, they are made ready for its terms too.
    """

    def __init__(
        self,
        sampling: Sampling,
        model: Model,
        grid: Geometry,
        gridder: Gridder,
        workers: Workers,
        spectrum: Spectrum | None = None,
        share: float = 1.0,
    ) -> None:
        self._workers, self._gridder = workers, gridder
        self._terms: Mapping[int, Gridder] | None = None
        groups = _group_blocks(sampling, grid, workers)
        self._width = min(len(groups), workers.width(max(size for _, size in groups)))
        threads = math.ceil(workers.threads / self._width) if workers.local else 1
        # Nodes may err as much as the gridder does. One that states no accuracy is exact.
        accuracy = getattr(gridder, "accuracy", 0.0)
        smooth = grid.field.width <= _WIDEST_FOR_NODES * sampling.coverage.field.width
        interpolation = Interpolation(grid.field, accuracy) if accuracy and smooth else None
        self._context = workers.share(Context(sampling, model, threads, interpolation, spectrum))
        self._numbers = [numbers for numbers, _ in groups]
        self._items: list[Any] = list(self._numbers)

        room = share * workers.memory / 4 * workers.machines
        for start in range(0, len(groups) if share else 0, self._width):
            wave = slice(start, start + self._width)
            held = workers.hold(_make, self._items[wave], self._context, width=self._width)
            room -= workers.total(lambda made: made[1].bytes, held, width=1)
            if room < 0:
                break
            self._items[wave] = held

    def through(self, gridder: Gridder, terms: Mapping[int, Gridder] | None = None) -> Self:
        """The same chunks and caches, through a `gridder` that is no more accurate.

        With gridders for some `terms` of the spectrum, it takes a stack of those, not an image.
        """
        other = copy(self)
        other._gridder, other._terms = gridder, terms
        return other

    def weight_image(self, noise: bool, colour: Colour | None = None) -> np.ndarray:
        """The PSF with no projection, or with `noise` the same for the weights W²σ².

        Each window's weight is multiplied by the `colour` of its mean frequency.
        """
        return self.total(lambda part: part.weight_image(noise, colour))

    def held(self, make: OnSamples, keep: Callable[[Any], Any]) -> "Held":
        """What `make` gives for each chunk.

        A cluster holds them where they were made. On this machine they pass through `keep`.
        """
        workers = self._workers
        if workers.local:
            return Held(list(map(keep, self._on_samples(workers.each, make))), workers, self._width)
        return Held(self._on_samples(workers.hold, make), workers, self._width)

    def total_on_samples(self, function: OnSamples) -> Any:
        return self._on_samples(self._workers.total, function)

    def _on_samples(self, apply: Callable[..., Any], function: OnSamples) -> Any:
        shared = self._workers.share((function, self._gridder, self._terms))
        return apply(_run_on_samples, self._numbers, self._context, shared, width=self._width)

    def total(self, function: Callable[[ChunkPart], Any]) -> Any:
        shared = self._workers.share((function, self._gridder, self._terms))
        return self._workers.total(_run, self._items, self._context, shared, width=self._width)

    def each(self, function: Callable[[ChunkPart], Any]) -> Iterator[Any]:
        shared = self._workers.share((function, self._gridder, self._terms))
        return self._workers.each(_run, self._items, self._context, shared, width=self._width)


@dataclass(frozen=True, eq=False)
class Held:
    """Parts that were made once, for many uses."""

    items: list[Any]
    workers: Workers
    width: int

    def total(self, function: Callable[[Any], Any]) -> Any:
        shared = self.workers.share(function)
        return self.workers.total(_apply, self.items, shared, width=self.width)


def _apply(item: Any, function: Callable[[Any], Any]) -> Any:
    return function(item)


def _run_on_samples(numbers: range, context: Context, call: tuple) -> Any:
    function, gridder, terms = call
    context = replace(context, sampling=replace(context.sampling, gains=None), interpolation=None)
    blocks = context.load(numbers)
    part = ChunkPart(context, numbers, context.chunk(numbers, blocks), gridder, terms)
    return function(part, blocks)


def _make(numbers: range, context: Context) -> tuple[range, Chunk]:
    return numbers, context.chunk(numbers)


def _run(item: range | tuple[range, Chunk], context: Context, call: tuple) -> Any:
    function, gridder, terms = call
    numbers, chunk = _make(item, context) if isinstance(item, range) else item
    return function(ChunkPart(context, numbers, chunk, gridder, terms))


def _chunk_bytes(sampling: Sampling, rows: int, channels: int) -> int:
    """The peak memory of making and using a chunk. Most of it goes with the windows."""
    windows = sampling.layout.windows / sampling.layout.samples
    return block_bytes((rows, math.ceil(channels * (0.28 + 0.72 * windows))))


def _group_blocks(sampling: Sampling, grid: Geometry, workers: Workers) -> list[tuple[range, int]]:
    """Consecutive blocks for each chunk, and the bytes that working on it takes."""
    blocks, layout = sampling.coverage.blocks, sampling.layout
    wanted = max(_SAMPLES_PER_PIXEL * grid.pixels, _FEWEST_SAMPLES)
    if not workers.local:
        wanted = min(wanted, layout.samples // workers.threads)
    # Small images are gridded a chunk to a thread, and large ones with all threads on one chunk.
    at_once = workers.width(_chunk_bytes(sampling, 1, wanted)) if workers.local else 1
    if workers.local and grid.pixels >= _THREADED_PIXELS and layout.samples < at_once * wanted:
        at_once = 1
    budget = workers.memory / 2 / at_once
    # Equal chunks, the same number for each thread.
    ends = np.cumsum([math.prod(block.shape) for block in blocks])
    share = ends[-1] / (at_once * math.ceil(ends[-1] / wanted / at_once))
    places = (ends - np.diff(ends, prepend=0) / 2) // share
    groups, first, rows, size = [], 0, 0, 0
    frequencies = sampling.starts[0].frequencies
    for number, (block, start) in enumerate(zip(blocks, sampling.starts, strict=True)):
        wider = np.union1d(frequencies, start.frequencies)
        grown = _chunk_bytes(sampling, rows + block.shape[0], len(wider))
        if rows and (grown > budget or places[number] > places[first]):
            groups.append((range(first, number), size))
            first, rows, wider = number, 0, start.frequencies
        rows, frequencies = rows + block.shape[0], wider
        size = _chunk_bytes(sampling, rows, len(frequencies))
    return [*groups, (range(first, len(blocks)), size)]
