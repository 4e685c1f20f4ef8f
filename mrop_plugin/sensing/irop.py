"""IROP: D projections of every batch, summed over the batches. It costs D for every visibility."""

from dataclasses import replace

import numpy as np

from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.rank_one import RankOneModel, shared_out

_SECONDS_PER_PRODUCT, _SECONDS_PER_DRAW = 1e-9, 3e-9


class Irop(RankOneModel):
    """The sensing model IROP, which sums D rank-one projections over all the batches."""

    accepts = frozenset({"measurements", "projections"})

    @classmethod
    def check_settings(cls, settings: SensingSettings) -> None:
        super().check_settings(replace(settings, modulations=1))

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        measurements = settings.measurements or settings.projections
        return shared_out(settings, measurements or self.layout.geometry.pixels, 1)

    def modulate(self, batches: np.ndarray, projected: np.ndarray, slots: np.ndarray) -> None:
        slots += projected.sum(axis=0, dtype=complex)

    def demodulate(self, batches: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return slots.repeat(len(batches), axis=0)

    def seconds(self) -> float:
        layout = self.layout
        draws = min(2 * layout.samples, layout.batches * (2 * layout.baselines) ** 0.5)
        each = layout.samples * _SECONDS_PER_PRODUCT + draws * _SECONDS_PER_DRAW
        return self.measurements * each
