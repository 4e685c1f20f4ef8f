"""What the rank-one models share: project each batch, then sum the batches into M slots."""

from abc import abstractmethod

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.jit import njit
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel, SensingSettings
from mrop_plugin.sensing.projection import in_batches


class RankOneModel(SensingModel):
    """The base of the sensing models that take rank-one projections of each batch.

    Measurements come slot by slot. So that D may be any number, late slots may have P − 1.

    A slot of P projections is scaled by 1/√(2P), where the 2 is for each value's conjugate.
    """

    @abstractmethod
    def modulate(self, batches: np.ndarray, projected: np.ndarray, slots: np.ndarray) -> None:
        """Add (batch, P) projections into the (M, P) `slots`."""

    @abstractmethod
    def demodulate(self, batches: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The adjoint of `modulate`."""

    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        slots, values = np.zeros(self.shape, complex), values.astype(np.complex64)
        for batches in in_batches(windows, self._values_per_batch):
            projected = batches.project(self.layout.streams, values, self.shape[1])
            self.modulate(batches.numbers, projected, slots)
        return self.flatten(slots)

    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        slots, values = self._unflatten(measurements), np.zeros(len(windows), complex)
        for batches in in_batches(windows, self._values_per_batch):
            projected = self.demodulate(batches.numbers, slots)
            batches.back_project(self.layout.streams, projected, values)
        return values

    def flatten(self, slots: np.ndarray) -> np.ndarray:
        """The D measurements in (M, P) sums of projections, which are scaled in place."""
        slots *= self._scales
        full = self._full_slots
        return np.concatenate([slots[:full].ravel(), slots[full:, :-1].ravel()])

    @property
    def shape(self) -> tuple[int, int]:
        """(M, P)."""
        assert self.settings.modulations and self.settings.projections
        return self.settings.modulations, self.settings.projections

    @property
    def slot_sizes(self) -> np.ndarray:
        modulations, projections = self.shape
        return projections - (np.arange(modulations) >= self._full_slots)

    def sparse_folded_power(self) -> float:
        """The noise law where batch b goes to slot b mod M: each slot folds only its own noise."""
        slot = np.arange(self.layout.batches) % self.shape[0]
        weights = np.bincount(slot, self.layout.batch_weights, self.shape[0])
        powers = np.bincount(slot, self.layout.batch_powers, self.shape[0])
        return float(np.sum(weights * powers / self.slot_sizes))

    @property
    def _values_per_batch(self) -> int:
        return self.shape[1]

    @property
    def _full_slots(self) -> int:
        modulations, projections = self.shape
        return self.measurements - modulations * (projections - 1)

    @property
    def _scales(self) -> np.ndarray:
        return np.sqrt(0.5 / self.slot_sizes)[:, None]

    def _unflatten(self, measurements: np.ndarray) -> np.ndarray:
        (modulations, projections), full = self.shape, self._full_slots
        slots = np.zeros(self.shape, np.complex64)
        slots[:full] = measurements[: full * projections].reshape(full, projections)
        slots[full:, :-1] = measurements[full * projections :].reshape(
            modulations - full, projections - 1
        )
        slots *= self._scales.astype(np.float32)
        return slots


def shared_out(settings: SensingSettings, measurements: int, slots: int) -> SensingSettings:
    """`settings` with D = `measurements` shared among M = `slots`."""
    if measurements < slots:
        raise OptionError(
            f"{measurements:,} measurements cannot fill {slots:,} slots: "
            f"give --measurements {slots} or more, or use --sensing mrop with fewer modulations."
        )
    projections = -(-measurements // slots)
    return SensingSettings(measurements, projections, slots, settings.modulation, settings.average)


@njit(cache=True, nogil=True)
def add_rows(slots: np.ndarray, places: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> None:
    """(M, P) slots[places] += signs × rows, for (batch,), (batch,) and (batch, P), with repeats."""
    for b, place in enumerate(places):
        for p in range(rows.shape[1]):
            slots[place, p] += signs[b] * rows[b, p]
