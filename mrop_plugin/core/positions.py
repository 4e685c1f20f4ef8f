"""Positions on the sky, as people type them."""

import math
import re

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.units import NUMBER

_DEGREES = re.compile(rf"({NUMBER})(?:d|deg|°)?")
_SECONDS = r"(\d+(?:\.\d*)?)"
_HOURS = re.compile(rf"\+?(\d+)[h:](\d+)(?:m|[m:]{_SECONDS}s?)?")
# CASA puts full stops between the degrees, minutes and seconds.
_SIGNED = re.compile(rf"([-+]?)(\d+)[d:.°](\d+)(?:[m']|[m:.']{_SECONDS}[s\"]?)?")


def parse_position(text: str, option: str) -> tuple[float, float]:
    """Right ascension and declination in radians, from '12h01m53s -18d52m01s' or degrees."""
    words = str(text).replace("−", "-").replace(",", " ").split()
    ra, dec = (_degrees(words[0], True), _degrees(words[1], False)) if len(words) == 2 else (0, 91)
    if not (abs(ra) <= 360 and abs(dec) <= 90):
        raise OptionError(
            f"{option} cannot be '{text}': give a right ascension and a declination, such as "
            "'12h01m53s -18d52m01s', or '180.47 -18.867' in degrees."
        )
    return math.radians(ra), math.radians(dec)


def _degrees(word: str, hours: bool) -> float:
    """NaN if it is no angle."""
    if match := _DEGREES.fullmatch(word):
        return float(match[1])
    if not (match := (_HOURS if hours else _SIGNED).fullmatch(word)):
        return math.nan
    whole, minutes, seconds = (float(part or 0) for part in match.groups()[-3:])
    if max(minutes, seconds) >= 60:
        return math.nan
    return (whole + minutes / 60 + seconds / 3600) * (15 if hours else -1 if match[1] == "-" else 1)
