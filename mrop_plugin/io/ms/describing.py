"""Reading the `Details` and `Subtables` of an observation. What a set lacks is left blank."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.details import MOST_ROWS, Channels, Details, Period, Subtables, packed_column
from mrop_plugin.io.ms.dataset import Dataset
from mrop_plugin.io.ms.index import RowRanges
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import Table

# Correlators give each integration an interval of its own. Those within this part are one.
_SAME_INTERVAL = 0.01
# A set is known by so many of its rows.
_TELLING_ROWS = 16
_SUBTABLES = """ANTENNA DATA_DESCRIPTION FEED FIELD OBSERVATION POLARIZATION SOURCE
    SPECTRAL_WINDOW""".split()  # noqa: SIM905


def read_details(dataset: Dataset) -> Details:
    first = dataset.stokes[0]
    setup = next(source.setup for source in dataset.sources if source.setup.hands(first))
    hands = tuple(setup.correlations[hand] for hand in sorted(setup.hands(first)))
    return Details(hands, *_channels(dataset), tuple(_periods(dataset)))


def read_diameters(dataset: Dataset) -> list[float]:
    """In metres, of the dishes that some rows use. A set's table may list a whole observatory's."""
    pairs = zip(dataset.sources, dataset.runs, strict=True)
    return [size for source, runs in pairs for size in diameters_in(source.location, runs)]


def diameters_in(path: Path, runs: RowRanges) -> list[float]:
    with open_table(path, "ANTENNA") as table:
        if "DISH_DIAMETER" not in table.columns:
            return []
        diameters = table.column("DISH_DIAMETER")
    with open_table(path) as main:
        rows = runs[:: 1 + len(runs) // _TELLING_ROWS].rows()[0]
        used = np.union1d(main.take("ANTENNA1", rows), main.take("ANTENNA2", rows))
    return diameters[used[(used >= 0) & (used < len(diameters))]].tolist()


def read_fingerprints(dataset: Dataset) -> tuple[str, ...]:
    columns = {source.path: source.column for source in dataset.sources}
    return tuple(map(fingerprint, columns, columns.values()))


def fingerprint(path: Path, column: str) -> str:
    """A short digest of a set, which its copies share. `column` serves if it has no DATA."""
    digest = hashlib.sha256()
    with open_table(path) as main:
        names = "TIME", "DATA" if "DATA" in main.columns else column
        for row in np.linspace(0, main.rows - 1, _TELLING_ROWS).astype(int).tolist():
            for cell in (main.cell(name, row) for name in names):
                digest.update(b"" if cell is None else np.asarray(cell).tobytes())
    return digest.hexdigest()[:16]


def read_subtables(dataset: Dataset) -> tuple[Subtables, ...]:
    """Those of each of its paths."""

    def of(path: Path) -> Subtables:
        pairs = zip(dataset.sources, dataset.runs, strict=True)
        sources, runs = zip(*(pair for pair in pairs if pair[0].path == path), strict=True)
        fields, descriptions = (
            tuple(np.unique(np.concatenate([getattr(run, name) for run in runs])).tolist())
            for name in ("field", "description")
        )
        tables = {}
        for name in _SUBTABLES:
            with suppress(DataError), open_table(path, name) as table:
                if table.rows > MOST_ROWS:
                    continue
                columns = {column: _column(table, column) for column in table.columns}
                tables[name] = {"rows": table.rows, "columns": dict(filter(all, columns.items()))}
        return Subtables(tuple(sources[0].antennas.tolist()), fields, descriptions, tables)

    return tuple(map(of, dataset.paths))


def _column(table: Table, name: str) -> dict[str, Any] | None:
    """With its frame, and where that differs by row the name of the column that gives it."""
    described = table.describe(name)
    if described["valueType"] == "record" or not (column := packed_column(table.cells(name))):
        return None
    measure = described["keywords"].get("MEASINFO", {})
    frame = {key: measure[key] for key in ("Ref", "VarRefCol") if key in measure}
    if "TabRefCodes" in measure and measure["VarRefCol"] in table.columns:
        used = set(table.cells(measure["VarRefCol"]))
        codes = zip(measure["TabRefCodes"].tolist(), measure["TabRefTypes"], strict=True)
        frame["codes"] = {str(code): name for code, name in codes if code in used}
    return column | frame


def _channels(dataset: Dataset) -> tuple[tuple[str, ...], tuple[Channels, ...]]:
    """A frequency that is in several windows goes to the first of them."""
    sources = sorted(dataset.sources, key=lambda source: source.setup.window)
    owners: dict[float, tuple[float, int]] = {}
    names: list[str] = []
    for source in sources:
        pairs = zip(source.frequencies, source.widths, strict=True)
        new = {
            frequency: (float(f"{width:.9g}"), len(names))
            for frequency, width in pairs
            if frequency not in owners
        }
        owners |= new
        names += [source.setup.name] * bool(new)
    alike = groupby(owners[frequency] for frequency in sorted(owners))
    return tuple(names), tuple(Channels(len(list(same)), *key) for key, same in alike)


def _periods(dataset: Dataset) -> Iterator[Period]:
    """Each time has the interval, the scan and the observation of one of its rows."""
    found: dict[float, Period] = {}
    for source, runs in zip(dataset.sources, dataset.runs, strict=True):
        runs = runs[np.unique(runs.time, return_index=True)[1]]
        runs = runs[np.argsort(runs.start)]
        with open_table(source.location) as main:
            known = "INTERVAL" in main.columns
            intervals = main.take("INTERVAL", runs.start) if known else np.zeros(len(runs))
            told = "OBSERVATION_ID" in main.columns
            observations = main.take("OBSERVATION_ID", runs.start) if told else 0 * runs.scan
        intervals = np.nan_to_num(intervals, posinf=0, neginf=0)
        sets = np.full(len(runs), dataset.paths.index(source.path))
        columns = runs.time, intervals, runs.scan, sets, observations
        for row in zip(*(column.tolist() for column in columns), strict=True):
            found.setdefault(row[0], Period(*row))
    last = None
    for period in (found[time] for time in sorted(found)):
        if not (last and _continues(last, period)):
            yield (last := replace(period, interval=float(f"{period.interval:.7g}")))


def _continues(last: Period, period: Period) -> bool:
    same = abs(period.interval - last.interval) <= _SAME_INTERVAL * abs(last.interval)
    return same and replace(period, start=last.start, interval=last.interval) == last
