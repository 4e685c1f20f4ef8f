"""CROP: the projections of every batch, concatenated, with no modulation."""

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.rank_one import RankOneModel, shared_out


class Crop(RankOneModel):
    """The sensing model CROP, which concatenates the rank-one projections of every batch."""

    accepts = frozenset({"measurements", "projections", "normalise_batches"})

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        batches = self.layout.batches
        default = max(batches, self.layout.geometry.pixels)
        measurements = settings.measurements or (settings.projections or 0) * batches or default
        if measurements < batches:
            raise OptionError(
                f"crop keeps a projection of each of the {batches:,} batches, so D cannot be "
                f"{measurements:,}: give --measurements {batches} or more, or use --sensing mrop."
            )
        resolved = shared_out(settings, measurements, batches)
        if settings.projections not in (None, resolved.projections):
            raise OptionError(
                f"crop has {batches:,} batches, so --projections {settings.projections} is not "
                f"--measurements {measurements}: give only one of them."
            )
        return resolved

    def modulate(self, batches: np.ndarray, projected: np.ndarray, slots: np.ndarray) -> None:
        slots[batches] += projected

    def demodulate(self, batches: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return slots[batches]

    def folded_power(self) -> float:
        return self.sparse_folded_power()
