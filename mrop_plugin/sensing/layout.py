"""What a sensing model is given: some windows at a time, and the band in sum.

By the time a model sees them, the visibilities have been weighted and gathered into windows, each
with the value ΣWv / √ΣW, where the imaging weights W sum to 1. Without averaging, every usable
visibility is a window of its own.
"""

from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.geometry import Geometry
from mrop_plugin.sensing.streams import Streams


@dataclass(frozen=True, eq=False)
class Windows:
    """The antennas and batches of some of a band's bins, as a sensing model is given them.

    A window is a bin: the public names here keep the word of the first release. They come by
    rising batch, and all four arrays are (window,).

    Attributes:
        antenna1: The number of each one's first antenna.
        antenna2: That of its second, which is always the greater.
        batch: The number of its batch: the bins that are projected together.
        index: Its place among all the band's bins, from 0.
    """

    antenna1: np.ndarray
    antenna2: np.ndarray  # always the greater
    batch: np.ndarray
    index: np.ndarray  # from 0 to Layout.windows; the same however the data are cut into blocks

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Windows":
        return Windows(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Layout:
    """A band's coverage in sum. Powers are for a noise of 1 at a natural weight of 1."""

    geometry: Geometry  # the image that the archive was made for, which sets the default D
    streams: Streams
    samples: int
    windows: int
    baselines: int
    image_power: float  # ΣW²σ²: the variance of the uncompressed dirty image, twice over
    window_power: float  # Σs, the sum of the windows' variances
    batch_weights: np.ndarray  # ΣW in each batch; empty with averaging
    batch_powers: np.ndarray  # Σs in each batch; empty with averaging

    @property
    def batches(self) -> int:
        """B: the integrations of one channel that hold a usable visibility; 0 with averaging."""
        return len(self.batch_weights)
