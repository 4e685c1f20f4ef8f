"""Selections of the data, and the fields and channels that they pick."""

import math
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.io.antenna_selection import parse_antennas
from mrop_plugin.io.spelling import (
    Interval,
    Term,
    parse_fields,
    parse_scans,
    parse_spw,
    parse_uvrange,
)
from mrop_plugin.io.time_selection import parse_timerange


@dataclass(frozen=True)
class Selection:
    """What to read. Empty text selects everything."""

    data_column: str = ""
    field: str = ""
    spw: str = ""
    scan: str = ""
    uvrange: str = ""
    antenna: str = ""
    timerange: str = ""

    @classmethod
    def of(cls, options: object) -> Self:
        """From options of these names, which may be None or numbers. It refuses any slip."""
        given = (getattr(options, field.name, None) for field in fields(cls))
        selection = cls(*("" if value is None else str(value).strip() for value in given))
        parse_spw(selection.spw)
        parse_scans(selection.scan)
        parse_uvrange(selection.uvrange)
        parse_antennas(selection.antenna)
        parse_timerange(selection.timerange)
        return selection

    def __str__(self) -> str:
        """As on a command line."""
        given = ((name.replace("_", "-"), text) for name, text in vars(self).items() if text)
        return " ".join(f"--{name} {shlex.quote(text)}" for name, text in given)


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window's number and name, and its channels in their stored order, in Hz."""

    number: int
    name: str
    frequencies: np.ndarray
    widths: np.ndarray


def choose_fields(text: str, names: Mapping[int, str]) -> list[int]:
    """The numbers that `text` picks from `names`. A number is tried before a name like it."""
    if text and (whole := [n for n, name in names.items() if name.strip() == text]):
        return [int(text)] if text.isascii() and text.isdigit() and int(text) in names else whole
    terms = parse_fields(text)
    picks = [[n for n, name in names.items() if t.matches(n, name.strip())] for t in terms]
    return sorted(set().union(*picks) if terms else names) if all(picks) else []


def unmatched_items(
    selection: Selection, windows: Sequence[Window], scans: Sequence[int]
) -> list[str]:
    """The items of --scan and --spw that pick nothing."""
    empty = [
        f"--scan {t.text}" for t in parse_scans(selection.scan) if not any(map(t.matches, scans))
    ]
    for term in parse_spw(selection.spw):
        for part in term.channels or [None]:
            alone = replace(term, channels=(part,) if part else ())
            if not any(len(choose_channels([alone], window)) for window in windows):
                empty.append(f"--spw {term.text}" + (f":{part.text}" if part else ""))
    return empty


def choose_channels(terms: list[Term], window: Window) -> np.ndarray:
    """The chosen channels of one window, by their stored numbers."""
    count = len(window.frequencies)
    chosen = np.full(count, not terms)
    for term in (term for term in terms if _names(term, window)):
        chosen |= not term.channels
        one_window = term.numbers is not None and term.numbers.low == term.numbers.high
        for part in term.channels:
            if one_window and not part.physical and count <= part.high < math.inf:
                raise OptionError(
                    f"Window {window.number} has channels 0~{count - 1}, so --spw cannot take "
                    f"channel {part.high:.0f}: choose within that range."
                )
            chosen[_within(part, window)] = True
    return np.flatnonzero(chosen)


def _names(term: Term, window: Window) -> bool:
    if term.numbers is not None and term.numbers.physical:
        return len(_within(term.numbers, window)) > 0
    return term.matches(window.number, window.name)


def _within(part: Interval, window: Window) -> np.ndarray:
    places = window.frequencies if part.physical else np.arange(len(window.frequencies))
    inside = np.flatnonzero((part.low <= places) & (places <= part.high))
    if part.physical and not len(inside):
        # A frequency, or a range narrower than a channel, takes the channel that holds it.
        gaps = np.maximum(abs(places - part.low), abs(places - part.high))
        holding = np.flatnonzero(gaps <= window.widths / 2 * (1 + 1e-9))
        return holding[np.argsort(gaps[holding], kind="stable")[:1]]
    if not part.step_hz:
        return inside[:: part.step]
    # A channel is kept if it is the nearest to the step that is nearest to it.
    inside = inside[np.argsort(places[inside])]
    chosen = places[inside]
    steps = part.low + part.step_hz * np.rint((chosen - part.low) / part.step_hz)
    nearest = np.unique(np.searchsorted((chosen[1:] + chosen[:-1]) / 2, steps[steps <= part.high]))
    return inside[nearest]
