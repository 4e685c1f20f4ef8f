"""The subtables of a new Measurement Set."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from mrop_plugin.core.geometry import Direction
from mrop_plugin.io.details import Antenna, Period
from mrop_plugin.io.ms.metadata import CORRELATIONS, SPECTRAL_FRAMES


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    name: str
    frequencies: np.ndarray  # (channel,) rising
    widths: np.ndarray


@dataclass(frozen=True, eq=False)
class Header:
    """What a new set says beside its rows; in metres, seconds and Hz."""

    telescope: str
    antennas: Sequence[str]
    positions: np.ndarray  # (antenna, 3) ITRF
    diameters: np.ndarray  # (antenna,)
    field: str
    centre: Direction
    windows: Sequence[SpectralWindow]
    periods: Sequence[Period]
    project: str
    dishes: Sequence[Antenna] = ()  # in the order of `antennas`
    hands: tuple[str, ...] = ("XX", "YY")
    spectral_frame: str | None = None
    history: Sequence[str] = ()

    def periods_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intervals and the scans of `times`."""
        starts, intervals, scans = np.array([list(vars(p).values()) for p in self.periods]).T
        places = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
        return intervals[places], scans[places].astype(np.int32)


def write_subtables(path: Path, header: Header, ends: np.ndarray) -> None:
    """`ends` are the times at which the observation starts and stops."""
    dishes = header.dishes or [Antenna(number) for number in range(len(header.antennas))]
    rows = zip(header.antennas, header.positions, header.diameters, dishes, strict=True)
    _fill(path / "ANTENNA", [_antenna(*row) for row in rows])
    _fill(path / "FEED", [_feed(number, dish, header, ends) for number, dish in enumerate(dishes)])
    _fill(
        path / "SPECTRAL_WINDOW",
        [_window(window, header.spectral_frame) for window in header.windows],
    )
    hands = {
        "NUM_CORR": len(header.hands),
        "CORR_TYPE": np.array([CORRELATIONS.index(hand) + 1 for hand in header.hands], np.int32),
        "CORR_PRODUCT": np.array([[c in "YL" for c in hand] for hand in header.hands], np.int32),
    }
    _fill(path / "POLARIZATION", [hands])
    setups = [{"SPECTRAL_WINDOW_ID": n, "POLARIZATION_ID": 0} for n in range(len(header.windows))]
    _fill(path / "DATA_DESCRIPTION", setups)

    centre, columns = header.centre, ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    pointing = dict.fromkeys(columns, np.array([[centre.ra, centre.dec]]))
    _fill(path / "FIELD", [{"NAME": header.field, "TIME": ends[0], "SOURCE_ID": -1, **pointing}])
    with tables.table(str(path / "FIELD"), readonly=False, ack=False) as field:
        for column in columns:
            field.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": centre.frame})
    observed = {"TELESCOPE_NAME": header.telescope, "TIME_RANGE": ends, "PROJECT": header.project}
    _fill(path / "OBSERVATION", [observed])
    _fill(path / "HISTORY", [_note(line, header.project, ends[1]) for line in header.history])


def _antenna(name: str, position: np.ndarray, diameter: float, dish: Antenna) -> dict[str, Any]:
    return {
        "NAME": name,
        "STATION": dish.station or name,
        "POSITION": position,
        "DISH_DIAMETER": float(diameter),
        "TYPE": "GROUND-BASED",
        "MOUNT": dish.mount or "ALT-AZ",
        "OFFSET": np.zeros(3),
    }


def _feed(number: int, dish: Antenna, header: Header, ends: np.ndarray) -> dict[str, Any]:
    letters, angles = (["X", "Y"], [0, np.pi / 2]) if "XX" in header.hands else (["R", "L"], [0, 0])
    # Some converters give feeds that contradict the correlations.
    if list(dish.feeds) == letters and len(dish.angles) == 2:
        angles = list(dish.angles)
    return {
        "ANTENNA_ID": number,
        "SPECTRAL_WINDOW_ID": -1,
        "TIME": ends.mean(),
        "INTERVAL": ends[1] - ends[0],
        "NUM_RECEPTORS": 2,
        "BEAM_ID": -1,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": letters,
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": np.array(angles, float),
    }


def _window(window: SpectralWindow, frame: str | None) -> dict[str, Any]:
    return {
        "NAME": window.name,
        "NUM_CHAN": len(window.frequencies),
        "CHAN_FREQ": window.frequencies,
        "REF_FREQUENCY": float(window.frequencies.mean()),
        "MEAS_FREQ_REF": SPECTRAL_FRAMES.index(frame if frame in SPECTRAL_FRAMES else "TOPOCENT"),
        "TOTAL_BANDWIDTH": float(window.widths.sum()),
        "NET_SIDEBAND": 1,
        **dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), window.widths),
    }


def _note(line: str, origin: str, time: float) -> dict[str, Any]:
    return {
        "TIME": time,
        "MESSAGE": line,
        "PRIORITY": "NORMAL",
        "ORIGIN": origin,
        "APPLICATION": "mrop-plugin",
        "CLI_COMMAND": [""],
        "APP_PARAMS": [""],
    }


def _fill(path: Path, records: list[Any]) -> None:
    with tables.table(str(path), readonly=False, ack=False) as subtable:
        subtable.addrows(len(records))
        for row, record in enumerate(records):
            for name, value in record.items():
                # casacore takes only UTF-8, which a file's name need not be.
                text = isinstance(value, str) and value.encode(errors="backslashreplace").decode()
                subtable.putcell(name, row, text or value)
