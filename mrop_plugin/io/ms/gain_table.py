"""Gains as a calibration table, which CASA's applycal takes.

It is of the kind that `bandpass` writes, since only that holds both a delay and a tilt, at many
times. Its antennas and windows have the numbers of the set that the gains were solved for.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from mrop_plugin.core.errors import OutputError
from mrop_plugin.core.gains import SOLVED, Gains
from mrop_plugin.io.details import Subtables

_KIND = "B Jones"
_KEYWORD = "MROP_GAINS"
_SUBTABLES = "ANTENNA", "FIELD", "HISTORY", "OBSERVATION", "SPECTRAL_WINDOW"
_OF_A_TABLE = re.compile(r"table\.(dat|info|lock|f\d+\w*)")
# CASA interpolates straight between channels, which is exact if it can follow the phase's turns.
_FEWEST_CHANNELS, _WIDEST_STEP = 8, 1.0  # radians
_NUMBERS = "FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID"
_ARRAYS = {"CPARAM": 0j, "PARAMERR": 0.0, "FLAG": False, "SNR": 0.0, "WEIGHT": 0.0}


def require_only_our_table(path: Path) -> None:
    """Refuse to replace anything but a table that `write_gain_table` wrote."""
    files = [entry for entry in path.rglob("*") if entry.is_file()]
    ours = (path / "table.dat").is_file() and _KEYWORD.encode() in (path / "table.dat").read_bytes()
    if not (ours and all(_OF_A_TABLE.fullmatch(file.name) for file in files)):
        raise OutputError(
            f"{path} exists and is not a table of gains that selfcal wrote, so it is never "
            "replaced: choose another --out."
        )


def write_gain_table(path: Path, gains: Gains, described: Subtables, name: str) -> None:
    """For the set of that `name`. The `gains` have an antenna for each row of its ANTENNA."""
    channels = {number: _knots(gains, hertz) for number, _, hertz, _ in described.windows()}
    columns = [
        tables.makescacoldesc(column, 0.0, keywords={"QuantumUnits": ["s"]})
        for column in ("TIME", "INTERVAL")
    ]
    columns += [tables.makescacoldesc(column, 0) for column in _NUMBERS]
    for column, value in _ARRAYS.items():
        kind = {complex: "complex", float: "float", bool: "boolean"}[type(value)]
        columns.append(tables.makearrcoldesc(column, value, valuetype=kind))
    with tables.table(str(path), tables.maketabdesc(columns), ack=False) as table:
        table.putinfo({"type": "Calibration", "subType": _KIND, "readme": ""})
        table.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": "UTC"})
        keywords = {"ParType": "Complex", "MSName": name, "VisCal": _KIND, "PolBasis": "unknown"}
        table.putkeywords(keywords | {_KEYWORD: True})
        for window, hertz in channels.items():
            _add_window(table, gains, window, hertz, described.fields[0])
        for subtable in _SUBTABLES:
            with tables.default_ms_subtable(subtable, str(path / subtable)) as made:
                for row, cells in enumerate(_rows(subtable, described, channels, gains)):
                    made.addrows(1)
                    for column, cell in cells.items():
                        made.putcell(column, row, cell)
            table.putkeyword(subtable, f"Table: {path / subtable}")


def _knots(gains: Gains, frequencies: np.ndarray) -> np.ndarray:
    """Evenly spaced from a window's first channel to its last."""
    turn = abs(gains.logs[..., 1].imag).max() * np.ptp(gains.offsets(frequencies))
    count = min(max(_FEWEST_CHANNELS, math.ceil(turn / _WIDEST_STEP) + 1), len(frequencies))
    return np.linspace(frequencies[0], frequencies[-1], count)


def _add_window(table: Any, gains: Gains, window: int, hertz: np.ndarray, field: int) -> None:
    (times, antennas), start = gains.flags.shape, table.nrows()
    values = gains.at(gains.times, hertz).reshape(times * antennas, -1, 1).repeat(2, axis=2)
    flags = np.broadcast_to((gains.flags != SOLVED).reshape(-1, 1, 1), values.shape)
    cells = {
        "TIME": gains.times.repeat(antennas),
        "FIELD_ID": np.full(len(values), field),
        "SPECTRAL_WINDOW_ID": np.full(len(values), window),
        "ANTENNA1": np.tile(np.arange(antennas), times),
        "ANTENNA2": np.full(len(values), -1),
        "SCAN_NUMBER": np.full(len(values), -1),
        "CPARAM": np.where(flags, 1, values),
        "FLAG": flags.copy(),
        "PARAMERR": np.zeros(values.shape, np.float32),
        "SNR": np.ones(values.shape, np.float32),
    }
    table.addrows(len(values))
    for column, array in cells.items():
        table.putcol(column, array, start, len(values))


def _rows(
    subtable: str, described: Subtables, channels: dict[int, np.ndarray], gains: Gains
) -> list[dict[str, Any]]:
    listed = described.rows(subtable)
    if subtable == "ANTENNA":
        blank = {"NAME": "", "STATION": "", "POSITION": np.zeros(3), "OFFSET": np.zeros(3)}
        return [
            {name: _plain(row.get(name, cell)) for name, cell in blank.items()} for row in listed
        ]
    if subtable == "FIELD":
        columns = "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"
        centres = (np.ravel(row.get("PHASE_DIR", np.zeros(2)))[None, :2] for row in listed)
        pairs = zip(listed, centres, strict=True)
        return [{"NAME": str(row.get("NAME", ""))} | dict.fromkeys(columns, c) for row, c in pairs]
    if subtable == "OBSERVATION":
        names = [str(row.get("TELESCOPE_NAME", "")) for row in listed] or [""]
        return [{"TELESCOPE_NAME": name, "TIME_RANGE": gains.times[[0, -1]]} for name in names]
    if subtable == "SPECTRAL_WINDOW":
        return [_window(row, channels.get(number)) for number, row in enumerate(listed)]
    return []


def _window(row: dict[str, Any], hertz: np.ndarray | None) -> dict[str, Any]:
    """One that has no `hertz` had no data, and is flagged."""
    unused, hertz = (
        hertz is None,
        np.ravel(row.get("CHAN_FREQ", 1.0))[:1] if hertz is None else hertz,
    )
    step = hertz[1] - hertz[0] if len(hertz) > 1 else np.ravel(row.get("CHAN_WIDTH", 1.0))[0]
    widths = np.full(len(hertz), float(step))
    return {
        "NUM_CHAN": len(hertz),
        "CHAN_FREQ": hertz,
        "CHAN_WIDTH": widths,
        "EFFECTIVE_BW": abs(widths),
        "RESOLUTION": abs(widths),
        "REF_FREQUENCY": float(hertz[0]),
        "TOTAL_BANDWIDTH": float(abs(widths).sum()),
        "MEAS_FREQ_REF": int(row.get("MEAS_FREQ_REF", 0)),
        "FLAG_ROW": unused,
    }


def _plain(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.generic) else cell
