"""A real factor for each value, such as the imaging weights of the bins."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.linear import Linear


@dataclass(frozen=True, eq=False)
class Factor(Linear):
    """Multiplies by real `factors`, and so is its own adjoint."""

    factors: np.ndarray

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.factors * values

    adjoint = forward
