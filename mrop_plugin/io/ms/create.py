"""Writing a new Measurement Set (version 2)."""

import math
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore import tables

from mrop_plugin.core.errors import OutputError
from mrop_plugin.core.units import format_bytes
from mrop_plugin.io.ms.replacing import ROWS_KEYWORD
from mrop_plugin.io.ms.subtables import Header, write_subtables
from mrop_plugin.io.ms.table import table_name

_TILE_SAMPLES = 2**15


class Rows(NamedTuple):
    """Some rows that are to be written to a new Measurement Set.

    `data` is (row, channel, hand); `flags` and `weights` too, or (row, channel) for all hands.

    They are of one `window` and one `field`, by rising time.
    """

    time: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray
    data: np.ndarray
    flags: np.ndarray
    weights: np.ndarray
    window: int = 0
    field: int = 0

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        """Its arrays, each of which has the rows first."""
        return self[:-2]

    def with_columns(self, columns: Iterable[np.ndarray]) -> "Rows":
        return Rows._make([*columns, self.window, self.field])


def require_space(path: Path, needed_bytes: int, remedy: str) -> None:
    """Refuse now a set that its disk cannot hold."""
    free = shutil.disk_usage(table_name(path.resolve().parent)).free
    if needed_bytes > free:
        raise OutputError(
            f"{path} would take {format_bytes(needed_bytes)}, and its disk has "
            f"{format_bytes(free)} free: {remedy}."
        )


def stored_bytes(rows: int, channels: int, hands: int, spectra: int) -> int:
    """About how large a set will be. `spectra` is as for `create_set`."""
    return round(rows * (54 + hands * (8 + channels * (8.125 + 4 * spectra)))) + 2_000_000


def create_set(path: Path, header: Header, blocks: Iterable[Rows], spectra: int = 0) -> None:
    """Write `blocks` straight to `path`, which should be a hidden name. Raises `OSError`.

    `spectra` is 1 for a WEIGHT_SPECTRUM, and 2 for a SIGMA_SPECTRUM too.
    """
    try:
        main = _empty_set(path, header, spectra)
        with _closed_or_dropped(main):
            times = set[float]()
            for rows in blocks:
                _append(main, rows, header, spectra)
                times.update(np.unique(rows.time).tolist())
            main.putkeywords({ROWS_KEYWORD: main.nrows(), **header.keywords})
            write_subtables(path, header, _spans(header, np.array(sorted(times))))
            if header.carried.get("SOURCE"):
                main.putkeyword("SOURCE", f"Table: {path / 'SOURCE'}")
    except RuntimeError as error:
        # casacore has this one exception for everything, a full disk included.
        raise OSError(str(error).strip()) from error


def _spans(header: Header, times: np.ndarray) -> np.ndarray:
    """(observation, 2) when each starts and stops. One with no rows takes that of them all."""
    intervals, _, observations = header.periods_at(times)
    edges, spans = times + np.outer([-0.5, 0.5], intervals), []
    for number in range(1 + max(period.observation for period in header.periods)):
        within = edges[:, observations == number] if number in observations else edges
        spans.append([within.min(), within.max()])
    return np.array(spans)


@contextmanager
def _closed_or_dropped(main: tables.table) -> Iterator[None]:
    try:
        yield
        main.flush()
    except BaseException:
        # casacore aborts the process if a table cannot be flushed as it is destroyed, and `close`
        # flushes too. So mark it for deletion, and let go of it without either.
        with suppress(RuntimeError):
            tables.table(main.name(), readonly=False, ack=False, _delete=True)
        raise
    main.close()


# The incremental storage manager repeats a value until it is given another.
_ZEROS = ("ARRAY_ID", "FEED1", "FEED2")
_CONSTANTS = dict.fromkeys(_ZEROS, 0) | {"PROCESSOR_ID": -1, "STATE_ID": -1}
_SELDOM_CHANGED = (
    "FIELD_ID",
    "DATA_DESC_ID",
    "SCAN_NUMBER",
    "OBSERVATION_ID",
    "EXPOSURE",
    "INTERVAL",
)
_SPECTRA = "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"


