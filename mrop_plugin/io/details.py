"""What a Measurement Set says that imaging does not need, but a new set of the same data does."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

# A subtable with more is not small, and is left out.
MOST_ROWS = 2**17


@dataclass(frozen=True)
class Channels:
    """So many consecutive channels, of all the bands together, with one width and one window."""

    count: int
    width: float  # Hz
    window: int  # its place in `Details.windows`


@dataclass(frozen=True)
class Period:
    """A stretch of time with one scan and one length of integration.

    It runs from the integration at `start`, in MS seconds, until the next period.
    """

    start: float
    interval: float  # seconds
    scan: int
    set: int = 0  # its place among the archive's sets
    observation: int = 0  # its OBSERVATION_ID there


def places_of(periods: Sequence[Period], times: np.ndarray) -> np.ndarray:
    """The place among the `periods` of each of the `times`."""
    return np.searchsorted([period.start for period in periods[1:]], times, side="right")


@dataclass(frozen=True)
class Antenna:
    """What a Measurement Set says of an antenna's station, mount and feeds."""

    number: int  # its row in the ANTENNA table; those of later sets come after the first's
    station: str = ""
    mount: str = ""
    feeds: str = ""  # a letter for each receptor, such as RL
    angles: tuple[float, ...] = ()  # of the receptors, in radians


@dataclass(frozen=True)
class Details:
    """What an export needs of the original set, and imaging does not: hands, windows and scans."""

    hands: tuple[str, ...]  # the correlations that the first Stokes plane was made of
    windows: tuple[str, ...]  # the spectral windows' names
    channels: tuple[Channels, ...]
    periods: tuple[Period, ...]
    antennas: tuple[Antenna, ...] = ()  # by name; only format 2, which has no `Subtables`

    def by_channel(self) -> tuple[np.ndarray, np.ndarray]:
        """(channel,) the widths, and the places in `windows`."""
        counts, widths, owners = zip(*map(astuple, self.channels), strict=True)
        return np.repeat(widths, counts), np.repeat(owners, counts)

    def scans_at(self, times: np.ndarray) -> np.ndarray:
        return np.array([period.scan for period in self.periods])[places_of(self.periods, times)]

    def check(self, antennas: int, channels: int) -> None:
        """Raises ValueError unless they describe so many antennas and channels."""
        if not (
            sorted(antenna.number for antenna in self.antennas) in ([], list(range(antennas)))
            and sum(channel.count for channel in self.channels) == channels
            and all(
                channel.count > 0 and 0 <= channel.window < len(self.windows)
                for channel in self.channels
            )
            and all(abs(period.scan) < 2**31 and period.set >= 0 for period in self.periods)
            and self.periods
        ):
            raise ValueError("its antennas, channels or times contradict each other")


@dataclass(frozen=True)
class Subtables:
    """The small subtables of one set, whole, and which of their rows its data use.

    A table is its `rows` and its `columns`, each of which is as `packed_column` gives it.
    """

    antennas: tuple[int, ...]  # for each row of ANTENNA, its place in `Observation.antennas`
    fields: tuple[int, ...]  # rows of FIELD
    descriptions: tuple[int, ...]  # rows of DATA_DESCRIPTION
    tables: dict[str, Any]

    def column(self, table: str, name: str) -> list[Any]:
        """Its cells, with None for those that the set lacked or that hold only 0 or no text."""
        stored = self.tables.get(table, {"rows": 0, "columns": {}})
        if not 0 <= stored["rows"] <= MOST_ROWS:
            raise ValueError(f"its {table} table has an impossible size")
        if (column := stored["columns"].get(name)) is None:
            return [None] * stored["rows"]
        if "steps" in column:
            values = np.cumsum(column["steps"], dtype=np.int64).view(float)
        else:
            values = np.array(column["values"])
        values = values.astype(float).view(complex) if column.get("complex") else values
        if column.get("alike"):
            return [values.reshape(column.get("shape", []))[()]] * stored["rows"]
        shapes = column.get("shapes") or [column.get("shape", [])] * stored["rows"]
        ends = np.cumsum([0 if shape is None else np.prod(shape, dtype=int) for shape in shapes])
        cells = zip(np.split(values, ends[:-1]), shapes, strict=True)
        return [None if shape is None else cell.reshape(shape)[()] for cell, shape in cells]

    def rows(self, table: str) -> list[dict[str, Any]]:
        """Each has those of its cells that `column` gives."""
        stored = self.tables.get(table, {"rows": 0, "columns": {}})
        columns = {name: self.column(table, name) for name in ("", *stored["columns"])}
        return [
            {name: cell for name, cell in zip(columns, cells, strict=True) if cell is not None}
            for cells in zip(*columns.values(), strict=True)
        ]

    def windows(self) -> Iterator[tuple[int, str, np.ndarray, np.ndarray]]:
        """The number, name, frequencies and widths of each spectral window that its data use."""
        numbers = self.column("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID")
        names, frequencies, widths = (
            self.column("SPECTRAL_WINDOW", name) for name in ("NAME", "CHAN_FREQ", "CHAN_WIDTH")
        )
        for n in sorted({int(numbers[row] or 0) for row in self.descriptions if numbers}):
            if n < len(frequencies) and frequencies[n] is not None:
                known = np.shape(widths[n]) == np.shape(frequencies[n])
                width = abs(widths[n]) if known else np.zeros(len(frequencies[n]))
                yield n, str(names[n] or ""), frequencies[n], width


def dishes_in(
    sets: Sequence[Subtables], count: int
) -> tuple[tuple[tuple[float, ...], ...], tuple[float, ...]]:
    """The ITRF positions and the diameters of so many antennas, in metres; 0 where not known.

    The last set that lists an antenna places it. One may know a diameter that another lacks.
    """
    positions, diameters = np.zeros((count, 3)), np.zeros(count)
    for tables in sets:
        columns = (tables.column("ANTENNA", name) for name in ("POSITION", "DISH_DIAMETER"))
        for number, position, diameter in zip(tables.antennas, *columns, strict=True):
            positions[number] = 0 if position is None else position
            if diameter is not None and diameters[number] < diameter < np.inf:
                diameters[number] = diameter
    finite = np.nan_to_num(positions, posinf=0, neginf=0).tolist()
    return tuple(map(tuple, finite)), tuple(diameters.tolist())


def packed_column(cells: list[Any]) -> dict[str, Any] | None:
    """For JSON, with no loss; or None if its `cells`, some of which may be None, are all blank."""
    arrays = [np.asarray(cell) for cell in cells if cell is not None]
    values = np.concatenate([array.ravel() for array in arrays if array.size] or [np.zeros(0)])
    if not (values != values.dtype.type()).any():
        return None
    shapes = [None if cell is None else list(np.shape(cell)) for cell in cells]
    column: dict[str, Any] = {}
    if shapes != shapes[:1] * len(shapes):
        column["shapes"] = shapes
    elif shapes[0]:
        column["shape"] = shapes[0]
    if len(cells) > 8 and "shapes" not in column:
        rows = values.reshape(len(cells), -1)
        if (rows == rows[0]).all():
            column["alike"], values = True, rows[0]
    if values.dtype.kind == "c":
        column["complex"], values = True, values.astype(complex).view(float)
    if values.dtype.kind == "f":
        # These carry NaN, and for even channels they repeat, which deflates to nothing.
        steps = np.diff(values.astype(float).view(np.int64), prepend=0)
        if not np.isfinite(values).all() or 2 * len(np.unique(steps)) < len(np.unique(values)):
            return column | {"steps": steps.tolist()}
    return column | {"values": values.tolist()}
