"""Reading the `Details` of an observation. What a set lacks of them is left blank."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from mrop_plugin.errors import DataError
from mrop_plugin.ms.dataset import Dataset
from mrop_plugin.ms.details import Antenna, Channels, Details, Period
from mrop_plugin.ms.metadata import read_texts
from mrop_plugin.ms.table import open_table

# Correlators give each integration an interval of its own. Those within this part are one.
_SAME_INTERVAL = 0.01
# A set is known by so many of its rows.
_TELLING_ROWS = 16


def read_details(dataset: Dataset) -> Details:
    first = dataset.stokes[0]
    setup = next(source.setup for source in dataset.sources if source.setup.hands(first))
    hands = tuple(setup.correlations[hand] for hand in sorted(setup.hands(first)))
    return Details(hands, _antennas(dataset), *_channels(dataset), tuple(_periods(dataset)))


def read_fingerprints(dataset: Dataset) -> tuple[str, ...]:
    """A short digest of each set, which its copies share, whatever is selected of them."""
    digests = []
    for path, column in {source.path: source.column for source in dataset.sources}.items():
        digest = hashlib.sha256()
        with open_table(path) as main:
            names = "TIME", "DATA" if "DATA" in main.columns else column
            for row in np.linspace(0, main.rows - 1, _TELLING_ROWS).astype(int).tolist():
                for cell in (main.cell(name, row) for name in names):
                    digest.update(b"" if cell is None else np.asarray(cell).tobytes())
        digests.append(digest.hexdigest()[:16])
    return tuple(digests)


def _antennas(dataset: Dataset) -> tuple[Antenna, ...]:
    found: dict[int, Antenna] = {}
    for path, numbers in {source.path: source.antennas for source in dataset.sources}.items():
        with open_table(path, "ANTENNA") as table:
            stations, mounts = (read_texts(table, name) for name in ("STATION", "MOUNT"))
        feeds = _feeds(path)
        for row, own in enumerate(numbers.tolist()):
            letters, angles = feeds.get(row, ("", ()))
            antenna = Antenna(len(found), stations[row], mounts[row], letters, angles)
            found.setdefault(own, antenna)
    # A set that gave no Stokes I still named its antennas.
    for own in range(len(dataset.antennas)):
        found.setdefault(own, Antenna(len(found)))
    return tuple(found[own] for own in sorted(found))


def _feeds(path: Path) -> dict[int, tuple[str, tuple[float, ...]]]:
    """Each antenna's first feed."""
    found: dict[int, tuple[str, tuple[float, ...]]] = {}
    with suppress(DataError, UnicodeDecodeError), open_table(path, "FEED") as table:
        antennas, rows = np.unique(table.column("ANTENNA_ID"), return_index=True)
        for antenna, row in zip(antennas.tolist(), rows.tolist(), strict=True):
            letters, angles = (table.cell(n, row) for n in ("POLARIZATION_TYPE", "RECEPTOR_ANGLE"))
            if letters is not None and angles is not None:
                finite = np.nan_to_num(angles, posinf=0, neginf=0).round(6)
                found[antenna] = "".join(letters), tuple(finite.tolist())
    return found


def _channels(dataset: Dataset) -> tuple[tuple[str, ...], tuple[Channels, ...]]:
    """A frequency that is in several windows goes to the first of them."""
    sources = sorted(dataset.sources, key=lambda own: own.setup.window)
    owners: dict[float, tuple[float, int]] = {}
    names: list[str] = []
    for source in sources:
        pairs = zip(source.frequencies, source.setup.widths[source.channels], strict=True)
        new = {
            own: (float(f"{width:.9g}"), len(names)) for own, width in pairs if own not in owners
        }
        owners |= new
        names += [source.setup.name] * bool(new)
    alike = groupby(owners[frequency] for frequency in sorted(owners))
    return tuple(names), tuple(Channels(len(list(same)), *key) for key, same in alike)


def _periods(dataset: Dataset) -> Iterator[Period]:
    """Each time has the interval and the scan of one of its rows."""
    found: dict[float, Period] = {}
    for source, runs in zip(dataset.sources, dataset.runs, strict=True):
        runs = runs[np.unique(runs.time, return_index=True)[1]]
        runs = runs[np.argsort(runs.start)]
        with open_table(source.location) as main:
            known = "INTERVAL" in main.columns
            intervals = main.take("INTERVAL", runs.start) if known else np.zeros(len(runs))
        intervals = np.nan_to_num(intervals, posinf=0, neginf=0)
        for row in zip(runs.time.tolist(), intervals.tolist(), runs.scan.tolist(), strict=True):
            found.setdefault(row[0], Period(*row))
    last = None
    for period in (found[time] for time in sorted(found)):
        if not (last and _continues(last, period)):
            yield (last := replace(period, interval=float(f"{period.interval:.7g}")))


def _continues(last: Period, period: Period) -> bool:
    same = abs(period.interval - last.interval) <= _SAME_INTERVAL * abs(last.interval)
    return same and period.scan == last.scan
