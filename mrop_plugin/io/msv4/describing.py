"""What the datasets of a processing set say of their antennas, fields and spectral windows."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mrop_plugin.io.codes import SPECTRAL_FRAMES
from mrop_plugin.io.computed_tables import Dish, Source, Spectrum

_SKY_FRAMES = {"fk5": "J2000", "icrs": "ICRS", "fk4": "B1950", "fk4noterms": "B1950"}
_OBSERVERS = {"REST": "SOURCE", "GCRS": "GEOCENTR", "ICRS": "BARYCENT", "LSR": "LSRK"}
# A converter keeps names apart by ending each with its number in the old set.
_NUMBERED = re.compile(r"(.*)_(\d{1,4})", re.DOTALL)


def read_dishes(antennas: Any) -> dict[str, Dish]:
    """By the names that the baselines use, which may end with their stations'."""
    names = antennas["antenna_name"].values.tolist()

    def listing(name: str, blank: Any) -> list[Any]:
        return antennas[name].values.tolist() if name in antennas else [blank] * len(names)

    stations, sizes = listing("station_name", ""), listing("ANTENNA_DISH_DIAMETER", 0.0)
    listed = zip(names, antennas["ANTENNA_POSITION"].values.tolist(), sizes, stations, strict=True)
    return {
        name: Dish(name.removesuffix(f"_{station}"), tuple(position), size, station)
        for name, position, size, station in listed
    }


def read_sources(fields: Any) -> tuple[str, dict[str, Source]]:
    """Their frame, and the fields by the names that the times use."""
    if "ephemeris" in fields.attrs.get("type", ""):
        raise ValueError("a field follows an ephemeris, which is only read from version 2")
    name = "FIELD_PHASE_CENTER_DIRECTION"
    centres = fields[name if name in fields else "FIELD_PHASE_CENTER"]
    lines = np.ravel(fields["LINE_REST_FREQUENCY"]) if "LINE_REST_FREQUENCY" in fields else ()
    rest = sorted({float(hertz) for hertz in lines if hertz > 0})
    listed = zip(
        np.ravel(fields["field_name"]).tolist(), centres.values.reshape(-1, 2), strict=True
    )
    sources = {name: Source(_plain(name), centre, centre, rest) for name, centre in listed}
    return _SKY_FRAMES[centres.attrs["frame"].lower()], sources


def read_window(frequency: Any) -> tuple[tuple[str, bytes], Spectrum]:
    """With a key that tells it from any other."""
    name, hertz = frequency.attrs.get("spectral_window_name", ""), frequency.values.astype(float)
    observer = str(frequency.attrs.get("observer", "")).upper()
    observer = _OBSERVERS.get(observer, observer) or "none"
    frame = next((n for n, known in enumerate(SPECTRAL_FRAMES) if known.startswith(observer)), -1)
    width = float(frequency.attrs.get("channel_width", {}).get("data", 0))
    return (name, hertz.tobytes()), Spectrum(_plain(name), hertz, width, frame)


def numbers_of(names: Sequence[str]) -> list[int]:
    """Those that they had in a set of version 2, if the `names` tell; or else from 0."""
    numbers = [int(match[2]) for match in map(_NUMBERED.fullmatch, names) if match]
    return numbers if len(set(numbers)) == len(names) else list(range(len(names)))


def _plain(name: str) -> str:
    return match[1] if (match := _NUMBERED.fullmatch(name)) else name
