"""Warnings about bands and Stokes planes, each said once however many it is about."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby

from mrop_plugin.text import named

#: How every release begins these warnings, which are stored in archives.
WIDE_BAND, MOVING_CENTRE = "The band is wide", "The phase centre moves with time"
PARTIAL_LIST = "The source list holds only the points"

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"
# A number or a range of them, unless it is in the list of bands that starts a warning.
_FIGURE = re.compile(rf"((?<![\w.~])(?![\d~, ]+:){_NUMBER}(?:…{_NUMBER})?)")


def across_bands(warnings: Sequence[Iterable[str]]) -> list[str]:
    """From each band's warnings. Where they differ only in a figure, its range is given."""
    if len(warnings) == 1:
        return list(warnings[0])
    return [
        f"Band{'s' * (len(bands) > 1)} {_listed(bands)}: {text}"
        for bands, text in _merged(warnings)
    ]


def across_planes(warnings: Mapping[str, Iterable[str]]) -> list[str]:
    """Likewise, from each Stokes plane's. What holds for all of them names none."""
    planes = list(warnings)
    if len(planes) == 1:
        return list(warnings[planes[0]])
    return [
        f"Stokes {named(planes[n] for n in own)}: " * (len(own) < len(planes)) + text
        for own, text in _merged(list(warnings.values()))
    ]


def _merged(warnings: Sequence[Iterable[str]]) -> Iterator[tuple[list[int], str]]:
    """Each text, with the places of the lists that have it."""
    alike: dict[tuple[str, ...], dict[int, list[str]]] = {}
    for place, texts in enumerate(warnings):
        for pieces in map(_FIGURE.split, texts):
            alike.setdefault(tuple(pieces[::2]), {})[place] = pieces[1::2]
    for words, figures in alike.items():
        ranges = [_range(own) for own in zip(*figures.values(), strict=True)]
        yield list(figures), "".join(a + b for a, b in zip(words, [*ranges, ""], strict=True))


def _range(figures: Sequence[str]) -> str:
    ends = [end for figure in (*figures, figures[0]) for end in figure.split("…")]
    low, *_, high = sorted(ends, key=lambda text: float(text.replace(",", "")))
    return low if low == high else f"{low}…{high}"


def _listed(bands: list[int]) -> str:
    """As in '0~3, 5'."""
    runs = (
        [band for _, band in run] for _, run in groupby(enumerate(bands), lambda p: p[1] - p[0])
    )
    return ", ".join(str(run[0]) + f"~{run[-1]}" * (len(run) > 1) for run in runs)
