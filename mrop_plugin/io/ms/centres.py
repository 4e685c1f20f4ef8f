"""Where the fields of Measurement Sets point, and whether they make one image."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import SAME_PIXEL, Direction
from mrop_plugin.core.units import ARCSEC, format_angle
from mrop_plugin.io.ms.frames import FRAME_CODES, image_centre, separation
from mrop_plugin.io.ms.metadata import check_row, check_unit
from mrop_plugin.io.ms.table import open_table
from mrop_plugin.io.protocol import Table

# Programs round a phase centre differently; this is far inside any beam but VLBI's.
_SAME_CENTRE = 1e-3 * ARCSEC
# Axes that are turned by this angle move the edge of the largest image by a third of a pixel.
_SAME_NORTH = 1e-5


@dataclass(frozen=True)
class Pointing:
    """A field's stored centre. `motion` says what it follows, or is empty if it stands still.

    `aim` is where the dishes pointed, which is elsewhere if the data were shifted to that centre.
    """

    path: Path
    field: int
    name: str
    centre: Direction
    motion: str
    aim: Direction

    def __str__(self) -> str:
        moving = f", following {self.motion}" * bool(self.motion)
        return f"{self.path} field {self.field} {self.name} at {self.centre}{moving}"


def read_pointing(path: Path, field: int, name: str) -> Pointing:
    with open_table(path) as main:
        check_unit(path, main, "UVW")
        uvw_frame = main.describe("UVW")["keywords"].get("MEASINFO", {}).get("Ref", "ITRF")
        time = main.cell("TIME", 0)
    with open_table(path, "FIELD") as table:
        check_row(path, "FIELD", table, field)
        check_unit(path, table, "PHASE_DIR")
        terms = table.column("PHASE_DIR", field, 1).ravel()
        frame, motion = _frame(table, "PHASE_DIR", field), _motion(table, field, terms[2:])
        others = [] if motion else list(_other_directions(table, field))
    if not (len(terms) >= 2 and np.isfinite(terms[0]) and abs(terms[1]) <= np.pi / 2 + 1e-9):
        raise DataError(f"Field {field} of {path} has no valid PHASE_DIR: correct its FIELD table.")
    centre = image_centre(float(terms[0]), float(terms[1]), frame, uvw_frame.upper(), time)
    aims = []
    for longitude, latitude, own_frame in others:
        with suppress(DataError):
            aims.append(image_centre(longitude, latitude, own_frame, centre.frame, time))
    aim = next((aim for aim in aims if separation(centre, aim) > _SAME_CENTRE), centre)
    return Pointing(path, field, name, centre, motion, aim)


def _other_directions(table: Table, field: int) -> Iterator[tuple[float, float, str]]:
    """The two that keep the pointing when data are shifted. Converters may leave them as zeros."""
    for column in ("DELAY_DIR", "REFERENCE_DIR"):
        if (cell := table.cell(column, field)) is not None and cell.size >= 2:
            longitude, latitude = table.column(column, field, 1).ravel()[:2].tolist()
            if (longitude or latitude) and math.isfinite(longitude) and abs(latitude) <= np.pi / 2:
                yield longitude, latitude, _frame(table, column, field)


def require_one_centre(pointings: Sequence[Pointing]) -> None:
    first = pointings[0]
    if any(
        (pointing.centre.frame == "B1950") != (first.centre.frame == "B1950")
        for pointing in pointings
    ):
        raise DataError("The sets mix B1950 with J2000 coordinates: rephase them all to J2000.")
    still = not any(pointing.motion for pointing in pointings)
    for other in pointings:
        if not same_centre(first.centre, other.centre) or other.motion != first.motion:
            raise DataError(
                f"The phase centres differ ({'; '.join(map(str, pointings))}): choose one with "
                "--field" + ", or make a mosaic of them with --field '*'" * still + "."
            )


def same_centre(first: Direction, second: Direction) -> bool:
    return separation(first, second) <= _SAME_CENTRE and not turned(first, second)


def turned(first: Direction, second: Direction) -> bool:
    """Whether north differs at two centres that coincide. At a pole, right ascension sets it."""
    return abs(math.remainder(first.ra - second.ra, math.tau) * math.sin(first.dec)) > _SAME_NORTH


def _motion(table: Table, field: int, rates: np.ndarray) -> str:
    """With an ephemeris, PHASE_DIR is only an offset from the body, and usually (0, 0)."""
    number = table.cell("EPHEMERIS_ID", field)
    # casacore's name for one is EPHEM<id>_<body>_<first MJD>.tab.
    for path in sorted(table.folder.glob(f"EPHEM{number}_*")):
        body = re.sub(r"^EPHEM\d+_|(_[\d.]+)?\.tab$", "", path.name)
        return f"the ephemeris of {body.title()}"
    if rates.any():
        listed = ", ".join(f"{rate:.6g}" for rate in rates)
        return f"a polynomial ({listed}) from time {table.cell('TIME', field)}"
    return ""


def _frame(table: Table, column: str, field: int) -> str:
    info = table.describe(column)["keywords"].get("MEASINFO", {})
    if "VarRefCol" not in info:
        return info.get("Ref", "J2000").upper()
    code = table.cell(info["VarRefCol"], field)
    if isinstance(code, str):
        return code.upper()
    # Without a table of its own, the column holds casacore's codes.
    listed = dict(zip(info.get("TabRefCodes", ()), info.get("TabRefTypes", ()), strict=False))
    return (listed or FRAME_CODES).get(code, f"number {code}")


class Placed(Protocol):
    """A model image: its centre, its pixels in radians, and any pointing that it was seen with."""

    @property
    def path(self) -> Path: ...
    @property
    def centre(self) -> Direction: ...
    @property
    def cell(self) -> float: ...
    @property
    def aim(self) -> Direction | None: ...


def model_mismatch(model: Placed, centre: Direction, aims: Sequence[Direction]) -> str:
    """Why a `model` is not of data with that phase `centre` and those pointings; or nothing."""
    # B1950's north is not J2000's, so the same centre in the other frame will not do.
    if (model.centre.frame == "B1950") != (centre.frame == "B1950"):
        return "in another frame"
    near = SAME_PIXEL * model.cell
    if (offset := model.centre.separation(centre)) <= near:
        return "with another north" * turned(model.centre, centre)
    shared = any((model.aim or model.centre).separation(aim) <= near for aim in aims)
    return "" if shared else f"{format_angle(offset)} away"


def require_model_centre(
    model: Placed, data: str, centre: Direction, aims: Sequence[Direction], remedy: str
) -> None:
    """Refuse a `model` that is not of the `data`, which are named in words."""
    if mismatch := model_mismatch(model, centre, aims):
        raise DataError(
            f"{model.path} is centred on {model.centre}, and {data} on {centre}, {mismatch}: "
            f"{remedy}."
        )
