"""The dirty image as the measurements: N real numbers, with no loss for imaging.

Its operator is the classical Hessian. The gridding is done by `pipeline.operators`, since a model
sees only arrays. As the paper notes, such an archive can never be calibrated further.
"""

from dataclasses import replace

from mrop_plugin.sensing.model import Model, SensingSettings


class Dirty(Model):
    accepts = frozenset()
    bytes_each = 4

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        return replace(settings, measurements=self.layout.geometry.pixels)

    def folded_power(self) -> float:
        return 0.0
