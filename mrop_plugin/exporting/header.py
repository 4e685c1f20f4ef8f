"""What the new set says of the observation: as the archive kept it, or else as guessed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.stokes import FEEDS, held_by
from mrop_plugin.io.details import Antenna, Channels, Details, Period
from mrop_plugin.io.ms.replacing import EXPORT
from mrop_plugin.io.ms.subtables import Header, SpectralWindow

# A step of so many usual ones is a gap: between two windows, and between two scans.
_WINDOW_GAP, _SCAN_GAP = 1.5, 4.0


def header_of(contents: Contents, details: Details, history: Sequence[str]) -> Header:
    observation, frequencies = contents.metadata.observation, _frequencies(contents)
    counts = [channel.count for channel in details.channels]
    widths = np.repeat([channel.width for channel in details.channels], counts)
    owners = np.repeat([channel.window for channel in details.channels], counts)
    windows = [
        SpectralWindow(name, frequencies[owners == number], widths[owners == number])
        for number, name in enumerate(details.windows)
        if number in owners
    ]
    order = np.argsort([antenna.number for antenna in details.antennas])
    diameters = np.array(observation.diameters or [0.0] * len(order))
    hands = FEEDS["circular" if {*FEEDS["circular"]} & {*details.hands} else "linear"]
    crossed = {*held_by(hands[1:3])} & {*contents.metadata.stokes}
    return Header(
        observation.telescope,
        [observation.antennas[number] for number in order],
        np.array(observation.positions)[order],
        diameters[order],
        observation.field,
        observation.centre,
        windows,
        details.periods,
        EXPORT,
        [details.antennas[number] for number in order],
        hands if crossed else hands[::3],
        observation.spectral_frame,
        history,
    )


def details_of(contents: Contents) -> Details:
    """With its antennas, whichever the archive's format."""
    details = contents.metadata.details or _guessed_details(contents)
    try:
        return details if details.antennas else replace(details, antennas=_antennas(contents))
    except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(contents.path, f"its subtables do not fit it: {error!r}") from error


def _antennas(contents: Contents) -> tuple[Antenna, ...]:
    """By name. Each has its row in the first set that lists it, and its first feed there."""
    found: dict[int, Antenna] = {}
    for tables in contents.metadata.subtables:
        stations, mounts = (tables.column("ANTENNA", name) for name in ("STATION", "MOUNT"))
        owners, letters, angles = (
            tables.column("FEED", name)
            for name in ("ANTENNA_ID", "POLARIZATION_TYPE", "RECEPTOR_ANGLE")
        )
        feeds = {int(owner or 0): row for row, owner in reversed(list(enumerate(owners)))}
        for row, number in enumerate(tables.antennas):
            antenna = Antenna(len(found), str(stations[row] or ""), str(mounts[row] or ""))
            if (feed := feeds.get(row)) is not None and letters[feed] is not None:
                turns = np.zeros(len(letters[feed])) if angles[feed] is None else angles[feed]
                finite = tuple(np.nan_to_num(turns, posinf=0, neginf=0).tolist())
                antenna = replace(antenna, feeds="".join(letters[feed]), angles=finite)
            found.setdefault(number, antenna)
    # A set that gave no Stokes I still named its antennas.
    count = len(contents.metadata.observation.antennas)
    return tuple(found.setdefault(number, Antenna(len(found))) for number in range(count))


def _guessed_details(contents: Contents) -> Details:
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
        tuple(f"window {number}" for number in range(len(cuts))),
        tuple(Channels(stop - start, width, n) for n, (start, stop) in enumerate(cuts)),
        tuple(periods),
    )


def _frequencies(contents: Contents) -> np.ndarray:
    return np.concatenate([contents.frequencies(n) for n in range(len(contents.metadata.bands))])
