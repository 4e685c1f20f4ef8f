"""Writing a new Measurement Set (version 2) with one field, one window and two parallel hands."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from casacore import tables

from mrop_plugin import files
from mrop_plugin.errors import OutputError
from mrop_plugin.geometry import Direction
from mrop_plugin.units import format_bytes

_XX, _YY = 9, 12
_TOPOCENTRIC = 5
_TILE_SAMPLES = 2**15


class Rows(NamedTuple):
    """`data` is (row, channel, hand); `flags` and `weights` are (row, channel), for both hands."""

    time: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    uvw: np.ndarray
    data: np.ndarray
    flags: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Header:
    """What a new set's subtables say; in metres, seconds and Hz."""

    telescope: str
    antennas: Sequence[str]
    positions: np.ndarray  # (antenna, 3) ITRF
    diameters: np.ndarray  # (antenna,)
    field: str
    centre: Direction
    times: np.ndarray  # (integration,) midpoints
    integration_time: float
    frequencies: np.ndarray  # (channel,)
    channel_width: float


def check_destination(path: Path, overwrite: bool, needed_bytes: int) -> None:
    """Refuse now a set that could not or must not be written."""
    if os.path.lexists(path):
        if not _is_measurement_set(path):
            raise OutputError(
                f"{path} exists and is not a Measurement Set, so it is never replaced: choose "
                "another --out."
            )
        if not overwrite:
            raise OutputError(f"{path} exists: choose another --out, or add --overwrite.")
    with files.scratch(path.resolve()) as trial:
        try:
            trial.mkdir()
        except OSError as error:
            raise OutputError(
                f"Cannot write in the folder {path.parent} ({error.strerror}): create it, or "
                "choose another --out."
            ) from error
        free = shutil.disk_usage(trial).free
    if needed_bytes > free:
        raise OutputError(
            f"{path} would take {format_bytes(needed_bytes)}, and its disk has "
            f"{format_bytes(free)} free: lower --integrations or --channels."
        )


def stored_bytes(rows: int, channels: int, weight_spectrum: bool) -> int:
    """About how large a set will be."""
    return round(rows * (70 + channels * (16.25 + 8 * weight_spectrum))) + 2_000_000


def create_set(
    path: Path, header: Header, blocks: Iterable[Rows], weight_spectrum: bool = False
) -> None:
    """Write `blocks` under a temporary name, then put the set in the place of any at `path`."""
    target = path.resolve()
    with files.writing(path), files.scratch(target) as temporary:
        try:
            main = _empty_set(temporary, len(header.frequencies), weight_spectrum)
            with _closed_or_dropped(main):
                _describe(temporary, header)
                for rows in blocks:
                    _append(main, rows, header.integration_time, weight_spectrum)
        except RuntimeError as error:
            # casacore has this one exception for everything, a full disk included.
            raise OSError(str(error).strip()) from error
        _replace(temporary, target)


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


def _is_measurement_set(path: Path) -> bool:
    return all((path / part / "table.dat").is_file() for part in ("", "ANTENNA", "SPECTRAL_WINDOW"))


def _replace(new: Path, path: Path) -> None:
    """A folder cannot be renamed over another, so the old one steps aside first."""
    with files.scratch(path) as old:
        if _is_measurement_set(path):
            path.rename(old)
        try:
            files.publish(new, path)
        except BaseException:
            if old.exists() and not path.exists():
                old.rename(path)
            raise


def _constants(integration_time: float) -> dict[str, float]:
    zeros = ("ARRAY_ID", "DATA_DESC_ID", "FEED1", "FEED2", "FIELD_ID", "OBSERVATION_ID")
    return {
        **dict.fromkeys(zeros, 0),
        "PROCESSOR_ID": -1,
        "STATE_ID": -1,
        "SCAN_NUMBER": 1,
        "EXPOSURE": integration_time,
        "INTERVAL": integration_time,
    }