def _empty_set(path: Path, header: Header, spectra: int) -> tables.table:
    channels, *narrower = sorted(
        {len(window.frequencies) for window in header.windows}, reverse=True
    )
    hands = len(header.hands)
    tiled = {
        "DATA": ("complex", [channels, hands]),
        "FLAG": ("boolean", [channels, hands]),
        "WEIGHT": ("float", [hands]),
        "SIGMA": ("float", [hands]),
    }
    tiled |= dict.fromkeys(_SPECTRA[:spectra], ("float", [channels, hands]))
    description, seldom = tables.required_ms_desc("MAIN"), [*_CONSTANTS, *_SELDOM_CHANGED]
    managers: list[dict[str, Any]] = [
        {"TYPE": "IncrementalStMan", "NAME": "Constants", "COLUMNS": seldom}
    ]
    for name, (kind, shape) in (tiled | {"UVW": ("double", [3])}).items():
        varies = bool(narrower) and len(shape) == 2
        if name != "UVW":
            cells: dict[str, Any] = {"ndim": 2} if varies else {"shape": shape, "options": 4}
            description[name] = tables.makearrcoldesc(name, None, valuetype=kind, **cells)["desc"]
        tile = np.array([*shape[::-1], max(1, _TILE_SAMPLES // math.prod(shape))], np.int32)
        storage = "TiledShapeStMan" if varies else "TiledColumnStMan"
        spec: Any = {"DEFAULTTILESHAPE": tile}
        managers.append({"TYPE": storage, "NAME": f"Tiled{name}", "SPEC": spec, "COLUMNS": [name]})
    description["DATA"]["keywords"] = {"UNIT": "Jy"}
    # The default bucket holds 32 rows, and each takes a system call to read.
    taken = {name for manager in managers for name in manager["COLUMNS"]}
    rest = [name for name in description if name not in taken and not name.startswith("_")]
    managers.append(
        {"TYPE": "StandardStMan", "NAME": "Rest", "SPEC": {"BUCKETSIZE": 32768}, "COLUMNS": rest}
    )
    for manager in managers:
        for name in manager["COLUMNS"]:
            description[name].update(
                dataManagerType=manager["TYPE"], dataManagerGroup=manager["NAME"]
            )
    description["UVW"]["keywords"]["MEASINFO"]["Ref"] = header.centre.frame
    layout = {f"*{n}": {"SPEC": {}, **manager} for n, manager in enumerate(managers, 1)}
    return tables.default_ms(str(path), description, layout)


def _append(main: tables.table, rows: Rows, header: Header, spectra: int) -> None:
    start, count = main.nrows(), len(rows.time)
    main.addrows(count)
    periods = header.periods_at(rows.time)
    for row in np.flatnonzero(np.r_[True, np.diff(periods).any(axis=0)]):
        interval, scan, observation = periods[:, row].tolist()
        values = rows.field, rows.window, int(scan), int(observation), interval, interval
        for name, value in (*_CONSTANTS.items(), *zip(_SELDOM_CHANGED, values, strict=True)):
            main.putcell(name, start + int(row), value)
    flags, weights = (
        np.ascontiguousarray(np.broadcast_to(np.atleast_3d(array), rows.data.shape))
        for array in (rows.flags, rows.weights)
    )
    # A flagged visibility may have no weight, and then does not count towards its row's.
    counts = np.count_nonzero(weights, axis=1).astype(np.float32)
    weight = weights.sum(axis=1) / np.maximum(counts, 1)
    columns = {
        "TIME": rows.time,
        "TIME_CENTROID": rows.time,
        "ANTENNA1": rows.antenna1.astype(np.int32),
        "ANTENNA2": rows.antenna2.astype(np.int32),
        "UVW": rows.uvw,
        "DATA": rows.data,
        "FLAG": flags,
        "FLAG_ROW": flags.all(axis=(1, 2)),
        "WEIGHT": weight,
        "SIGMA": _sigmas(weight),
    }
    for name, values in columns.items():
        main.putcol(name, values, start, count)
    for name in _SPECTRA[:spectra]:
        main.putcol(name, weights if name == _SPECTRA[0] else _sigmas(weights), start, count)


def _sigmas(weights: np.ndarray) -> np.ndarray:
    """CASA writes −1 for a weight of 0."""
    return np.divide(1, np.sqrt(weights), np.full_like(weights, -1), where=weights > 0)
