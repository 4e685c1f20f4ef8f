"""From the image of a patch of sky to its visibilities."""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.linear import Linear
from mrop_plugin.gridding.protocol import Gridder


@dataclass(frozen=True, eq=False)
class Degrid(Linear):
    """The stage that predicts the visibilities of an image.

    V = Σ I·exp(+2πi(ul + vm + w(n − 1))), from [y, x] to (row, channel), by any gridder.
    """

    gridder: Gridder
    uvw: np.ndarray  # (row, 3) metres
    frequencies: np.ndarray  # (channel,) Hz
    usable: np.ndarray  # (row, channel)
    threads: int = 1

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self.gridder.degrid(image, self.uvw, self.frequencies, self.usable, self.threads)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self.gridder.grid(values, self.uvw, self.frequencies, self.usable, self.threads)
