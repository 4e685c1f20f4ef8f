"""No compression: every usable visibility."""

from mrop_plugin.sensing.model import SampleModel


class Classical(SampleModel):
    """The yardstick that keeps every usable visibility, with no compression."""

    pass
