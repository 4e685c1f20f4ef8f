"""What must be known of a band's whole coverage before any block can be weighted or averaged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.archive.blocks import StoredBlock
from mrop_plugin.coverage.block import Block, occupied_batches
from mrop_plugin.coverage.weighting import (
    ImagingWeights,
    Weighting,
    over_natural,
)
from mrop_plugin.gains import Gains
from mrop_plugin.geometry import Field
from mrop_plugin.operators.cadence import Cadence
from mrop_plugin.operators.response import Response, WideResponse
from mrop_plugin.operators.windows import OpenRuns, WindowRule
from mrop_plugin.ordering import stable_order
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model
from mrop_plugin.sensing.streams import Streams
from mrop_plugin.spectrum import Passband


@dataclass(frozen=True, eq=False)
class Coverage:
    """A band's blocks, and the settings that turn them into windows."""

    field: Field
    weighting: Weighting
    average: float
    streams: Streams
    frequencies: np.ndarray
    blocks: Sequence[StoredBlock]
    planned_factors: np.ndarray | None = None
    max_interval: float | None = None  # seconds

    @property
    def rule(self) -> WindowRule:
        return WindowRule.of(self.field, self.frequencies, self.average, self.max_interval)


@dataclass(frozen=True, eq=False)
class Start:
    """What a block needs of the blocks before it, and which channels it has."""

    samples: int
    batches: int
    runs: OpenRuns | None
    frequencies: np.ndarray

    def follow(self, rule: WindowRule, block: Block) -> tuple[np.ndarray, np.ndarray]:
        assert self.runs is not None
        return rule.follow(self.runs, block)[1:]


@dataclass(frozen=True, eq=False)
class WindowTable:
    """The windows of all baselines, empty ones too, numbered `first[baseline]` + rank."""

    first: np.ndarray
    weights: np.ndarray  # ΣW
    powers: np.ndarray  # s = ΣW²σ² / ΣW
    index: np.ndarray  # the place among those that are not empty


@dataclass(frozen=True, eq=False)
class Late:
    """Other imaging weights W′ than the archive's, which act on whole windows."""

    imaging: ImagingWeights
    total: float  # their sum, before they are scaled to sum to 1
    factors: np.ndarray | None  # with averaging, √(ΣW′ / ΣW) for each window of the table

    def weights(self, block: Block) -> np.ndarray:
        """(row, channel) W′."""
        return self.imaging.of(block) / self.total


@dataclass(frozen=True, eq=False)
class Sampling:
    """With `late` weights, the layout, the response, the passband and `w_rms` are theirs."""

    coverage: Coverage
    starts: list[Start]
    imaging: ImagingWeights
    imaging_total: float  # the sum of imaging weights, before they are scaled to sum to 1
    natural_total: float
    occupied_cells: int
    layout: Layout
    table: WindowTable | None
    response: Response | WideResponse | None
    passband: Passband
    w_rms: float  # wavelengths, under the imaging weights
    cadence: Cadence
    late: Late | None = None
    gains: Gains | None = None  # of the coverage's antennas, in their order

    def weights(self, block: Block) -> np.ndarray:
        """(row, channel) imaging weights W."""
        weights = self.imaging.of(block)
        weights /= self.imaging_total
        return weights

    def window_powers(self) -> np.ndarray:
        """(window,) the variance s of each one's value for unit noise, before any late weight."""
        if self.table:
            return self.table.powers[self.table.weights > 0]
        return self._by_batch(lambda block: over_natural(self.weights(block), block.weights))

    def late_factors(self) -> np.ndarray | float:
        """(window,) what the late weights multiply each one's value by."""
        if not (late := self.late):
            return 1.0
        if self.table and late.factors is not None:
            return late.factors[self.table.weights > 0]
        return self._by_batch(
            lambda own: np.sqrt(over_natural(late.weights(own), self.weights(own)))
        )

    def variances(self, model: Model) -> np.ndarray | float:
        """Of each real number of the `model`'s measurements, for unit noise."""
        return model.stored_as.variances(model.layout, model.measurements, self.window_powers)

    def _by_batch(self, of: Callable[[Block], np.ndarray]) -> np.ndarray:
        """What `of` gives each usable sample, in the order of windows that are not averaged."""
        parts = []
        for block in (stored.load() for stored in self.coverage.blocks):
            usable = block.weights > 0
            order = stable_order(batch_numbers(block)[block.layer][usable])
            parts.append(of(block)[usable][order].astype(np.float32))
        return np.concatenate(parts)

    def batches(self, number: int, block: Block) -> np.ndarray:
        """(row, channel): the batch of each usable sample of block `number`, without averaging."""
        return batch_numbers(block)[block.layer] + self.starts[number].batches

    def runs(self, number: int, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each row of block `number`: its run's first window, and its windows to a hertz."""
        return self.starts[number].follow(self.coverage.rule, block)


def block_bytes(shape: Sequence[int]) -> int:
    """The peak memory of working on a block, gridding included."""
    rows, channels = shape
    return rows * (110 + 90 * channels)


def batch_numbers(block: Block) -> np.ndarray:
    """(layer, channel): batches counted by time and then frequency, leaving out empty ones."""
    occupied = occupied_batches(block.layer, block.weights, len(block.times))
    return np.cumsum(occupied).reshape(occupied.shape) - 1
