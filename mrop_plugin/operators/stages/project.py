"""From windows to measurements, by a sensing model."""

import functools
import operator

import numpy as np

from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.linear import Linear
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel

# Each thread that projects holds a whole vector of measurements.
_MOST_THREADS = 4


class Project(Linear):
    """What the (window,) values of `windows` add to the (D,) measurements."""

    def __init__(self, model: SensingModel, windows: Windows, threads: int = 1) -> None:
        step = -(-len(windows) // min(threads, _MOST_THREADS))
        self._cuts = [slice(start, start + step) for start in range(0, len(windows), step)]
        self._model, self._windows = model, windows

    def forward(self, values: np.ndarray) -> np.ndarray:
        def share(cut: slice) -> np.ndarray:
            return self._model.forward(self._windows[cut], values[cut])

        return functools.reduce(operator.add, threaded_map(share, self._cuts, len(self._cuts)))

    def adjoint(self, measurements: np.ndarray) -> np.ndarray:
        def share(cut: slice) -> np.ndarray:
            return self._model.adjoint(self._windows[cut], measurements)

        return np.concatenate(list(threaded_map(share, self._cuts, len(self._cuts))))
