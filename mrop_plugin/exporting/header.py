"""What the new set says of the observation: as the archive kept it, or else as guessed."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.ms.details import Antenna, Channels, Details, Period
from mrop_plugin.ms.replacing import EXPORT
from mrop_plugin.ms.subtables import Header, SpectralWindow
from mrop_plugin.stokes import FEEDS, held_by

# A step of so many usual ones is a gap: between two windows, and between two scans.
_WINDOW_GAP, _SCAN_GAP = 1.5, 4.0


def header_of(contents: Contents, details: Details, history: Sequence[str]) -> Header:
    observation, frequencies = contents.metadata.observation, _frequencies(contents)
    counts = [own.count for own in details.channels]
    widths = np.repeat([own.width for own in details.channels], counts)
    owners = np.repeat([own.window for own in details.channels], counts)
    windows = [
        SpectralWindow(name, frequencies[owners == number], widths[owners == number])
        for number, name in enumerate(details.windows)
        if number in owners
    ]
    order = np.argsort([own.number for own in details.antennas])
    diameters = np.array(observation.diameters or [0.0] * len(order))
    hands = FEEDS["circular" if {*FEEDS["circular"]} & {*details.hands} else "linear"]
    crossed = {*held_by(hands[1:3])} & {*contents.metadata.stokes}
    return Header(
        observation.telescope,
        [observation.antennas[own] for own in order],
        np.array(observation.positions)[order],
        diameters[order],
        observation.field,
        observation.centre,
        windows,
        details.periods,
        EXPORT,
        [details.antennas[own] for own in order],
        hands if crossed else hands[::3],
        observation.spectral_frame,
        history,
    )


def guessed_details(contents: Contents) -> Details:
    """From the spacing of the times and the channels, for an archive that has none."""
    bands, frequencies = contents.metadata.bands, _frequencies(contents)
    times = np.unique(np.concatenate([block.times for block in contents.loaded_blocks()]))
    interval = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    starts = times[np.diff(times, prepend=-np.inf) > _SCAN_GAP * interval]
    periods = (Period(start, interval, scan) for scan, start in enumerate(starts.tolist(), 1))

    # The first band's lower edge is half a channel under its first.
    width = 2 * (frequencies[0] - bands[0].low)
    if not width > 0:
        width = float(np.median(np.diff(frequencies))) if len(frequencies) > 1 else 1.0
    gaps = np.flatnonzero(np.diff(frequencies) > _WINDOW_GAP * width) + 1
    cuts = list(pairwise([0, *gaps.tolist(), len(frequencies)]))
    return Details(
        (),
        tuple(Antenna(number) for number in range(len(contents.metadata.observation.antennas))),
        tuple(f"window {number}" for number in range(len(cuts))),
        tuple(Channels(stop - start, width, n) for n, (start, stop) in enumerate(cuts)),
        tuple(periods),
    )


def _frequencies(contents: Contents) -> np.ndarray:
    return np.concatenate([contents.frequencies(n) for n in range(len(contents.metadata.bands))])
