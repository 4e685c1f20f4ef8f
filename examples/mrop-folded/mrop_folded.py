"""A count sketch: window k is added, with a random sign, to measurement k mod D."""

import numpy as np

from mrop_plugin import SensingModel, Windows


class Folded(SensingModel):
    accepts = frozenset({"measurements", "average"})

    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        measurements = np.zeros(self.measurements, complex)
        np.add.at(measurements, self._slots(windows), self._signs(windows) * values)
        return measurements

    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        return self._signs(windows) * measurements[self._slots(windows)]

    def folded_power(self) -> float:
        # A window takes on the noise of the others in its slot, and has none if it is alone.
        shared = max(0, 1 - self.measurements / self.layout.windows)
        return shared * super().folded_power()

    def _slots(self, windows: Windows) -> np.ndarray:
        return windows.index % self.measurements

    def _signs(self, windows: Windows) -> np.ndarray:
        return self.layout.streams.signs(windows.index, 1)[:, 0]
