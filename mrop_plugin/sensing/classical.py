"""No compression: every usable visibility."""

from mrop_plugin.sensing.model import SampleModel


class Classical(SampleModel):
    pass
