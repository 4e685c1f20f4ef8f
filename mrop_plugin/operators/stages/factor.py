"""A factor for each row, channel, sample or window."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.linear import Linear


@dataclass(frozen=True, eq=False)
class Factor(Linear):
    """Multiplies by `factors`, which may be complex. A factor of 0 flags: it gives 0 even for NaN.

    On samples they are (row, 1), (channel,) or (row, channel); on windows, (window,).
    """

    factors: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.factors * np.where(self.factors != 0, values, 0j)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return Factor(self.factors.conj()).forward(values)
