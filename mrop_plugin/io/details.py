"""What a Measurement Set says that imaging does not need, but a new set of the same data does."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Channels:
    """So many consecutive channels, of all the bands together, with one width and one window."""

    count: int
    width: float  # Hz
    window: int  # its place in `Details.windows`


@dataclass(frozen=True)
class Period:
    """From the integration at `start`, in MS seconds, until the next period."""

    start: float
    interval: float  # seconds
    scan: int


@dataclass(frozen=True)
class Antenna:
    number: int  # its row in the ANTENNA table; those of later sets come after the first's
    station: str = ""
    mount: str = ""
    feeds: str = ""  # a letter for each receptor, such as RL
    angles: tuple[float, ...] = ()  # of the receptors, in radians


@dataclass(frozen=True)
class Details:
    hands: tuple[str, ...]  # the correlations that the first Stokes plane was made of
    windows: tuple[str, ...]  # the spectral windows' names
    channels: tuple[Channels, ...]
    periods: tuple[Period, ...]
    antennas: tuple[Antenna, ...] = ()  # by name; only format 2, which has no `Subtables`

    def check(self, antennas: int, channels: int) -> None:
        """Raises ValueError unless they describe so many antennas and channels."""
        if not (
            sorted(own.number for own in self.antennas) in ([], list(range(antennas)))
            and sum(own.count for own in self.channels) == channels
            and all(own.count > 0 and 0 <= own.window < len(self.windows) for own in self.channels)
            and all(abs(own.scan) < 2**31 for own in self.periods)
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
        if (column := stored["columns"].get(name)) is None:
            return [None] * stored["rows"]
        if "steps" in column:
            values = np.cumsum(column["steps"], dtype=np.int64).view(float)
        else:
            values = np.array(column["values"])
        values = values.astype(float).view(complex) if column.get("complex") else values
        shapes = column.get("shapes") or [column.get("shape", [])] * stored["rows"]
        ends = np.cumsum([0 if shape is None else np.prod(shape, dtype=int) for shape in shapes])
        cells = zip(np.split(values, ends[:-1]), shapes, strict=True)
        return [None if shape is None else cell.reshape(shape)[()] for cell, shape in cells]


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
    if values.dtype.kind == "c":
        column["complex"], values = True, values.astype(complex).view(float)
    if values.dtype.kind == "f":
        # These carry NaN, and for even channels they repeat, which deflates to nothing.
        steps = np.diff(values.astype(float).view(np.int64), prepend=0)
        if not np.isfinite(values).all() or 2 * len(np.unique(steps)) < len(np.unique(values)):
            return column | {"steps": steps.tolist()}
    return column | {"values": values.tolist()}