def _empty_set(path: Path, channels: int, weight_spectrum: bool) -> tables.table:
    tiled = {
        "DATA": ("complex", [channels, 2]),
        "FLAG": ("boolean", [channels, 2]),
        "WEIGHT": ("float", [2]),
        "SIGMA": ("float", [2]),
    }
    if weight_spectrum:
        tiled["WEIGHT_SPECTRUM"] = ("float", [channels, 2])
    description = tables.required_ms_desc("MAIN")
    managers: list[dict[str, Any]] = [
        {"TYPE": "IncrementalStMan", "NAME": "Constants", "COLUMNS": list(_constants(0))}
    ]
    for name, (kind, shape) in tiled.items():
        column = tables.makearrcoldesc(name, None, shape=shape, valuetype=kind, options=4)
        description[name] = column["desc"]
    description["DATA"]["keywords"] = {"UNIT": "Jy"}
    for name in (*tiled, "UVW"):
        cell = [int(n) for n in description[name]["shape"]][::-1]
        tile = np.array([*cell, max(1, _TILE_SAMPLES // int(np.prod(cell)))], np.int32)
        spec: Any = {"DEFAULTTILESHAPE": tile}
        managers.append(
            {"TYPE": "TiledColumnStMan", "NAME": f"Tiled{name}", "SPEC": spec, "COLUMNS": [name]}
        )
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
    description["UVW"]["keywords"]["MEASINFO"]["Ref"] = "J2000"
    layout = {f"*{n}": {"SPEC": {}, **manager} for n, manager in enumerate(managers, 1)}
    return tables.default_ms(str(path), description, layout)


def _append(main: tables.table, rows: Rows, interval: float, weight_spectrum: bool) -> None:
    start, count = main.nrows(), len(rows.time)
    main.addrows(count)
    if start == 0:
        # The incremental storage manager repeats a value until it is given another.
        for name, value in _constants(interval).items():
            main.putcell(name, 0, value)
    weight = _both_hands(rows.weights.mean(axis=1))
    columns = {
        "TIME": rows.time,
        "TIME_CENTROID": rows.time,
        "ANTENNA1": rows.antenna1.astype(np.int32),
        "ANTENNA2": rows.antenna2.astype(np.int32),
        "UVW": rows.uvw,
        "DATA": rows.data,
        "FLAG": _both_hands(rows.flags),
        "FLAG_ROW": rows.flags.all(axis=1),
        "WEIGHT": weight,
        "SIGMA": 1 / np.sqrt(weight),
    }
    if weight_spectrum:
        columns["WEIGHT_SPECTRUM"] = _both_hands(rows.weights)
    for name, values in columns.items():
        main.putcol(name, values, start, count)


def _both_hands(values: np.ndarray) -> np.ndarray:
    return np.stack([values, values], axis=-1)


def _describe(path: Path, header: Header) -> None:
    frequencies = header.frequencies
    start = header.times[0] - header.integration_time / 2
    end = header.times[-1] + header.integration_time / 2
    widths = np.full(len(frequencies), header.channel_width)
    direction = np.array([[header.centre.ra, header.centre.dec]])
    antennas = [
        {"NAME": name, "STATION": name, "POSITION": position, "DISH_DIAMETER": float(diameter)}
        | {"TYPE": "GROUND-BASED", "MOUNT": "ALT-AZ", "OFFSET": np.zeros(3)}
        for name, position, diameter in zip(
            header.antennas, header.positions, header.diameters, strict=True
        )
    ]
    feed = {
        "SPECTRAL_WINDOW_ID": -1,
        "TIME": (start + end) / 2,
        "INTERVAL": end - start,
        "NUM_RECEPTORS": 2,
        "BEAM_ID": -1,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": ["X", "Y"],
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": np.array([0, np.pi / 2]),
    }
    window = {
        "NAME": "simulated",
        "NUM_CHAN": len(frequencies),
        "CHAN_FREQ": frequencies,
        "REF_FREQUENCY": float(frequencies.mean()),
        "MEAS_FREQ_REF": _TOPOCENTRIC,
        "TOTAL_BANDWIDTH": float(widths.sum()),
        "NET_SIDEBAND": 1,
        **dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths),
    }
    hands = {
        "NUM_CORR": 2,
        "CORR_TYPE": np.array([_XX, _YY], np.int32),
        "CORR_PRODUCT": np.array([[0, 0], [1, 1]], np.int32),
    }
    pointing = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), direction)
    session = {
        "TELESCOPE_NAME": header.telescope,
        "TIME_RANGE": np.array([start, end]),
        "PROJECT": "mrop simulate",
    }
    _fill(path / "ANTENNA", antennas)
    _fill(path / "FEED", [{"ANTENNA_ID": n, **feed} for n in range(len(antennas))])
    _fill(path / "SPECTRAL_WINDOW", [window])
    _fill(path / "POLARIZATION", [hands])
    _fill(path / "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": 0, "POLARIZATION_ID": 0}])
    _fill(path / "FIELD", [{"NAME": header.field, "TIME": start, "SOURCE_ID": -1, **pointing}])
    _fill(path / "OBSERVATION", [session])


def _fill(path: Path, records: list[Any]) -> None:
    with tables.table(str(path), readonly=False, ack=False) as subtable:
        subtable.addrows(len(records))
        for row, record in enumerate(records):
            for name, value in record.items():
                subtable.putcell(name, row, value)
