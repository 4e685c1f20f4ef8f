"""The subtables of a new Measurement Set."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from mrop_plugin.core.geometry import Direction
from mrop_plugin.io.codes import CORRELATIONS, SPECTRAL_FRAMES
from mrop_plugin.io.details import Antenna, Period, places_of

_DIRECTIONS = "PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"


@dataclass(frozen=True, eq=False)
class SpectralWindow:
    """A spectral window of a new Measurement Set, with its channels in Hz."""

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
    #: By subtable: cells for each of its rows, which take the place of those that would be made
    carried: Mapping[str, Sequence[Mapping[str, Any]]] = dataclasses.field(default_factory=dict)
    keywords: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of the main table
    other_fields: Sequence[tuple[str, Direction]] = ()  # the names and centres of a mosaic's

    def periods_at(self, times: np.ndarray) -> np.ndarray:
        """(3, time) their intervals, scans and observations."""
        table = np.array([(p.interval, p.scan, p.observation) for p in self.periods])
        return table[places_of(self.periods, times)].T


def write_subtables(path: Path, header: Header, spans: np.ndarray) -> None:
    """`spans` (observation, 2) are the times at which each starts and stops."""
    dishes = header.dishes or [Antenna(number) for number in range(len(header.antennas))]
    antennas = zip(header.antennas, header.positions, header.diameters, dishes, strict=True)
    centre, ends = header.centre, np.array([spans.min(), spans.max()])
    fields = (header.field, centre), *header.other_fields
    hands = {
        "NUM_CORR": len(header.hands),
        "CORR_TYPE": np.array([CORRELATIONS.index(hand) + 1 for hand in header.hands], np.int32),
        "CORR_PRODUCT": np.array([[h[0] in "YL", h[-1] in "YL"] for h in header.hands], np.int32),
    }
    observed = {"TELESCOPE_NAME": header.telescope, "PROJECT": header.project}
    made: dict[str, list[dict[str, Any]]] = {
        "ANTENNA": [_antenna(*antenna) for antenna in antennas],
        "FEED": [_feed(number, dish, header, ends) for number, dish in enumerate(dishes)],
        "SPECTRAL_WINDOW": [_window(window, header.spectral_frame) for window in header.windows],
        "POLARIZATION": [hands],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": n} for n in range(len(header.windows))],
        "FIELD": [_field(*field, ends[0]) for field in fields],
        "OBSERVATION": [observed | {"TIME_RANGE": span} for span in spans],
        "HISTORY": [_note(line, header.project, ends[1]) for line in header.history],
    }
    if sources := header.carried.get("SOURCE"):
        tables.default_ms_subtable("SOURCE", str(path / "SOURCE")).close()
        made["SOURCE"] = [_source(centre) for _ in sources]
    for name, rows in made.items():
        _fill(path / name, rows, header.carried.get(name, ()))
    framed = {"FIELD": _DIRECTIONS, "SOURCE": ["DIRECTION"]}
    for name in framed.keys() & made.keys():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            for column in framed[name]:
                table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": centre.frame})


def _field(name: str, centre: Direction, time: float) -> dict[str, Any]:
    pointing = dict.fromkeys(_DIRECTIONS, np.array([[centre.ra, centre.dec]]))
    return {"NAME": name, "TIME": time, "SOURCE_ID": -1, **pointing}


def _source(centre: Direction) -> dict[str, Any]:
    return {"DIRECTION": np.array([centre.ra, centre.dec]), "PROPER_MOTION": np.zeros(2)}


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
    linear = not {*"RL"} & {*"".join(header.hands)}
    letters, angles = (["X", "Y"], [0, np.pi / 2]) if linear else (["R", "L"], [0, 0])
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


def _fill(path: Path, made: list[dict[str, Any]], carried: Sequence[Mapping[str, Any]]) -> None:
    """Columns that the standard does not require are added as they are needed."""
    with tables.table(str(path), readonly=False, ack=False) as subtable:
        subtable.addrows(len(made))
        for row, cells in enumerate(made):
            for name, value in cells.items():
                subtable.putcell(name, row, _storable(value))
        for row, original in enumerate(carried):
            for name, value in original.items():
                # A cell that had another type or shape than the standard's is not worth the set.
                with suppress(RuntimeError, TypeError):
                    if name not in subtable.colnames():
                        subtable.addcols(_description(path.name, name, np.asarray(value)))
                    subtable.putcell(name, row, _storable(value))


def _description(table: str, name: str, value: np.ndarray) -> dict[str, Any]:
    if standard := tables.complete_ms_desc(table).get(name):
        return {name: standard}
    kind = {"b": "boolean", "i": "int", "f": "double", "c": "dcomplex"}.get(value.dtype.kind)
    make = tables.makearrcoldesc if value.ndim else tables.makescacoldesc
    return tables.maketabdesc(make(name, None, valuetype=kind or "string"))


def _storable(value: Any) -> Any:
    if isinstance(value, str):
        # casacore takes only UTF-8, which a file's name need not be.
        return str(value).encode(errors="backslashreplace").decode()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return {"shape": list(value.shape), "array": value.ravel().tolist()}
    return value.item() if isinstance(value, np.generic) else value
