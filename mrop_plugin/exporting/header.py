"""What the new set says of the observation: as the archive kept it, or else as guessed."""

import math
from dataclasses import replace

import numpy as np

from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import all_frequencies, details_of
from mrop_plugin.core.stokes import FEEDS, hands_of, held_by
from mrop_plugin.exporting.carried import Row, carried_cells, original_hands
from mrop_plugin.io.details import Details, Period
from mrop_plugin.io.ms.exports import EXPORT, NOISE_KEYWORD
from mrop_plugin.io.ms.subtables import Header, SpectralWindow

# An antenna that is so many metres from where it was is on another pad, and gets another row.
_MOVED = 1.0
# Where an archive does not say, a gap of so many seconds parts two observations.
_NIGHT_GAP = 6 * 3600.0


def header_of(contents: Contents) -> tuple[Header, np.ndarray]:
    """Also (period, antenna): the number in the new set of each of the archive's antennas."""
    try:
        return _header(contents, details_of(contents))
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise damaged(contents.path, f"its subtables do not fit it: {error!r}") from error


def _header(contents: Contents, details: Details) -> tuple[Header, np.ndarray]:
    metadata, observation = contents.metadata, contents.metadata.observation
    frequencies, (widths, owners) = all_frequencies(contents), details.by_channel()
    windows = [
        SpectralWindow(name, frequencies[owners == number], widths[owners == number])
        for number, name in enumerate(details.windows)
        if number in owners
    ]
    pads, numbers = _pads(contents, details)
    owned, rows, positions = zip(*pads, strict=True)
    periods, observations = _observations(details.periods, bool(metadata.subtables))
    diameters = np.array(observation.diameters or [0.0] * len(observation.antennas))
    noises = [(b.frequency, b.noise * b.noise_factor) for b in metadata.bands if b.noise_measured]
    header = Header(
        observation.telescope,
        [observation.antennas[number] for number in owned],
        np.array(positions),
        diameters[[*owned]],
        observation.field,
        observation.centre,
        windows,
        periods,
        EXPORT,
        [details.antennas[number] for number in owned],
        _hands(contents, details),
        observation.spectral_frame,
        carried=carried_cells(metadata, rows, windows, observations),
        keywords={NOISE_KEYWORD: np.array(noises)} if noises else {},
    )
    return header, numbers[[period.set for period in periods]]


def _pads(
    contents: Contents, details: Details
) -> tuple[list[tuple[int, Row | None, np.ndarray]], np.ndarray]:
    """The rows of the new ANTENNA table, and (set, antenna) the one that each antenna has.

    Each has the archive's number for its antenna, the row that it comes from, and its position.
    """
    metadata, pads = contents.metadata, list[tuple[int, Row | None, np.ndarray]]()
    numbers = np.full((max(len(metadata.subtables), 1), len(details.antennas)), -1, np.int32)
    for n, tables in enumerate(metadata.subtables):
        places = tables.column("ANTENNA", "POSITION")
        for row, (number, place) in enumerate(zip(tables.antennas, places, strict=True)):
            place = np.zeros(3) if place is None else np.asarray(place, float).reshape(3)
            place = np.nan_to_num(place, posinf=0, neginf=0)
            earlier = (pad for pad in numbers[:n, number] if pad >= 0)
            same = (pad for pad in earlier if math.dist(pads[pad][2], place) < _MOVED)
            numbers[n, number] = next(same, len(pads))
            pads += [(number, (n, row), place)] * int(numbers[n, number] == len(pads))
    for number in np.argsort([antenna.number for antenna in details.antennas]).tolist():
        if (numbers[:, number] < 0).all():
            numbers[:, number] = len(pads)
            pads.append((number, None, np.array(metadata.observation.positions[number])))
    # Sets may share their times, so one that lacks an antenna must still have a number for it.
    return pads, np.where(numbers < 0, numbers.max(axis=0), numbers)


def _observations(periods: tuple[Period, ...], recorded: bool) -> tuple[list[Period], list[Row]]:
    """The `periods` with observations that are numbered through all the sets; and their rows."""
    if not recorded:
        gaps = np.diff([period.start for period in periods], prepend=periods[0].start) > _NIGHT_GAP
        # A period may itself be long, so the scans must have begun again too.
        gaps[1:] &= np.diff([period.scan for period in periods]) <= 0
        nights = zip(periods, np.cumsum(gaps).tolist(), strict=True)
        return [replace(period, set=0, observation=night) for period, night in nights], []
    rows = list(dict.fromkeys((period.set, period.observation) for period in periods))
    return [replace(p, observation=rows.index((p.set, p.observation))) for p in periods], rows


def _hands(contents: Contents, details: Details) -> tuple[str, ...]:
    """The original's, if they are known and can hold all the planes."""
    metadata = contents.metadata
    known = original_hands(metadata)
    if known and all(hands_of(plane, known) for plane in metadata.stokes):
        return known
    hands = FEEDS["circular" if {*FEEDS["circular"]} & {*details.hands} else "linear"]
    crossed = {*held_by(hands[1:3])} & {*metadata.stokes}
    return hands if crossed or metadata.origin.cross_hands_dropped else hands[::3]
