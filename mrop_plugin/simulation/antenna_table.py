"""Antenna tables, as editors and spreadsheets save them.

A row is ITRF x, y and z in metres, then optionally a diameter, a name and a mount. A header that
names x, y and z may give the columns in another order.
"""

import codecs
import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.core.errors import DataError
from mrop_plugin.core.text import printable
from mrop_plugin.core.units import NUMBER

DEFAULT_DIAMETER = 25.0

_LARGEST_FILE = 10_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of trial. The comma is last, as it may be a decimal sign.
_SEPARATORS = (";", "\t", "|", " ", ",")
_HEADINGS = {
    "x": r"(itrf|ecef|pos|position)?x(m|metres|meters)?",
    "y": r"(itrf|ecef|pos|position)?y(m|metres|meters)?",
    "z": r"(itrf|ecef|pos|position)?z(m|metres|meters)?",
    "diameter": r"(dish)?diam(eter)?(m|metres|meters)?|dish",
    "name": r"(station|antenna|ant|pad)(name)?|name",
}
# A row of means lies among the antennas, so only its label gives it away.
_SUMMARY = re.compile(r"[^#]*\b(mean|average|median)\b", re.IGNORECASE)
_REMEDY = "each row needs ITRF x, y and z in metres, then optionally a diameter and a name"


class Antennas(NamedTuple):
    """The antennas of a table: ITRF positions (antenna, 3) and diameters in metres, and names."""

    positions: np.ndarray
    diameters: np.ndarray
    names: list[str]


def read_antenna_table(path: Path) -> Antennas:
    lines = _lines(path)
    separator = max(_SEPARATORS, key=lambda s: sum(_is_row(_cells(line, s)) for line in lines))
    columns: dict[str, int] = {}
    rows: list[tuple[list[float], float, str]] = []
    for number, line in enumerate(lines, 1):
        if not rows and (header := _header(line, separator)):
            columns = header
            continue
        cells = _cells(line, separator)
        # A title or a footer has no number as long as a coordinate; a damaged row still has one.
        if not _is_row(cells) and not (line[:1] != "#" and re.search(r"\d{6}.*\d{6}", line)):
            if rows and any(_number(cell) is not None for cell in cells[:3]):
                raise _unreadable(path, number, line)
            continue
        row = _row(cells, columns or _usual_columns(cells))
        if row is None:
            raise _unreadable(path, number, line)
        _check_place(path, number, line, row[0])
        rows.append(row)
    if not rows:
        raise DataError(f"{path} lists no antennas: {_REMEDY}.")
    positions, diameters, names = zip(*rows, strict=True)
    labels = [name or f"A{n:02}" for n, name in enumerate(names)]
    return Antennas(np.array(positions), np.array(diameters), labels)


def on_earth(positions: ArrayLike) -> np.ndarray:
    """Whether each ITRF position lies within about 20 km of the Earth's surface."""
    radii = np.linalg.norm(np.asarray(positions, float), axis=-1)
    return (radii > 6.34e6) & (radii < 6.40e6)


def _check_place(path: Path, number: int, line: str, position: list[float]) -> None:
    if not on_earth(position):
        raise DataError(
            f"Line {number} of {path}, '{_shown(line)}', is {math.hypot(*position) / 1000:,.6g} km "
            "from the Earth's centre: give ITRF x, y and z in metres, not local or geodetic "
            "coordinates, and remove any row of totals."
        )
    if _SUMMARY.match(line):
        raise DataError(f"Line {number} of {path}, '{_shown(line)}', is no antenna: remove it.")


def _shown(line: str) -> str:
    return printable(line.replace("\t", " ")[:80])


def _unreadable(path: Path, number: int, line: str) -> DataError:
    return DataError(f"Cannot read line {number} of {path}, '{_shown(line)}': {_REMEDY}.")


