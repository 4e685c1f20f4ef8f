"""Evenly spaced batches, whole, and nothing of the rest: the paper's lower bound."""

from functools import cached_property

import numpy as np

from mrop_plugin.core.block import Block
from mrop_plugin.sensing.model import SampleModel, SensingSettings


class Subsampled(SampleModel):
    """The yardstick that keeps evenly spaced batches whole, and drops the rest."""

    accepts = frozenset({"measurements"})

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        wanted = settings.measurements or self.layout.geometry.pixels
        return SensingSettings(min(wanted, self.layout.samples), average=settings.average)

    def keep(self, block: Block, batches: np.ndarray) -> Block | None:
        return block.keeping(self._kept[batches] & (block.weights > 0))

    def folded_power(self) -> float:
        # A forecast, exact for equal weights. `compress` reports what the kept visibilities give.
        return self.layout.image_power * (self.layout.samples / self.measurements - 1)

    @cached_property
    def _kept(self) -> np.ndarray:
        """The batches in the middles of equal stretches, as many as hold about D visibilities."""
        batches = self.layout.batches
        count = max(1, round(batches * self.measurements / self.layout.samples))
        kept = np.zeros(batches, bool)
        kept[(2 * np.arange(count) + 1) * batches // (2 * count)] = True
        return kept
