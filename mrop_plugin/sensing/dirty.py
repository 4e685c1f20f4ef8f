"""The dirty image as the measurements: N real numbers, with no loss for imaging.

As the paper notes, such an archive can never be calibrated further.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model, SensingSettings
from mrop_plugin.sensing.storage import Part, Storage, Visibilities


class DirtyImage(Storage):
    """Φ is the classical Hessian, on the archive's own grid."""

    dtype = "<f4"
    is_gridded = True
    # Rounding puts noise where no baseline sees, and no data hold the model back from it. The whole
    # step cost the MeerKAT benchmark 8 dB, and a sixteenth of it cost the VLA's nothing.
    step_share = 1 / 32

    @staticmethod
    def measure(part: Part, values: np.ndarray) -> np.ndarray:
        return part.chain.adjoint(values).ravel()

    @staticmethod
    def variances(layout: Layout, count: int, powers: Callable[[], np.ndarray]) -> float:
        return layout.image_power / 2

    @staticmethod
    def white_power(layout: Layout, count: int) -> float:
        return layout.image_power

    def adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self.for_solver().normal(measurements.real.reshape(self.layout.geometry.shape))

    def for_solver(self) -> Storage:
        return _AlreadyGridded(self.parts, self.layout, self.load)


class _AlreadyGridded(Visibilities):
    """The classical operator, of whose measurements only the dirty image is left."""

    def dirty(self) -> np.ndarray:
        return self.load().reshape(self.layout.geometry.shape).astype(float)

    def leftover(self, sky: np.ndarray) -> tuple[np.ndarray, float]:
        residual = self.dirty() - self.normal(sky)[0]
        return residual, float(np.mean(residual**2)) / (self.layout.image_power / 2)


class Dirty(Model):
    stored_as = DirtyImage
    accepts = frozenset()
    bytes_each = 4
    keeps_frequencies = False

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        return replace(settings, measurements=self.layout.geometry.pixels)

    def folded_power(self) -> float:
        return 0.0