def _lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as stream:
            raw = stream.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path} ({error.strerror}): give another --array.") from error
    if len(raw) > _LARGEST_FILE or raw.startswith((b"PK\3\4", b"\x1f\x8b", b"\xd0\xcf\x11")):
        raise DataError(f"{path} is not a text table: save the antennas as plain text or CSV.")
    text = unicodedata.normalize("NFKC", _decoded(raw))
    text = re.sub("[\ufeff\u200b\x1a\0]", "", re.sub("[−–]", "-", text))
    # A spreadsheet's error value would otherwise make its row a comment.
    text = re.sub(r"#(?=N/A|[A-Z]+(/0)?[!?][\t;,|])", "", text)
    return [line.strip(" ") for line in text.splitlines()]


def _decoded(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if raw.count(0) > len(raw) / 4:
        little_endian = raw[1::2].count(0) > raw[::2].count(0)
        return raw.decode("utf-16-le" if little_endian else "utf-16-be", "replace")
    # Bytes that are not UTF-8 are taken as Western. Numbers are the same in every code page, so a
    # wrong guess can only misspell a name.
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        raw.decode(errors="surrogateescape"),
    )


def _cells(line: str, separator: str) -> list[str]:
    line = re.sub(r"(^|\s)#.*", "", line)
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip().strip("'“”") for cell in cells]


def _number(cell: str) -> float | None:
    """A lone comma or point is the decimal sign; any others group the digits in threes."""
    for group, point in ((",", "."), (".", ","), (" ", ".,"), ("'", ".,")):
        grouped = rf"[-+]?\d{{1,3}}([{group}]\d{{3}})+([{point}]\d*)?"
        if re.fullmatch(grouped, cell) and not re.fullmatch(r"[-+]?\d+[.,]\d+", cell):
            cell = cell.replace(group, "")
            break
    cell = cell.replace(",", ".")
    return float(cell) if re.fullmatch(NUMBER, cell) else None


def _is_row(cells: list[str]) -> bool:
    return sum(_number(cell) is not None for cell in cells) >= 3


def _header(line: str, separator: str) -> dict[str, int]:
    """The place of each column, if `line` names x, y and z."""
    line = re.sub(r" *(\(\w*\)|\[\w*\])", "", line.lstrip("# ").lower()).replace("#", "")
    for candidate in (separator, *_SEPARATORS):
        words = [re.sub("[^a-z]", "", cell) for cell in _cells(line, candidate)]
        columns = {
            name: places[0]
            for name, pattern in _HEADINGS.items()
            if (places := [i for i, word in enumerate(words) if re.fullmatch(pattern, word)])
        }
        # A sentence that mentions x, y and z is not a header.
        if columns.keys() >= {"x", "y", "z"} and min(columns.values()) <= 1:
            return columns
    return {}


def _usual_columns(cells: list[str]) -> dict[str, int]:
    """x, y, z, diameter and name, with perhaps a name or a row number in front."""
    numbers = [_number(cell) for cell in cells]
    # Three numbers in a row that lie on the Earth's surface can only be the position.
    triples = (numbers[i : i + 3] for i in range(len(cells) - 2))
    fits = [
        i
        for i, triple in enumerate(triples)
        if None not in triple and on_earth(np.array(triple, float))
    ]
    # Near the equator or the prime meridian, a row number and two coordinates would also fit.
    x = next((i for i in fits if not cells[i].isdigit()), fits[0] if fits else 0)
    columns = {"x": x, "y": x + 1, "z": x + 2}
    rest = x + 3
    if rest < len(cells) and (numbers[rest] is not None or not cells[rest]):
        columns["diameter"] = rest
        rest += 1
    named_first = x and cells[x - 1] and numbers[x - 1] is None
    return {**columns, "name": x - 1 if named_first else rest}


def _row(cells: list[str], columns: dict[str, int]) -> tuple[list[float], float, str] | None:
    cell = {name: cells[place] for name, place in columns.items() if place < len(cells)}
    position = [value for axis in "xyz" if (value := _number(cell.get(axis, ""))) is not None]
    diameter = _number(cell["diameter"]) if cell.get("diameter") else DEFAULT_DIAMETER
    if len(position) < 3 or diameter is None:
        return None
    return position, diameter, cell.get("name", "")
