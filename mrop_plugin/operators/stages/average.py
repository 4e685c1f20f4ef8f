"""Weighting visibilities, and summing them into bins."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.linear import Linear


@dataclass(frozen=True, eq=False)
class Average(Linear):
    """The weighted sum of each bin's visibilities, from (row, channel) to (bin,).

    A bin's visibilities may come in several calls, so it is divided by its weight in a later stage.
    """

    labels: np.ndarray  # (row, channel) each visibility's bin, or -1
    weights: np.ndarray | None  # (row, channel); None for ones
    bins: int
    single_precision: bool = False  # of the adjoint's visibilities

    def forward(self, visibilities: np.ndarray) -> np.ndarray:
        return _gather(self.labels.ravel(), self._flat_weights, visibilities.ravel(), self.bins)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        spread = np.empty(self.labels.shape, np.complex64 if self.single_precision else complex)
        _spread(
            self.labels.ravel(), self._flat_weights, np.asarray(values, complex), spread.ravel()
        )
        return spread

    @property
    def _flat_weights(self) -> np.ndarray | None:
        return None if self.weights is None else self.weights.ravel()


@njit(cache=True, nogil=True)
def _gather(
    labels: np.ndarray, weights: np.ndarray | None, values: np.ndarray, count: int
) -> np.ndarray:
    """(count,) sums of `weights` × `values` by their `labels`, which are all (visibility,)."""
    sums = np.zeros(count, np.complex128)
    for i, label in enumerate(labels):
        if label >= 0:
            weight = 1.0 if weights is None else np.float64(weights[i])
            sums[label] += complex(weight * values[i].real, weight * values[i].imag)
    return sums


@njit(cache=True, nogil=True)
def _spread(
    labels: np.ndarray, weights: np.ndarray | None, sums: np.ndarray, out: np.ndarray
) -> None:
    """The adjoint of `_gather`, from (bin,) `sums` into (visibility,) `out`."""
    for i, label in enumerate(labels):
        weight = 1.0 if weights is None else np.float64(weights[i])
        out[i] = complex(weight * sums[label].real, weight * sums[label].imag) if label >= 0 else 0
