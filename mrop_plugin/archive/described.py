"""An archive's antennas, spectral windows and scans: as it kept them, or else as guessed."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mrop_plugin.archive.codecs.tracks import widest_field
from mrop_plugin.archive.container import damaged
from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.geometry import Direction
from mrop_plugin.io.details import Antenna, Channels, Details, Period
from mrop_plugin.products.main_lobe import main_lobe

# A step of so many usual ones is a gap: between two windows, and between two scans.
_WINDOW_GAP, _SCAN_GAP = 1.5, 4.0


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
    bands, frequencies = contents.metadata.bands, all_frequencies(contents)
    times = all_times(contents)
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


def main_lobe_of(contents: Contents) -> float:
    """As `main_lobe` gives it, at the archive's lowest frequency."""
    observation, low = contents.metadata.observation, contents.metadata.bands[0].low
    aside = max(map(observation.centre.separation, observation.pointings), default=0.0)
    return main_lobe(
        observation.telescope, observation.diameters, low, observation.start_time, aside
    )


def diameters_of(contents: Contents) -> list[float]:
    """Of the antennas that have data. A set's table may list a whole observatory's."""
    if contents.dishes:
        return list(contents.dishes)
    diameters = np.array(contents.metadata.observation.diameters)
    if len(set(diameters[diameters > 0])) > 1:
        diameters = diameters[baselines_of(contents).any(axis=0)]
    return diameters.tolist()


def baselines_of(contents: Contents) -> np.ndarray:
    """(antenna, antenna) which have data, either way round. It decodes all the coverage."""
    present = np.zeros((len(contents.metadata.observation.antennas),) * 2, bool)
    for block in contents.loaded_blocks():
        present[block.antenna1, block.antenna2] = True
    return present | present.T


def in_view(archive: Contents, place: Direction) -> bool:
    """Whether the `place` lies within its field of view."""
    east, north, ahead = archive.metadata.observation.centre.cosines(place)
    return ahead > 0 and max(abs(east), abs(north)) <= archive.metadata.fov.width / 2


def widest_image(contents: Contents) -> float:
    """The width in radians that its UVW are fine enough for. Exact ones serve for any."""
    bands = enumerate(contents.metadata.bands)
    steps = ((band.uvw_step, contents.frequencies(n)[-1]) for n, band in bands if band.partitions)
    return min((widest_field(step, top) for step, top in steps if step), default=math.inf)


def all_frequencies(contents: Contents) -> np.ndarray:
    return np.concatenate([contents.frequencies(n) for n in range(len(contents.metadata.bands))])


def time_span(contents: Contents) -> tuple[float, float]:
    """The first and the last time of its first plane, in MS seconds."""
    bands = list(filter(None, map(contents.partitions, range(len(contents.metadata.bands)))))
    starts = (each[0].record.start or each[0].load(0).times[0] for each in bands)
    return min(starts), max(each[-1].record.end or each[-1].load(-1).times[-1] for each in bands)


def all_times(contents: Contents) -> np.ndarray:
    """The distinct ones of its first plane, in MS seconds. It decodes all the coverage."""
    return np.unique(np.concatenate([block.times for block in contents.loaded_blocks()]))
