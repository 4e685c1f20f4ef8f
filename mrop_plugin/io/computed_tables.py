"""The tables of a Measurement Set, worked out from a file in another format as they are read."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

#: A keyword of the main table, which lists what the reader has to warn of.
WARNINGS_KEYWORD = "MROP_WARNINGS"

_VALUE_TYPES = {"b": "boolean", "i": "int", "f": "double", "c": "complex", "U": "string"}
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a Measurement Set, whose cells are worked out as they are read.

    `read` takes ascending rows and a slice of the channels, and gives their cells.
    """

    read: Callable[[np.ndarray, slice], Any]
    value_type: str = "double"
    keywords: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def listing(cls, cells: Sequence[Any], **keywords: Any) -> "Column":
        """For a subtable, whose `cells` are all at hand."""
        kind = _VALUE_TYPES.get(np.asarray(cells[0]).dtype.kind, "int") if len(cells) else "int"
        return cls(lambda rows, _: [cells[row] for row in rows], kind, keywords)


@dataclass(frozen=True, eq=False)
class ComputedTable:
    """A `Table` whose cells come from its `Column`s."""

    folder: Path
    rows: int
    by_name: Mapping[str, Column]
    keywords: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return list(self.by_name)

    def describe(self, column: str) -> dict[str, Any]:
        found = self.by_name[column]
        arrays = {"ndim": 2} if found.value_type == "complex" else {}
        return {"valueType": found.value_type, "keywords": dict(found.keywords), **arrays}

    def column(self, column: str, start: int = 0, count: int = -1) -> np.ndarray:
        return self.take(column, np.arange(start, self.rows if count < 0 else start + count))

    def cell(self, column: str, row: int) -> Any:
        known = column in self.by_name
        return self.by_name[column].read(np.array([row]), _ALL)[0] if known else None

    def cells(self, column: str) -> list[Any]:
        return list(self.by_name[column].read(np.arange(self.rows), _ALL))

    def take(self, column: str, rows: np.ndarray, channels: slice | None = None) -> np.ndarray:
        return np.asarray(self.by_name[column].read(rows, channels or _ALL))

    def filled(self, column: str, rows: np.ndarray, size: int) -> np.ndarray:
        return np.full(len(rows), column in self.by_name)


@dataclass(frozen=True, eq=False)
class Dish:
    """One row of ANTENNA. Its ITRF position and its diameter are in metres, or 0 if not known."""

    name: str
    position: tuple[float, ...]
    diameter: float = 0.0
    station: str = ""


@dataclass(frozen=True, eq=False)
class Source:
    """One row of FIELD. Its `centre` and the dishes' `aim` are in radians."""

    name: str
    centre: Sequence[float]
    aim: Sequence[float]
    rest_frequencies: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One row of SPECTRAL_WINDOW. `frame` is casacore's code, and the rest are in Hz."""

    name: str
    frequencies: np.ndarray
    width: float
    frame: int


def tables_of(
    path: Path,
    main: tuple[int, Mapping[str, Column]],
    telescope: str,
    dishes: Sequence[Dish],
    sources: tuple[str, Sequence[Source]],
    windows: Sequence[Spectrum],
    setups: Sequence[tuple[int, Sequence[int]]],
    warnings: Iterable[str] = (),
) -> dict[str, ComputedTable]:
    """By the names of the subtables, with "" for the `main` one, which is its rows and columns.

    `sources` come with their frame. Each of the `setups` is a window's number, and casacore's codes
    for its correlations.
    """
    frame, fields = sources
    framed = {"MEASINFO": {"type": "direction", "Ref": frame}}
    cells: dict[str, dict[str, list[Any]]] = {
        "ANTENNA": {
            "NAME": [dish.name for dish in dishes],
            "STATION": [dish.station for dish in dishes],
            "POSITION": [np.array(dish.position) for dish in dishes],
            "DISH_DIAMETER": [dish.diameter for dish in dishes],
            "FLAG_ROW": [False for _ in dishes],
        },
        "FIELD": {
            "NAME": [source.name for source in fields],
            "SOURCE_ID": list(range(len(fields))),
            "PHASE_DIR": [np.array([source.centre], float) for source in fields],
            "DELAY_DIR": [np.array([source.aim], float) for source in fields],
        },
        "SOURCE": {
            "NAME": [source.name for source in fields],
            "SOURCE_ID": list(range(len(fields))),
            "SPECTRAL_WINDOW_ID": [-1 for _ in fields],
            "DIRECTION": [np.array(source.centre, float) for source in fields],
            "NUM_LINES": [len(source.rest_frequencies) for source in fields],
            "REST_FREQUENCY": [np.array(source.rest_frequencies, float) for source in fields],
        },
        "SPECTRAL_WINDOW": {
            "NAME": [window.name for window in windows],
            "NUM_CHAN": [len(window.frequencies) for window in windows],
            "CHAN_FREQ": [window.frequencies for window in windows],
            "CHAN_WIDTH": [np.full(len(window.frequencies), window.width) for window in windows],
            "MEAS_FREQ_REF": [window.frame for window in windows],
        },
        "POLARIZATION": {"CORR_TYPE": [np.array(codes, np.int32) for _, codes in setups]},
        "DATA_DESCRIPTION": {
            "SPECTRAL_WINDOW_ID": [window for window, _ in setups],
            "POLARIZATION_ID": list(range(len(setups))),
        },
        "OBSERVATION": {"TELESCOPE_NAME": [telescope]},
    }
    tables = {
        name: ComputedTable(
            path,
            len(next(iter(columns.values()))),
            {c: Column.listing(v, **framed if "DIR" in c else {}) for c, v in columns.items()},
        )
        for name, columns in cells.items()
    }
    keywords = dict.fromkeys(tables, "a subtable") | {WARNINGS_KEYWORD: list(warnings)}
    return tables | {"": ComputedTable(path, *main, keywords)}
