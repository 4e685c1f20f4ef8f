"""The cells of the original's subtables that still hold for an export.

An export has one field, only the windows that were selected, and the antennas of all the sets. So
rows are picked and renumbered, and cells that refer to a table which is not carried are left out.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mrop_plugin.archive.metadata import Metadata
from mrop_plugin.io.codes import CORRELATIONS
from mrop_plugin.io.details import Subtables
from mrop_plugin.io.ms.subtables import SpectralWindow

#: A row of a subtable: the place of its set among the archive's, and its number there.
Row = tuple[int, int]
Cells = dict[str, Any]

# These are made anew. So is any that ends in _ID, which is the number of a row elsewhere.
_REMADE = {
    "ANTENNA": "POSITION",
    "FEED": "TIME INTERVAL NUM_RECEPTORS POLARIZATION_TYPE RECEPTOR_ANGLE",
    "FIELD": "NAME NUM_POLY PHASE_DIR DELAY_DIR REFERENCE_DIR",
    "OBSERVATION": "PROJECT TIME_RANGE",
    "SOURCE": "DIRECTION",
    "SPECTRAL_WINDOW": "NUM_CHAN CHAN_FREQ CHAN_WIDTH TOTAL_BANDWIDTH ASSOC_NATURE",
}
_BY_CHANNEL = "EFFECTIVE_BW", "RESOLUTION"


def carried_cells(
    metadata: Metadata,
    antennas: Sequence[Row | None],
    windows: Sequence[SpectralWindow],
    observations: Sequence[Row],
) -> dict[str, list[Cells]]:
    """By subtable, for the rows of the new set, as `Header.carried` takes them."""
    if not (sets := metadata.subtables):
        return {}
    rows = {name: [tables.rows(name) for tables in sets] for name in _REMADE}

    def cells(name: str, row: Row | None) -> Cells:
        if row is None or not 0 <= row[1] < len(rows[name][row[0]]):
            return {}
        return _still_true(sets[row[0]], name, rows[name][row[0]][row[1]])

    origins = [_origin(sets, window) for window in windows]
    sources = list(_sources(sets, rows, [origin and origin[0] for origin in origins]))
    field = cells("FIELD", (0, sets[0].fields[0])) | ({"SOURCE_ID": 0} if sources else {})
    for aim in metadata.observation.pointings[:1]:
        field |= dict.fromkeys(("DELAY_DIR", "REFERENCE_DIR"), np.array([[aim.ra, aim.dec]]))
    feeds = {
        (n, int(feed.get("ANTENNA_ID", 0))): (n, row)
        for n, listed in enumerate(rows["FEED"])
        for row, feed in reversed(list(enumerate(listed)))
        if feed.get("NUM_RECEPTORS") == 2
    }
    return {
        "ANTENNA": [cells("ANTENNA", row) for row in antennas],
        "FEED": [cells("FEED", row and feeds.get(row)) for row in antennas],
        "FIELD": [field],
        "OBSERVATION": [cells("OBSERVATION", row) for row in observations],
        "SOURCE": [cells("SOURCE", row) | {"SPECTRAL_WINDOW_ID": n} for row, n in sources],
        "SPECTRAL_WINDOW": [
            _cut(cells("SPECTRAL_WINDOW", origin[0]), origin[1]) if origin else {}
            for origin in origins
        ],
    }


def original_hands(metadata: Metadata) -> tuple[str, ...]:
    """The correlations of the setup that had the most, in their order; none if not known."""
    found: list[tuple[str, ...]] = [()]
    for tables in metadata.subtables:
        codes = tables.column("POLARIZATION", "CORR_TYPE")
        numbers = tables.column("DATA_DESCRIPTION", "POLARIZATION_ID")
        for row in tables.descriptions if codes and numbers else ():
            listed = codes[int(numbers[row] or 0)]
            if listed is not None and all(0 < code <= len(CORRELATIONS) for code in listed):
                found.append(tuple(CORRELATIONS[code - 1] for code in listed))
    return max(found, key=len)


def _still_true(tables: Subtables, name: str, cells: Cells) -> Cells:
    frames = {column.get("VarRefCol") for column in tables.tables[name]["columns"].values()}
    remade = {*_REMADE[name].split(), *frames} - {"MEAS_FREQ_REF"}
    return {key: cell for key, cell in cells.items() if key not in remade and key[-3:] != "_ID"}


def _origin(sets: Sequence[Subtables], window: SpectralWindow) -> tuple[Row, np.ndarray] | None:
    """The first original window that has all its channels, and their places there."""
    for n, tables in enumerate(sets):
        for number, _, frequencies, _ in tables.windows():
            common, _, places = np.intersect1d(window.frequencies, frequencies, return_indices=True)
            if len(common) == len(window.frequencies):
                return (n, number), places
    return None


def _cut(cells: Cells, channels: np.ndarray) -> Cells:
    """A spectral window's, for those of its `channels`."""
    spectra = {name: np.ravel(cells.pop(name)) for name in _BY_CHANNEL if name in cells}
    return cells | {n: abs(v[channels]) for n, v in spectra.items() if len(v) > channels.max()}


def _sources(
    sets: Sequence[Subtables], rows: dict[str, list[list[Cells]]], windows: Sequence[Row | None]
) -> Iterator[tuple[Row, int]]:
    """The rows of SOURCE for the field, each with its window in the new set, or −1 for all."""
    taken = set()
    for n, tables in enumerate(sets):
        fields = (row for number, row in enumerate(rows["FIELD"][n]) if number in tables.fields)
        wanted = {field.get("SOURCE_ID", 0) for field in fields}
        for row, source in enumerate(rows["SOURCE"][n]):
            window = int(source.get("SPECTRAL_WINDOW_ID", 0))
            places = [-1] * (window < 0) + [k for k, w in enumerate(windows) if w == (n, window)]
            for place in places if source.get("SOURCE_ID", 0) in wanted else ():
                if (key := (place, source.get("TIME"))) not in taken:
                    taken.add(key)
                    yield (n, row), place
