"""Weighting samples, and summing them into windows."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.jit import njit
from mrop_plugin.linear import Linear


@dataclass(frozen=True, eq=False)
class Average(Linear):
    """ΣWv / √ΣW for each window, from (row, channel) to (window,). Gains fold into `factors`."""

    labels: np.ndarray  # (row, channel) each sample's window, or -1
    factors: np.ndarray  # (row, channel) W / √ΣW, where the sum is over the whole window
    windows: int
    single_precision: bool = False  # of the adjoint's samples

    def forward(self, samples: np.ndarray) -> np.ndarray:
        return _gather(self.labels.ravel(), self.factors.ravel(), samples.ravel(), self.windows)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        samples = np.empty(self.labels.shape, np.complex64 if self.single_precision else complex)
        values = values.astype(complex, copy=False)
        _spread(self.labels.ravel(), self.factors.ravel(), values, samples.ravel())
        return samples


@njit(cache=True, nogil=True)
def _gather(labels: np.ndarray, factors: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """(count,) sums of `factors` × `values` by their `labels`, which are all (sample,)."""
    sums = np.zeros(count, np.complex128)
    for i, label in enumerate(labels):
        if label >= 0:
            sums[label] += factors[i] * values[i]
    return sums


@njit(cache=True, nogil=True)
def _spread(labels: np.ndarray, factors: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """The adjoint of `_gather`, from (window,) `sums` into (sample,) `out`."""
    for i, label in enumerate(labels):
        out[i] = factors[i].conjugate() * sums[label] if label >= 0 else 0
