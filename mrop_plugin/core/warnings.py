"""Warnings about bands and Stokes planes, each said once however many it is about."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from string import Formatter
from typing import Any, Self

from mrop_plugin.core.text import named

#: How every release begins these warnings, which archives store as plain text.
WIDE_BAND, MOVING_CENTRE = "The band is wide", "The phase centre moves with time"


@dataclass(frozen=True)
class Figure:
    """A number in a warning, or the range of those in several."""

    low: float
    high: float
    spec: str  # as `format` takes it

    def __str__(self) -> str:
        return "…".join(dict.fromkeys(format(end, self.spec) for end in (self.low, self.high)))


class Message(str):
    """A warning that knows which of its parts are figures. It is filled in as by `str.format`.

    Two that differ only in their figures are of one `kind`. A value may be another message.
    """

    pieces: tuple[str | Figure, ...]

    def __new__(cls, template: str, *values: Any) -> Self:
        pieces, given = list[str | Figure](), iter(values)
        for words, name, spec, _ in Formatter().parse(template):
            pieces += [words, *(() if name is None else _pieces(next(given), spec or ""))]
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.pieces = tuple(pieces)
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return "{}" * len(self.pieces), *self.pieces

    @property
    def kind(self) -> str:
        """Its words, with a gap for each figure."""
        return "".join("{}" if isinstance(piece, Figure) else piece for piece in self.pieces)


def _pieces(value: Any, spec: str) -> tuple[str | Figure, ...]:
    if isinstance(value, Message):
        return value.pieces
    if isinstance(value, Figure):
        return (value,)
    return (Figure(value, value, spec) if hasattr(value, "__float__") else str(value),)


def across_bands(warnings: Sequence[Iterable[str]]) -> list[str]:
    """From each band's warnings. Where they differ only in a figure, its range is given."""
    if len(warnings) == 1:
        return list(warnings[0])
    return [
        Message("{}: {}", f"Band{'s' * (len(bands) > 1)} {_listed(bands)}", text)
        for bands, text in _merged(warnings)
    ]


def across_planes(warnings: Mapping[str, Iterable[str]]) -> list[str]:
    """Likewise, from each Stokes plane's. What holds for all of them names none."""
    planes = list(warnings)
    return [
        f"Stokes {named(planes[n] for n in some)}: " * (len(some) < len(planes)) + text
        for some, text in _merged(list(warnings.values()))
    ]


def across_pointings(warnings: Mapping[str, Iterable[str]]) -> list[str]:
    """Likewise, from each pointing's by its name. What holds for all of them names none."""
    names, said = list(warnings), []
    for some, text in _merged(list(warnings.values())):
        which = names[some[0]] + f" and {len(some) - 1} more" * (len(some) > 1)
        said.append(f"{which}: " * (len(some) < len(names)) + text)
    return said


def _merged(warnings: Sequence[Iterable[str]]) -> Iterator[tuple[list[int], Message]]:
    """One of each kind, with the places of the lists that have it."""
    kinds: dict[tuple[str, int], dict[int, Message]] = {}
    for place, texts in enumerate(warnings):
        seen: list[str] = []
        for message in (Message("{}", text) for text in texts):
            kinds.setdefault((message.kind, seen.count(message.kind)), {})[place] = message
            seen.append(message.kind)
    for alike in kinds.values():
        each = ([p for p in message.pieces if isinstance(p, Figure)] for message in alike.values())
        ranges = (
            Figure(min(f.low for f in figures), max(f.high for f in figures), figures[0].spec)
            for figures in zip(*each, strict=True)
        )
        first = next(iter(alike.values()))
        pieces = [next(ranges) if isinstance(p, Figure) else p for p in first.pieces]
        yield list(alike), Message("{}" * len(pieces), *pieces)


def _listed(bands: list[int]) -> str:
    """As in '0~3, 5'."""
    runs = (
        [band for _, band in run] for _, run in groupby(enumerate(bands), lambda p: p[1] - p[0])
    )
    return ", ".join(str(run[0]) + f"~{run[-1]}" * (len(run) > 1) for run in runs)
