"""The bins themselves, with no projection: as many measurements as there are bins."""

from dataclasses import replace

from mrop_plugin.core.errors import OptionError
from mrop_plugin.sensing.model import Model, SensingSettings


class Averaged(Model):
    """The sensing model that keeps the mean of each bin, with no projection."""

    stores = "bins"
    accepts = frozenset({"average"})
    default_average = 0.5

    def resolve(self, settings: SensingSettings) -> SensingSettings:
        if settings.measurements not in (None, self.layout.windows):
            raise OptionError("averaged keeps one value for each bin: leave out --measurements.")
        return replace(settings, measurements=self.layout.windows)

    def folded_power(self) -> float:
        return 0.0
