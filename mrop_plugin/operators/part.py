"""A chunk with its stages: here the chain from an image to the measurements is put together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.linear import Linear
from mrop_plugin.operators.chunk import Chunk, Interpolation, make_chunk, side_by_side
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.project import Project
from mrop_plugin.sensing.model import Model, SensingModel


@dataclass(frozen=True, eq=False)
class Context:
    """What every chunk of a band needs. `threads` is for the work within one chunk."""

    sampling: Sampling
    model: Model
    threads: int = 1
    interpolation: Interpolation | None = None

    @property
    def projector(self) -> SensingModel | None:
        return cast(SensingModel, self.model) if self.model.stored_as.projects else None

    def load(self, numbers: range, with_data: bool = False) -> list[Block]:
        return [self.sampling.coverage.blocks[number].load(with_data) for number in numbers]

    def chunk(self, numbers: range, loaded: Sequence[Block] = ()) -> Chunk:
        blocks = loaded or self.load(numbers)
        return make_chunk(self.sampling, self.projector, numbers, blocks, self.interpolation)


@dataclass(frozen=True, eq=False)
class ChunkPart:
    """The `sensing.storage.Part` of the chunk whose blocks have those `numbers`."""

    context: Context
    numbers: range
    chunk: Chunk
    gridder: Gridder

    @property
    def chain(self) -> Linear:
        chunk, gridder, threads = self.chunk, self.gridder, self.context.threads
        degrid = Degrid(gridder, chunk.uvw, chunk.frequencies, chunk.labels >= 0, threads)
        return chunk.average(getattr(gridder, "single_precision", False)) @ degrid

    @property
    def projection(self) -> Linear:
        assert self.context.projector is not None and self.chunk.windows is not None
        return Project(self.context.projector, self.chunk.windows, self.context.threads)

    @property
    def place(self) -> slice:
        start = self.context.sampling.starts[self.numbers[0]].samples
        return slice(start, start + len(self.chunk.weights))

    def weight_image(self, noise: bool) -> np.ndarray:
        return self.chain.adjoint(np.sqrt(self.chunk.weights) * (self.chunk.powers if noise else 1))

    def centre_values(self) -> np.ndarray:
        return self.chunk.average().forward(np.ones(self.chunk.labels.shape, np.complex64))

    def stored_values(self) -> np.ndarray:
        blocks = self.context.load(self.numbers, with_data=True)
        values = [block.visibilities for block in blocks if block.visibilities is not None]
        return self.chunk.average().forward(side_by_side(blocks, values, self.chunk.frequencies))
