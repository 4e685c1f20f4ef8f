"""The dirty image as the measurements: N real numbers, with no loss for imaging.

As the paper notes, such an archive can never be calibrated further.
"""

from dataclasses import replace

from mrop_plugin.sensing.model import Model, SensingSettings


class Dirty(Model):
    """The sensing model that keeps only the dirty image, as N real measurements."""

    stores = "image"
    dtype = "<f4"
    # Rounding puts noise where no baseline sees, and no data hold the model back from it. The whole
    # step cost the MeerKAT benchmark 8 dB, and a sixteenth of it cost the VLA's nothing.
    step_share = 1 / 32
    accepts = frozenset()
    bytes_each = 4
    keeps_frequencies = False

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        return replace(settings, measurements=self.layout.geometry.pixels)

    def variance(self) -> float:
        return self.layout.image_power / 2

    def folded_power(self) -> float:
        return 0.0
