"""What a Measurement Set's subtables say: fields, spectral windows, correlations and antennas."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.stokes import hands_of
from mrop_plugin.io.codes import CORRELATIONS, SPECTRAL_FRAMES
from mrop_plugin.io.ms.selection import Window
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import Table

_OTHER_UNITS = ("deg", "arcmin", "arcsec", "km", "cm", "mm", "ns", "lambda", "kHz", "MHz", "GHz")
_MAIN_COLUMNS = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA_DESC_ID", "FIELD_ID")


@dataclass(frozen=True, eq=False)
class Setup:
    """One row of DATA_DESCRIPTION: a spectral window, in its stored order, and correlations."""

    window: int
    name: str
    frequencies: np.ndarray
    widths: np.ndarray
    spectral_frame: str | None
    correlations: tuple[str, ...]

    @property
    def spectrum(self) -> Window:
        return Window(self.window, self.name, self.frequencies, self.widths)

    def hands(self, plane: str) -> tuple[int, ...]:
        """The places of the correlations that give that Stokes plane; none if they cannot."""
        return hands_of(plane, self.correlations)


def check_main_table(path: Path) -> None:
    with open_table(path) as main:
        if missing := [column for column in _MAIN_COLUMNS if column not in main.columns]:
            raise DataError(
                f"{path} is a table but not a Measurement Set: it has no {missing[0]} column. "
                "Give the main table of a set."
            )
        if main.rows == 0:
            raise DataError(f"{path} has no rows: export the observation again.")


def read_setup(path: Path, description: int) -> Setup:
    with open_table(path, "DATA_DESCRIPTION") as table:
        check_row(path, "DATA_DESCRIPTION", table, description)
        window = int(table.column("SPECTRAL_WINDOW_ID", description, 1)[0])
        polarisation = int(table.column("POLARIZATION_ID", description, 1)[0])
    with open_table(path, "POLARIZATION") as table:
        check_row(path, "POLARIZATION", table, polarisation)
        codes = table.column("CORR_TYPE", polarisation, 1)[0]
    with open_table(path, "SPECTRAL_WINDOW") as table:
        check_row(path, "SPECTRAL_WINDOW", table, window)
        check_unit(path, table, "CHAN_FREQ")
        frequencies = table.column("CHAN_FREQ", window, 1)[0].astype(float)
        widths = np.abs(table.column("CHAN_WIDTH", window, 1)[0]).astype(float)
        name, frame = table.cell("NAME", window), table.cell("MEAS_FREQ_REF", window)
    if widths.shape != frequencies.shape or not np.isfinite(widths).all():
        widths = np.zeros_like(frequencies)
    return Setup(
        window,
        name or "",
        frequencies,
        widths,
        dict(enumerate(SPECTRAL_FRAMES)).get(frame),
        tuple(dict(enumerate(CORRELATIONS, 1)).get(code, f"type {code}") for code in codes),
    )


def read_field_names(path: Path) -> list[str]:
    with open_table(path, "FIELD") as table:
        return read_texts(table, "NAME")


def read_antennas(path: Path) -> tuple[list[str], np.ndarray]:
    """Labels that tell the antennas apart whatever their numbers, and their ITRF positions."""
    with open_table(path, "ANTENNA") as table:
        labels = read_texts(table, "NAME")
        positions = table.column("POSITION") if labels else np.zeros((0, 3))
    places = ["@" + ",".join(f"{x:.2f}" for x in position) for position in positions]
    for suffixes in (places, [f"#{number}" for number in range(len(labels))]):
        uses = Counter(labels)
        labels = [
            label + suffix if uses[label] > 1 else label
            for label, suffix in zip(labels, suffixes, strict=True)
        ]
    return labels, positions


def read_telescope(path: Path) -> str:
    with open_table(path) as main:
        if "OBSERVATION" not in main.keywords:
            return ""
    with open_table(path, "OBSERVATION") as table:
        return next(iter(read_texts(table, "TELESCOPE_NAME")), "")


def has_virtual_model(path: Path, fields: Iterable[int]) -> bool:
    """Whether CASA holds a model of one of `fields` that it computes as it reads."""
    with open_table(path) as main:
        keywords = set(main.keywords)
    if "SOURCE" in keywords:
        with suppress(DataError), open_table(path, "SOURCE") as table:
            keywords |= set(table.keywords)
    return any(f"definedmodel_field_{field}" in keywords for field in fields)


def check_unit(path: Path, table: Table, column: str) -> None:
    """Refuse a column that declares another unit than the standard's. Odd spellings pass."""
    units = np.atleast_1d(table.describe(column)["keywords"].get("QuantumUnits", ""))
    if other := [unit for unit in map(str, units) if unit in _OTHER_UNITS]:
        raise DataError(
            f"{column} of {path} is in {other[0]}: convert it to metres, radians or hertz, and "
            "correct its QuantumUnits."
        )


def read_texts(table: Table, column: str) -> list[str]:
    cells = table.cells(column) if column in table.columns else [None] * table.rows
    return [text or "" for text in cells]


def check_row(path: Path, name: str, table: Table, row: int) -> None:
    if not 0 <= row < table.rows:
        raise DataError(
            f"{path} refers to row {row} of its {name} table, which has {table.rows} rows: "
            "export the set again."
        )
