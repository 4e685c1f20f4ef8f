"""The windows themselves, with no projection: as many measurements as there are windows."""

from dataclasses import replace

import numpy as np

from mrop_plugin.errors import OptionError
from mrop_plugin.sensing.layout import Windows
from mrop_plugin.sensing.model import SensingModel, SensingSettings
from mrop_plugin.sensing.storage import KeptWindows


class Averaged(SensingModel):
    stored_as = KeptWindows
    accepts = frozenset({"average"})
    default_average = 0.5

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        if settings.measurements not in (None, self.layout.windows):
            raise OptionError("averaged keeps one value for each window: leave out --measurements.")
        return replace(settings, measurements=self.layout.windows)

    def forward(self, windows: Windows, values: np.ndarray) -> np.ndarray:
        measurements = np.zeros(self.measurements, complex)
        measurements[windows.index] = values
        return measurements

    def adjoint(self, windows: Windows, measurements: np.ndarray) -> np.ndarray:
        return measurements[windows.index]

    def folded_power(self) -> float:
        return 0.0
