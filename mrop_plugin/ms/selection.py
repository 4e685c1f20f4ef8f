"""Selections of fields, spectral windows, scans and baseline lengths, spelt as in CASA."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from mrop_plugin.errors import OptionError
from mrop_plugin.units import FREQUENCY_UNITS, NUMBER

_METRES = {"": 1.0, "m": 1.0, "km": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "l": 1.0, "klambda": 1e3, "kl": 1e3, "mlambda": 1e6, "ml": 1e6}
_HERTZ = {unit.lower(): scale for unit, scale in FREQUENCY_UNITS.items()}
_EXAMPLES = {
    "--field": "3C286 or 2",
    "--scan": "1,3~7",
    "--spw": "0~3,5:10~50;60~63",
    "--uvrange": "0~5km or >2klambda",
}


@dataclass(frozen=True)
class Interval:
    """From `low` to `high` inclusive. `physical` marks hertz, or wavelengths, as the unit."""

    low: float
    high: float
    physical: bool = False
    step: int = 1


@dataclass(frozen=True)
class Term:
    """One item of a list: numbers or a name, and for a window perhaps its channels."""

    text: str
    numbers: Interval | None
    channels: tuple[Interval, ...] = ()

    def matches(self, number: int, name: str = "") -> bool:
        if self.numbers is not None:
            return self.numbers.low <= number <= self.numbers.high
        return name == self.text or fnmatchcase(name, self.text.replace("[", "[[]"))


@dataclass(frozen=True)
class Selection:
    """What to read. Empty text selects everything."""

    data_column: str = ""
    field: str = ""
    spw: str = ""
    scan: str = ""
    uvrange: str = ""

    @classmethod
    def of(cls, **options: object) -> "Selection":
        """From options as given, which may be None or numbers. Refuses what it cannot parse."""
        selection = cls(**{k: "" if v is None else str(v).strip() for k, v in options.items()})
        parse_spw(selection.spw)
        parse_scans(selection.scan)
        parse_uvrange(selection.uvrange)
        return selection


def choose_fields(text: str, names: Mapping[int, str]) -> list[int]:
    """The numbers that `text` picks from `names`. A number is tried before a name like it."""
    if text and (whole := [n for n, name in names.items() if name.strip() == text]):
        return [int(text)] if text.isascii() and text.isdigit() and int(text) in names else whole
    terms = [_term(item) for item in _items(text, "--field")]
    picks = [[n for n, name in names.items() if t.matches(n, name.strip())] for t in terms]
    return sorted(set().union(*picks) if terms else names) if all(picks) else []


def parse_scans(text: str) -> list[Term]:
    terms = [_term(item) for item in _items(text, "--scan")]
    if any(term.numbers is None for term in terms):
        raise _malformed("--scan", text)
    return terms


def parse_spw(text: str) -> list[Term]:
    terms = []
    for item in _items(text, "--spw"):
        windows, colon, channels = (part.strip() for part in item.partition(":"))
        if not colon and _physical(windows, _HERTZ):
            windows, colon, channels = "*", ":", windows
        ranges = [_channels(part.strip()) for part in channels.split(";")] if colon else []
        term = _term(windows)
        if None in ranges or not windows or (term.numbers is None and "~" in windows):
            raise _malformed("--spw", text)
        terms.append(Term(windows, term.numbers, tuple(filter(None, ranges))))
    return terms


def choose_channels(
    terms: list[Term], window: int, name: str, frequencies: np.ndarray
) -> np.ndarray:
    """The chosen channels of one window, by their stored numbers."""
    numbers = np.arange(len(frequencies))
    chosen = np.full(len(numbers), not terms)
    for term in (term for term in terms if term.matches(window, name)):
        chosen |= not term.channels
        for part in term.channels:
            one_window = term.numbers is not None and term.numbers.low == term.numbers.high
            if one_window and not part.physical and len(numbers) <= part.high < math.inf:
                raise OptionError(
                    f"Window {window} has channels 0~{len(numbers) - 1}, so --spw cannot take "
                    f"channel {part.high:.0f}: choose within that range."
                )
            places = frequencies if part.physical else numbers
            chosen[np.flatnonzero((part.low <= places) & (places <= part.high))[:: part.step]] = (
                True
            )
    return numbers[chosen]


def parse_uvrange(text: str) -> list[Interval]:
    """Ranges of √(u² + v²): in metres, or in wavelengths where `physical`."""
    ranges = []
    for item in _items(text, "--uvrange"):
        if found := _physical(item, _METRES):
            ranges.append(Interval(found.low, found.high))
        elif found := _physical(item, _WAVELENGTHS):
            ranges.append(found)
        else:
            raise _malformed("--uvrange", text)
    return ranges


def _items(text: str, option: str) -> list[str]:
    items = [item.strip().strip("'\"") for item in text.split(",")] if text.strip() else []
    if not all(items):
        raise _malformed(option, text)
    return items


def _term(text: str) -> Term:
    return Term(text, _numbers(text))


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
    return None


def _channels(text: str) -> Interval | None:
    span, caret, step = (part.strip() for part in text.partition("^"))
    found = _numbers(span) or _physical(span, _HERTZ)
    if found is None or (caret and not re.fullmatch("[1-9][0-9]{0,8}", step)):
        return None
    return Interval(found.low, found.high, found.physical, int(step or 1))


def _physical(text: str, units: Mapping[str, float]) -> Interval | None:
    """'a~b unit', '<b unit' or '>a unit'."""
    value = rf"\s*({NUMBER})\s*([a-z]*)\s*"
    if match := re.fullmatch(f"{value}~{value}", text.lower()):
        low, high = (match[1], match[2] or match[4]), (match[3], match[4])
    elif match := re.fullmatch(f"([<>])=?{value}", text.lower()):
        bound = (match[2], match[3])
        low, high = (("0", match[3]), bound) if match[1] == "<" else (bound, ("inf", match[3]))
    else:
        return None
    if low[1] not in units or high[1] not in units:
        return None
    start, stop = (float(number) * units[unit] for number, unit in (low, high))
    return Interval(start, stop, physical=True) if 0 <= start <= stop else None


def _malformed(option: str, text: str) -> OptionError:
    return OptionError(f"Cannot read {option} '{text}': spell it like {_EXAMPLES[option]}.")
