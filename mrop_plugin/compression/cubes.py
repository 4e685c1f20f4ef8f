"""How a cube's channels are cut into bands, and read a few bands at a time.

A cube's band is only a unit of storage: its channels share their tracks, their imaging weights and
their estimate of the noise.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mrop_plugin.core.band import Band
from mrop_plugin.core.limits import MAX_BANDS
from mrop_plugin.io.protocol import WindowReader
from mrop_plugin.io.time_ranges import TimeRange, time_ranges

# A band has at most so many channels, and their images at most so many pixels in all. It is no
# wider than this part of its frequency, so that its channels have nearly one uv coverage.
_MOST_CHANNELS, _MOST_PIXELS, _WIDEST = 64, 2**24, 0.01
# Under this many, the tracks of each band would take a large part of the archive.
_FEWEST_CHANNELS = 8
# A range of time should hold so many integrations, or the index would list too many blocks.
_INTEGRATIONS = 16


def band_count(frequencies: np.ndarray, pixels: int) -> int:
    """For channels at those rising `frequencies`, whose planes have so many `pixels`."""
    spacing = float(np.median(np.diff(frequencies))) if len(frequencies) > 1 else frequencies[0]
    channels = min(_MOST_CHANNELS, _MOST_PIXELS // pixels, int(_WIDEST * frequencies[0] / spacing))
    return min(-(-len(frequencies) // max(channels, _FEWEST_CHANNELS)), MAX_BANDS)


def passes(
    windows: Sequence[WindowReader], bands: Sequence[Band], antennas: int, planes: int, room: float
) -> Iterator[tuple[dict[int, WindowReader], int]]:
    """The `windows` by their numbers, for some consecutive bands at a time; and how many those are.

    There are as few passes as leave `room` in bytes for several integrations, however many the
    channels.
    """
    (single,) = time_ranges(windows, antennas, planes, 1.0)
    each = np.median([part.bytes for part in single]) * _INTEGRATIONS / len(bands)
    step = max(1, int(room / each))
    for first in range(0, len(bands), step):
        some = bands[first : first + step]
        within = (
            window.within(some[0].frequencies[0], some[-1].frequencies[-1]) for window in windows
        )
        yield {number: window for number, window in enumerate(within) if window}, len(some)


def renumbered(stretches: list[list[TimeRange]], numbers: Sequence[int]) -> list[list[TimeRange]]:
    """With the `numbers` that their windows have among all the observation's."""
    return [
        [TimeRange({numbers[n]: w for n, w in r.windows.items()}, r.end, r.bytes) for r in stretch]
        for stretch in stretches
    ]
