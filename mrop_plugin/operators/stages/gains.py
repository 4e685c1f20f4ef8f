"""What the antennas' gains do to the visibilities."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.jit import njit
from mrop_plugin.core.linear import Linear


@dataclass(frozen=True, eq=False)
class ApplyGains(Linear):
    """Multiplies the (row, channel) visibility of antennas p and q by g_p·conj(g_q)."""

    table: np.ndarray  # (time, antenna, channel), as `Gains.at` gives it
    rows: np.ndarray  # (3, row) each one's time, p and q in that table

    def forward(self, visibilities: np.ndarray) -> np.ndarray:
        return _multiply(visibilities, self.table, self.rows[0], self.rows[1], self.rows[2])

    def adjoint(self, visibilities: np.ndarray) -> np.ndarray:
        return _multiply(visibilities, self.table, self.rows[0], self.rows[2], self.rows[1])


@njit(cache=True, nogil=True, fastmath=True)
def _multiply(
    values: np.ndarray, table: np.ndarray, time: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    out = np.empty(values.shape, values.dtype)
    for row in range(len(values)):
        one, other = table[time[row], first[row]], table[time[row], second[row]]
        for channel in range(values.shape[1]):
            out[row, channel] = values[row, channel] * one[channel] * np.conj(other[channel])
    return out
