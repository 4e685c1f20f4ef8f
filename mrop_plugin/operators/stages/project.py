"""From bins to measurements, by a sensing model."""

import numpy as np

from mrop_plugin.core.linear import Linear, summed
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel

# Each thread that projects holds a whole vector of measurements.
_MOST_THREADS = 4


class Project(Linear):
    """The stage that projects bins to measurements, by a sensing model.

    What `count` bins add to the (D,) measurements. The listed `bins` lie at those `places`.
    """

    def __init__(
        self, model: SensingModel, bins: Windows, places: np.ndarray, count: int, threads: int = 1
    ) -> None:
        step = -(-len(bins) // min(threads, _MOST_THREADS))
        self._cuts = [slice(start, start + step) for start in range(0, len(bins), step)]
        self._model, self.bins, self.places, self._count = model, bins, places, count

    def forward(self, values: np.ndarray) -> np.ndarray:
        def share(cut: slice) -> np.ndarray:
            return np.array(self._model.forward(self.bins[cut], values[self.places[cut]]), complex)

        return summed(threaded_map(share, self._cuts, len(self._cuts)))

    def adjoint(self, measurements: np.ndarray) -> np.ndarray:
        def share(cut: slice) -> None:
            values[self.places[cut]] = self._model.adjoint(self.bins[cut], measurements)

        values = np.zeros(self._count, complex)
        list(threaded_map(share, self._cuts, len(self._cuts)))
        return values
