"""MROP: modulated rank-one projections (Leblanc, Chu, Jacques and Wiaux, arXiv:2504.18446).

Dense modulation is the paper's: every slot sums all batches, with signs ±1/√M. Sparse modulation
adds batch b, with one sign, to slot b mod M alone, which is cheaper and folds in less noise.
"""

import math
from dataclasses import replace

import numpy as np

from mrop_plugin.sensing.model import SensingSettings
from mrop_plugin.sensing.rank_one import RankOneModel, add_rows, shared_out
from mrop_plugin.sensing.streams import Purpose, Streams

# Every visibility pays for P without averaging. With it only bins do, so P can be larger, and a
# bin's noise folds back on itself as 1/P.
_PROJECTIONS, _AVERAGED_PROJECTIONS = 16, 32
_FEWEST_WINDOWS_IN_SLOT = 8


class Mrop(RankOneModel):
    """The sensing model MROP, which sums P projections of each batch into M slots, with signs."""

    accepts = frozenset({"measurements", "projections", "modulations", "modulation", "average"})
    default_average = 0.5
    unprojected_twin = "averaged"

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        layout = self.layout
        return shaped(settings, layout.geometry.pixels, layout.batches, layout.windows)

    def batch_offsets(self, antenna1: np.ndarray, antenna2: np.ndarray) -> np.ndarray | int:
        # Without these, every baseline's first bin would share one slot, and the last slots
        # would hold only the longest baselines.
        if not self.settings.average:
            return 0
        streams = self.layout.streams
        bits = streams.draw(Purpose.OFFSET, streams.antennas[antenna1], streams.antennas[antenna2])
        return (bits % np.uint64(self.shape[0])).astype(np.int64)

    def modulate(self, batches: np.ndarray, projected: np.ndarray, slots: np.ndarray) -> None:
        Modulation(self.layout.streams, self.settings).add(batches, projected, slots)

    def demodulate(self, batches: np.ndarray, slots: np.ndarray) -> np.ndarray:
        return Modulation(self.layout.streams, self.settings).adjoint(batches, slots)

    def folded_power(self) -> float:
        layout, (slots, _) = self.layout, self.shape
        per_projection = float(np.mean(1 / self.slot_sizes))
        spread = layout.window_power * per_projection / slots
        if not self.settings.average:
            if not self._dense:
                return self.sparse_folded_power()
            return spread + float(layout.batch_weights @ layout.batch_powers) * per_projection
        # A bin always shares a slot with itself, which the even spread leaves out.
        with_itself = layout.image_power * per_projection
        if not self._dense:
            return spread + with_itself * (1 - 1 / slots)
        batches = slots + layout.windows / layout.baselines
        return spread + with_itself + layout.window_power * per_projection / batches

    @property
    def _dense(self) -> bool:
        return self.settings.modulation == "dense"

    @property
    def _values_per_batch(self) -> int:
        # Dense modulation passes over all the slots for each group of batches, so take many.
        return max(self.shape) // 8 + 1 if self._dense else self.shape[1]


class Modulation:
    """The signs with which (batch,) `batches` join the (M, P) `slots`. It needs no coverage."""

    def __init__(self, streams: Streams, settings: SensingSettings) -> None:
        self._streams, self._dense = streams, settings.modulation == "dense"

    def add(self, batches: np.ndarray, projected: np.ndarray, slots: np.ndarray) -> None:
        signs = self._signs(batches, len(slots))
        if self._dense:
            slots += (signs.T @ projected.view(np.float32)).view(np.complex64)
        else:
            add_rows(slots, batches % len(slots), signs.ravel(), projected)

    def adjoint(self, batches: np.ndarray, slots: np.ndarray) -> np.ndarray:
        signs = self._signs(batches, len(slots))
        if self._dense:
            return (signs @ slots.view(np.float32)).view(np.complex64)
        return signs * slots[batches % len(slots)]

    def _signs(self, batches: np.ndarray, slots: int) -> np.ndarray:
        count = slots if self._dense else 1
        return self._streams.signs(batches, count) * np.float32(count**-0.5)


def shaped(
    settings: SensingSettings, pixels: int, batches: int, windows: int = 0
) -> SensingSettings:
    """`settings` with D, P and M filled in. `batches` is 0 if they are not known."""
    settings = replace(settings, modulation=settings.modulation or "sparse")
    projections, modulations = settings.projections, settings.modulations
    measurements = settings.measurements or pixels
    if projections and not settings.measurements:
        modulations = modulations or max(1, measurements // projections)
        measurements = projections * modulations
    elif projections and not modulations:
        modulations = -(-measurements // projections)
    slots = modulations or _slots(settings, measurements, batches, windows)
    return shared_out(settings, measurements, slots)


def _slots(settings: SensingSettings, measurements: int, batches: int, windows: int) -> int:
    projections = _AVERAGED_PROJECTIONS if settings.average else _PROJECTIONS
    if settings.modulation == "dense":
        # The paper takes P = M / 10.
        projections = max(projections, round(math.sqrt(measurements / 10)))
    slots = max(1, measurements // projections)
    if settings.average:
        return max(1, min(slots, windows // _FEWEST_WINDOWS_IN_SLOT))
    if settings.modulation == "dense" or not batches:
        return min(slots, batches or slots)
    # Equal numbers of batches in the slots: a fuller slot folds in more than its share.
    return -(-batches // -(-batches // slots))
