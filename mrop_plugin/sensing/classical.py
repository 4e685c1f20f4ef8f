"""No compression: every usable Stokes I visibility."""

import numpy as np

from mrop_plugin.coverage.block import Block
from mrop_plugin.sensing.model import SampleModel


class Classical(SampleModel):
    def keep(self, block: Block, batches: np.ndarray) -> Block | None:
        return block
