"""Reading the texts of selections, which are spelt as in CASA."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.units import FREQUENCY_UNITS, NUMBER

_METRES = {"": 1.0, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "l": 1.0, "klambda": 1e3, "kl": 1e3, "mlambda": 1e6, "ml": 1e6}
_WAVELENGTHS |= {"glambda": 1e9, "gl": 1e9}
_HERTZ = {unit.lower(): scale for unit, scale in FREQUENCY_UNITS.items()} | {"thz": 1e12}
_EXAMPLES = {
    "--antenna": "!A05 or ea01&ea02;ea03",
    "--timerange": "2024/03/01/09:14:00~09:54:00 or >22:00:00",
    "--field": "3C286 or 2",
    "--scan": "1,3~7",
    "--spw": "0~3,5:10~50;60~63",
    "--uvrange": "0~5km or >2klambda",
}
_VALUE = rf"\s*({NUMBER})\s*([a-z]*)\s*"


@dataclass(frozen=True)
class Interval:
    """A range of numbers, channels, frequencies or lengths in a selection.

    From `low` to `high` inclusive. `physical` marks hertz, or wavelengths, as the unit.

    Of channels, every `step`th is taken; or with `step_hz`, the nearest to each such step.
    """

    low: float
    high: float
    physical: bool = False
    step: int = 1
    step_hz: float = 0.0
    text: str = ""


@dataclass(frozen=True)
class Term:
    """One item of a list: numbers, frequencies or a name, and for a window perhaps its channels."""

    text: str
    numbers: Interval | None
    channels: tuple[Interval, ...] = ()

    def matches(self, number: int, name: str = "") -> bool:
        if self.numbers is not None:
            return self.numbers.low <= number <= self.numbers.high
        if name == self.text:
            return True
        if expression := _expression(self.text):
            return bool(expression.fullmatch(name))
        return any(
            fnmatchcase(name, pattern.replace("[", "[[]")) for pattern in _alternatives(self.text)
        )


def parse_list(text: str, option: str) -> list[Term]:
    """Names, patterns, numbers and ranges of numbers."""
    return [_term(item) for item in _items(text, option)]


def parse_fields(text: str) -> list[Term]:
    return parse_list(text, "--field")


def parse_scans(text: str) -> list[Term]:
    terms = parse_list(text, "--scan")
    if any(term.numbers is None for term in terms):
        raise malformed("--scan", text)
    return terms


def parse_spw(text: str) -> list[Term]:
    terms = []
    for item in _items(text, "--spw"):
        windows, colon, channels = (part.strip() for part in item.partition(":"))
        if not colon and _physical(windows, _HERTZ):
            windows, colon, channels = "*", ":", windows
        windows = windows or "*"
        ranges = [_channels(part.strip()) for part in channels.split(";")] if colon else []
        numbers = _numbers(windows) or _physical(windows, _HERTZ)
        if None in ranges or (numbers is None and "~" in windows):
            raise malformed("--spw", text)
        terms.append(Term(windows, numbers, tuple(filter(None, ranges))))
    return terms


def parse_uvrange(text: str) -> list[Interval]:
    """Ranges of √(u² + v²): in metres, or in wavelengths where `physical`."""
    ranges = []
    for item in _items(text, "--uvrange"):
        span, colon, percent = item.partition(":")
        margin = re.fullmatch(rf"\s*({NUMBER})\s*%", percent)
        metres = _physical(span, _METRES)
        found = metres or _physical(span, _WAVELENGTHS)
        share = abs(float(margin[1])) / 100 if margin else 0.0
        # One length alone would match only by chance.
        if not found or (colon and not margin) or not (share or re.search("[~<>]", span)):
            raise malformed("--uvrange", text)
        low, high = found.low * (1 - share), found.high * (1 + share)
        ranges.append(Interval(low, high, physical=not metres, text=item))
    return ranges


def _items(text: str, option: str) -> list[str]:
    """The pieces between the commas that are not within braces."""
    pieces = re.split(r",(?![^{}]*\})", text) if text.strip() else []
    items = [item.strip().strip("'\"") for item in pieces]
    if not all(items):
        raise malformed(option, text)
    return items


def _term(text: str) -> Term:
    return Term(text, _numbers(text))


def _expression(text: str) -> re.Pattern[str] | None:
    """The regular expression in '/…/', if it is one."""
    try:
        return re.compile(text[1:-1]) if re.fullmatch("/.+/", text) else None
    except re.error:
        return None


def _alternatives(pattern: str) -> list[str]:
    """'a{b,c}' gives 'ab' and 'ac'."""
    if not (match := re.fullmatch(r"([^{]*)\{([^{}]*)\}(.*)", pattern)):
        return [pattern]
    return [
        match[1] + choice + rest
        for choice in match[2].split(",")
        for rest in _alternatives(match[3])
    ]


def _numbers(text: str) -> Interval | None:
    if text == "*":
        return Interval(-math.inf, math.inf)
    if match := re.fullmatch(r"([0-9]{1,15})(?:\s*~\s*([0-9]{1,15}))?", text):
        low, high = int(match[1]), int(match[2] or match[1])
        return Interval(low, high) if low <= high else None
    if match := re.fullmatch(r"([<>])(=?)\s*([0-9]{1,15})", text):
        bound, margin = int(match[3]), 0 if match[2] else 1
        below = match[1] == "<"
        return Interval(-math.inf, bound - margin) if below else Interval(bound + margin, math.inf)
    if match := re.fullmatch(r"(>[^&]*?)\s*&\s*(<[^&]*)", text):
        above, under = _numbers(match[1]), _numbers(match[2])
        return Interval(above.low, under.high) if above and under else None
    return None


def _channels(text: str) -> Interval | None:
    span, caret, step = (part.strip() for part in text.partition("^"))
    found = _numbers(span or "*" * bool(caret)) or _physical(span, _HERTZ)
    if found is None:
        return None
    if not caret or re.fullmatch("[1-9][0-9]{0,8}", step):
        return replace(found, step=int(step or 1), text=text)
    hertz = _physical(step, _HERTZ)
    if hertz and found.physical and 0 < hertz.low == hertz.high < math.inf:
        return replace(found, step_hz=hertz.low, text=text)
    return None


def _physical(text: str, units: Mapping[str, float]) -> Interval | None:
    """'a~b unit', '<b unit', '>a unit' or 'a unit'."""
    if match := re.fullmatch(f"{_VALUE}~{_VALUE}", text.lower()):
        low, high = (match[1], match[2] or match[4]), (match[3], match[4])
    elif match := re.fullmatch(f"([<>])=?{_VALUE}", text.lower()):
        bound = (match[2], match[3])
        low, high = (("0", match[3]), bound) if match[1] == "<" else (bound, ("inf", match[3]))
    elif match := re.fullmatch(_VALUE, text.lower()):
        low = high = match[1], match[2]
    else:
        return None
    if low[1] not in units or high[1] not in units:
        return None
    start, stop = (float(number) * units[unit] for number, unit in (low, high))
    return Interval(start, stop, physical=True) if 0 <= start <= stop else None


def malformed(option: str, text: str) -> OptionError:
    return OptionError(f"Cannot read {option} '{text}': spell it like {_EXAMPLES[option]}.")
