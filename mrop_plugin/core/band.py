"""Sub-bands: the channels that make one image."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrop_plugin.core.errors import OptionError


@dataclass(frozen=True, eq=False)
class Band:
    """The channels that have their own measurements and image.

    Distinct channel `frequencies`, ascending, and the outer edges of those channels, in Hz.
    """

    frequencies: np.ndarray
    low: float
    high: float


def split_bands(frequencies: np.ndarray, widths: np.ndarray, count: int) -> list[Band]:
    """`count` bands with as near to equal numbers of channels as may be, as WSClean cuts them."""
    distinct, first = np.unique(frequencies, return_index=True)
    if count > len(distinct):
        raise OptionError(
            f"--bands {count} is more than the {len(distinct)} selected channels: ask for fewer."
        )
    lows, highs = distinct - widths[first] / 2, distinct + widths[first] / 2
    cuts = [band * len(distinct) // count for band in range(count + 1)]
    return [
        Band(distinct[a:b], float(lows[a:b].min()), float(highs[a:b].max()))
        for a, b in pairwise(cuts)
    ]
