"""What a UVFITS file's header and tables say of its antennas, sources, IFs and scans."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mrop_plugin.io.codes import SPECTRAL_FRAMES
from mrop_plugin.io.computed_tables import Dish, Source, Spectrum
from mrop_plugin.io.uvfits.groups import Groups

#: The tables by their names, such as "AN", and then by their versions.
Extensions = Mapping[str, Mapping[int, Any]]

_MOST_ANTENNAS = 2048


def latest(extensions: Extensions, name: str) -> Any:
    """The rows of that table's highest version, or None if it has none."""
    versions = extensions.get(name)
    return versions[max(versions)].data if versions else None


def read_dishes(extensions: Extensions) -> tuple[list[Dish], np.ndarray]:
    """With their places by (subarray, antenna) as the file counts those, or −1.

    An antenna that has the same name and position in several subarrays is listed once.
    """
    tables = extensions.get("AN", {})
    if not tables:
        raise ValueError("it has no antenna table, AIPS AN")
    found: dict[tuple[Any, ...], tuple[int, Dish]] = {}
    places = np.full((max(tables) + 2, _MOST_ANTENNAS + 1), -1, np.int32)
    for subarray, table in sorted(tables.items()):
        rows = table.data
        sizes = rows["DIAMETER"] if "DIAMETER" in rows.names else np.zeros(len(rows))
        listed = zip(rows["NOSTA"], rows["ANNAME"], _positions(table), sizes, strict=True)
        for number, name, position, size in listed:
            dish = Dish(_text(name) or str(number), tuple(position.tolist()), float(size))
            key = dish.name, *position.round()
            places[subarray, number] = found.setdefault(key, (len(found), dish))[0]
    return [dish for _, dish in found.values()], places


def _positions(table: Any) -> np.ndarray:
    """(antenna, 3) ITRF. About an array's centre, the file's x lies in the local meridian."""
    centre = np.array([table.header.get(f"ARRAY{axis}", 0.0) for axis in "XYZ"], float)
    x, y, z = np.array(table.data["STABXYZ"], float).T
    turned = (x + 1j * y) * np.exp(1j * math.atan2(centre[1], centre[0]))
    return centre + np.column_stack([turned.real, turned.imag, z])


def read_sources(
    header: Any, groups: Groups, extensions: Extensions
) -> tuple[str, list[Source], np.ndarray]:
    """Their frame, the sources, and the numbers by which the groups name them."""
    rows = latest(extensions, "SU")
    equinox = header.get("EQUINOX", header.get("EPOCH"))
    if rows is None or not groups.has("SOURCE"):
        centre = groups.axis("RA")[0], groups.axis("DEC")[0]
        aim = header.get("OBSRA", 0.0), header.get("OBSDEC", 0.0)
        centre, name = centre if any(centre) else aim, _text(header.get("OBJECT", ""))
        source = _source(name, centre, aim, header.get("RESTFREQ", header.get("RESTFRQ", 0)))
        return _frame(header, equinox), [source], np.ones(1, int)

    def cell(row: Any, name: str) -> Any:
        return row[name] if name in rows.names else 0.0

    sources = [
        _source(
            _text(row["SOURCE"]),
            (row["RAEPO"], row["DECEPO"]),
            (cell(row, "RAOBS"), cell(row, "DECOBS")),
            cell(row, "RESTFREQ"),
        )
        for row in rows
    ]
    frames = {_frame(header, cell(row, "EPOCH") or equinox) for row in rows}
    if len(frames) != 1:
        raise ValueError("its sources do not have one equinox")
    return frames.pop(), sources, np.array(rows["ID. NO."], int)


def _source(name: str, centre: Any, aim: Any, rest: Any) -> Source:
    lines = [hertz for hertz in np.unique(rest).tolist() if hertz > 0]
    return Source(name, np.radians(centre).tolist(), np.radians(aim).tolist(), lines)


def _frame(header: Any, equinox: Any) -> str:
    if "1950" in str(equinox):
        return "B1950"
    return "ICRS" if str(header.get("RADESYS", "")).upper() == "ICRS" else "J2000"


def read_windows(
    header: Any, groups: Groups, extensions: Extensions, sources: int
) -> tuple[list[Spectrum], np.ndarray, np.ndarray]:
    """One for each IF of each frequency setup, and again for each offset that a source has.

    With them come the numbers by which the groups name the setups, and each source's first window.
    """
    (reference, step, pixels), count = groups.axis("FREQ"), groups.shape[0]
    if (rows := latest(extensions, "FQ")) is None:
        if count > 1:
            raise ValueError("it has several IFs, and no table of their frequencies, AIPS FQ")
        numbers, starts, widths = np.ones(1, int), np.zeros(1), np.zeros(1)
    else:
        numbers = np.array(rows["FRQSEL"], int)
        starts, widths = (np.array(rows[name], float).ravel() for name in ("IF FREQ", "CH WIDTH"))
    offsets, listed = np.zeros((sources, count)), latest(extensions, "SU")
    if listed is not None and groups.has("SOURCE") and "FREQOFF" in listed.names:
        offsets += np.nan_to_num(np.reshape(listed["FREQOFF"], (sources, -1)))
    offsets, which = np.unique(offsets, axis=0, return_inverse=True)
    # AIPS's VELREF is the frame of its velocities, and says nothing of the frequencies.
    named = header.get("SPECSYS")
    frame = SPECTRAL_FRAMES.index(named if named in SPECTRAL_FRAMES else "TOPOCENT")
    windows = [
        Spectrum("", reference + start + pixels * (width or step), width or step, frame)
        for offset in offsets
        for start, width in zip(starts + np.tile(offset, len(numbers)), widths, strict=True)
    ]
    return windows, numbers, which.ravel() * len(starts)


def read_midnight(header: Any, extensions: Extensions) -> float:
    """The start of the day from which the tables count their times, in MS seconds."""
    text = str(extensions["AN"][min(extensions["AN"])].header.get("RDATE") or header["DATE-OBS"])
    if "/" in text:
        day, month, year = text.strip().split("/")
        text = f"19{year}-{month.strip():0>2}-{day:0>2}"
    elif text[:8].isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    return float((np.datetime64(text[:10]) - np.datetime64("1858-11-17")) / np.timedelta64(1, "s"))


def _text(cell: Any) -> str:
    """A name ends at its first zero byte, after which some writers leave anything."""
    text = cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)
    return text.partition("\0")[0].strip()
