"""A chunk with its stages: here the chain from an image to the measurements is put together."""

from collections.abc import Callable, Mapping, Sequence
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
from mrop_plugin.operators.stages.spectral import SumOfTerms
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model, SensingModel
from mrop_plugin.spectrum import Spectrum

#: Gives a factor for each of some frequencies.
Colour = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Context:
    """What every chunk of a band needs. `threads` is for the work within one chunk."""

    sampling: Sampling
    model: Model
    threads: int = 1
    interpolation: Interpolation | None = None
    spectrum: Spectrum | None = None  # the polynomials of the band's own passband

    @property
    def projector(self) -> SensingModel | None:
        return cast(SensingModel, self.model) if self.model.stored_as.projects else None

    def load(self, numbers: range, with_data: bool = False) -> list[Block]:
        return [self.sampling.coverage.blocks[number].load(with_data) for number in numbers]

    def chunk(self, numbers: range, loaded: Sequence[Block] = ()) -> Chunk:
        blocks = loaded or self.load(numbers)
        return make_chunk(
            self.sampling, self.projector, numbers, blocks, self.interpolation, self.spectrum
        )


@dataclass(frozen=True, eq=False)
class ChunkPart:
    """The `sensing.storage.Part` of the chunk whose blocks have those `numbers`.

    It takes one image [y, x]. With `terms`, it takes a stack of those terms of the context's
    spectrum, each through its own gridder.
    """

    context: Context
    numbers: range
    chunk: Chunk
    gridder: Gridder
    terms: Mapping[int, Gridder] | None = None

    @property
    def chain(self) -> Linear:
        return SumOfTerms(self._chains(self.terms)) if self.terms else self.flat_chain

    def samples(self, sky: np.ndarray) -> np.ndarray:
        """(row, channel) the visibilities of a stack of `terms`, in a chunk that has no nodes."""
        assert self.terms and self.chunk.node_factors is None
        colours = self.chunk.colours.astype(np.float32)
        total = self._degrid(self.terms[0]).forward(sky[0])
        for term in range(1, len(self.terms)):
            total += colours[term] * self._degrid(self.terms[term]).forward(sky[term])
        return total

    def _degrid(self, gridder: Gridder) -> Degrid:
        chunk = self.chunk
        return Degrid(
            gridder, chunk.uvw, chunk.frequencies, chunk.labels >= 0, self.context.threads
        )

    @property
    def flat_chain(self) -> Linear:
        return self._chains({0: self.gridder})[0]

    def _chains(self, terms: Mapping[int, Gridder]) -> list[Linear]:
        return [
            self.chunk.average(getattr(gridder, "single_precision", False), term)
            @ self._degrid(gridder)
            for term, gridder in terms.items()
        ]

    @property
    def projection(self) -> Linear:
        assert self.context.projector is not None and self.chunk.windows is not None
        return Project(self.context.projector, self.chunk.windows, self.context.threads)

    @property
    def place(self) -> slice:
        start = self.context.sampling.starts[self.numbers[0]].samples
        return slice(start, start + len(self.chunk.weights))

    @property
    def indices(self) -> np.ndarray:
        assert self.chunk.windows is not None
        return self.chunk.windows.index

    @property
    def layout(self) -> Layout:
        return self.context.sampling.layout

    def weight_image(self, noise: bool, colour: Colour | None = None) -> np.ndarray:
        values = np.sqrt(self.chunk.weights) * (self.chunk.powers if noise else 1)
        values = values * self.chunk.mean_gains
        return self.flat_chain.adjoint(values * colour(self._frequencies()) if colour else values)

    def centre_values(self, term: int = 0) -> np.ndarray:
        return self.chunk.average(term=term).forward(np.ones(self.chunk.labels.shape, np.complex64))

    def _frequencies(self) -> np.ndarray:
        """(window,) each one's mean, from that of term 1, which is linear in its logarithm."""
        spectrum = self.context.spectrum
        assert spectrum is not None
        constant, slope = spectrum.coefficients[1, :2]
        # A window whose late weight is 0 has no mean.
        sums, means = self.centre_values(), self.centre_values(1)
        means = np.divide(means, sums, out=np.zeros_like(sums), where=sums != 0).real
        if self.context.sampling.gains:
            # Gains that cancel within a window leave a mean that may lie anywhere.
            ends = spectrum.at(self.context.sampling.coverage.frequencies[[0, -1]])[1]
            means = means.clip(*ends)
        return spectrum.reference * np.exp((means - constant) / slope)

    def stored_values(self) -> np.ndarray:
        blocks = self.context.load(self.numbers, with_data=True)
        values = [block.visibilities for block in blocks if block.visibilities is not None]
        samples = side_by_side(blocks, values, self.chunk.frequencies)
        return np.sqrt(self.chunk.weights, dtype=float) * samples[self.chunk.labels >= 0]
