"""Applying a function to every chunk of a band, within the memory budget."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrop_plugin.execution.workers import Workers
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.operators.chunk import Chunk, make_chunk, side_by_side
from mrop_plugin.operators.sampling import Sampling, block_bytes
from mrop_plugin.sensing.model import Model

# Each call of the gridder pays for Fourier transforms of the whole image, so a chunk should hold
# many more samples than there are pixels.
_SAMPLES_PER_PIXEL = 8
_FEWEST_SAMPLES = 2**20


@dataclass(frozen=True, eq=False)
class Context:
    """What every chunk of a band needs. `threads` is for the work within one chunk."""

    sampling: Sampling
    model: Model
    threads: int
    accuracy: float = 0.0

    def chunk(self, numbers: range) -> Chunk:
        blocks = [self.sampling.coverage.blocks[number].load() for number in numbers]
        return make_chunk(self.sampling, self.model, numbers, blocks, self.accuracy)

    def stored_values(self, numbers: range, chunk: Chunk) -> np.ndarray:
        """The weighted visibilities of a chunk of a model that keeps them."""
        blocks = [self.sampling.coverage.blocks[number].load(with_data=True) for number in numbers]
        values = [block.visibilities for block in blocks if block.visibilities is not None]
        return chunk.average(side_by_side(blocks, values, chunk.frequencies))


@dataclass(frozen=True, eq=False)
class Job:
    """A chunk, with the numbers of its blocks."""

    context: Context
    numbers: range
    chunk: Chunk


class Engine:
    """Keeps the chunks that fit in a quarter of the budget, and makes the rest at each use."""

    def __init__(
        self, sampling: Sampling, model: Model, workers: Workers, gridder: Gridder
    ) -> None:
        self._workers = workers
        groups = _group_blocks(sampling, workers)
        self._width = min(len(groups), workers.width(max(size for _, size in groups)))
        threads = math.ceil(workers.threads / self._width) if workers.local else 1
        # Nodes may err as much as the gridder does. One that states no accuracy is exact.
        accuracy = getattr(gridder, "accuracy", 0.0)
        self._context = workers.share(Context(sampling, model, threads, accuracy))
        self._items: list[Any] = [numbers for numbers, _ in groups]

        room = workers.memory / 4 * workers.machines
        for start in range(0, len(groups), self._width):
            wave = slice(start, start + self._width)
            held = workers.hold(_make, self._items[wave], self._context, width=self._width)
            room -= workers.total(_bytes, held, width=1)
            if room < 0:
                break
            self._items[wave] = held

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over the chunks of `function(job, *arguments)`."""
        shared = self._workers.share((function, arguments))
        return self._workers.total(_run, self._items, self._context, shared, width=self._width)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        shared = self._workers.share((function, arguments))
        return self._workers.each(_run, self._items, self._context, shared, width=self._width)


def _make(numbers: range, context: Context) -> tuple[range, Chunk]:
    return numbers, context.chunk(numbers)


def _bytes(held: tuple[range, Chunk]) -> int:
    return held[1].bytes


def _run(item: range | tuple[range, Chunk], context: Context, call: tuple) -> Any:
    function, arguments = call
    numbers, chunk = _make(item, context) if isinstance(item, range) else item
    return function(Job(context, numbers, chunk), *arguments)


def _group_blocks(sampling: Sampling, workers: Workers) -> list[tuple[range, int]]:
    """Consecutive blocks for each chunk, and the bytes that working on it takes."""
    blocks, layout = sampling.coverage.blocks, sampling.layout
    wanted = max(_SAMPLES_PER_PIXEL * layout.geometry.pixels, _FEWEST_SAMPLES)
    if not workers.local:
        wanted = min(wanted, layout.samples // workers.threads)
    # Small images are gridded a chunk to a thread, and large ones with all threads on one chunk.
    at_once = workers.width(block_bytes((1, wanted))) if workers.local else 1
    budget = workers.memory / 2 / at_once
    # Equal chunks, the same number for each thread.
    ends = np.cumsum([math.prod(block.shape) for block in blocks])
    share = ends[-1] / (at_once * math.ceil(ends[-1] / wanted / at_once))
    places = (ends - np.diff(ends, prepend=0) / 2) // share
    groups, first, rows, size = [], 0, 0, 0
    frequencies = sampling.starts[0].frequencies
    for number, (block, start) in enumerate(zip(blocks, sampling.starts, strict=True)):
        wider = np.union1d(frequencies, start.frequencies)
        grown = block_bytes((rows + block.shape[0], len(wider)))
        if rows and (grown > budget or places[number] > places[first]):
            groups.append((range(first, number), size))
            first, rows, wider = number, 0, start.frequencies
        rows, frequencies = rows + block.shape[0], wider
        size = block_bytes((rows, len(frequencies)))
    return [*groups, (range(first, len(blocks)), size)]
