"""Quantities as people type and read them."""

import math
import re
from datetime import datetime, timedelta
from numbers import Real
from typing import Any, Protocol

from mrop_plugin.core.errors import OptionError

#: From which a Measurement Set counts its seconds.
MS_EPOCH = datetime(1858, 11, 17)
LIGHT_SPEED = 299_792_458.0
ARCSEC = math.pi / 648_000

# A bare number is in the first unit of its table.
ANGLE_UNITS = {
    "arcsec": ARCSEC,
    "asec": ARCSEC,
    '"': ARCSEC,
    "mas": ARCSEC / 1000,
    "arcmin": 60 * ARCSEC,
    "amin": 60 * ARCSEC,
    "'": 60 * ARCSEC,
    "deg": 3600 * ARCSEC,
    "rad": 1.0,
}
FREQUENCY_UNITS = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0}
BYTE_UNITS = {
    "B": 1.0,
    "kB": 1e3,
    "MB": 1e6,
    "GB": 1e9,
    "TB": 1e12,
    "KiB": 2.0**10,
    "MiB": 2.0**20,
    "GiB": 2.0**30,
    "TiB": 2.0**40,
}
_LATEST = 1e11  # MS seconds: a date that can still be printed
NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


class Quantity(Protocol):
    """An astropy quantity, named here so that the options do not import astropy."""

    def to_value(self, unit: Any) -> Any: ...


Measure = str | float | Quantity


def parse(value: Measure, units: dict[str, float], option: str, bare: str | None = None) -> float:
    """`value` in SI units. A bare number is in `bare`, or else the first of `units`."""
    bare = bare or next(iter(units))
    number = math.nan
    if isinstance(value, str):
        match = re.fullmatch(rf"\s*({NUMBER})\s*(\S*)\s*", value)
        scales = {name.lower(): scale for name, scale in units.items()}
        if match:
            number = float(match[1]) * scales.get((match[2] or bare).lower(), math.nan)
    elif isinstance(value, Real | float):
        number = float(value) * units[bare]
    elif hasattr(value, "to_value"):
        try:
            number = float(value.to_value(bare)) * units[bare]
        except (TypeError, ValueError):
            number = math.nan
    if not math.isfinite(number):
        names = ", ".join(name for name in units if name.isalpha())
        raise OptionError(f"{option} cannot be '{value}': give a number and a unit ({names}).")
    return number


def parse_interval(value: Measure | None, option: str) -> float | None:
    """A length of time in seconds, if one is given."""
    if value is None:
        return None
    if (seconds := parse(value, TIME_UNITS, option)) <= 0:
        raise OptionError(f"{option} cannot be '{value}': give a time above 0, such as 60s.")
    return seconds


def format_interval(seconds: float) -> str:
    """Such as '16s', which an option takes as it stands."""
    return f"{seconds:.0f}s" if seconds >= 100 else f"{seconds:.3g}s"


def format_times(first: float, last: float) -> str:
    """MS seconds, such as '2024/03/01/09:14:00~09:54:00', which --timerange takes as they stand."""
    start, end = (
        MS_EPOCH + timedelta(seconds=round(min(max(t, 0), _LATEST))) for t in (first, last)
    )
    day = f"{end:%Y/%m/%d/}" * (start.date() != end.date())
    return f"{start:%Y/%m/%d/%H:%M:%S}" + f"~{day}{end:%H:%M:%S}" * (end > start)


def format_frequencies(low: float, high: float) -> str:
    """Such as '1412.5~1413.25MHz', which --spw takes as they stand."""
    return "~".join(dict.fromkeys(f"{hertz / 1e6:.9g}" for hertz in (low, high))) + "MHz"


def format_flux(jansky: float) -> str:
    """Such as '0.42 mJy'."""
    for unit in ("Jy", "mJy", "µJy"):
        if abs(jansky) >= 0.1 or unit == "µJy":
            break
        jansky *= 1000
    return f"{float(f'{jansky:.2g}'):g} {unit}"


def format_bytes(count: float) -> str:
    """Such as '144 kB'."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def format_angle(radians: float, digits: int = 4) -> str:
    """Such as '4 arcsec', in the largest unit that leaves at least 1."""
    for unit in ("deg", "arcmin", "arcsec", "mas"):
        if abs(radians) >= ANGLE_UNITS[unit] * (1 - 1e-9):
            break
    return f"{radians / ANGLE_UNITS[unit]:.{digits}g} {unit}"


def format_duration(seconds: float) -> str:
    """Such as '3.5 h'."""
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s"
