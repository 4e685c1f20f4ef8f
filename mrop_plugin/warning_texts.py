"""Warnings about bands, each said once however many bands it is about."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby

#: How every release begins this warning, which is stored in archives.
WIDE_BAND = "The band is wide"

_FIGURE = re.compile(r"((?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")


def across_bands(warnings: Sequence[Iterable[str]]) -> list[str]:
    """From each band's warnings. Where they differ only in a figure, its range is given."""
    if len(warnings) == 1:
        return list(warnings[0])
    alike: dict[tuple[str, ...], dict[int, list[str]]] = {}
    for band, texts in enumerate(warnings):
        for pieces in map(_FIGURE.split, texts):
            alike.setdefault(tuple(pieces[::2]), {})[band] = pieces[1::2]
    merged = []
    for words, figures in alike.items():
        ranges = [_range(own) for own in zip(*figures.values(), strict=True)]
        text = "".join(a + b for a, b in zip(words, [*ranges, ""], strict=True))
        merged.append(f"Band{'s' * (len(figures) > 1)} {_listed(list(figures))}: {text}")
    return merged


def _range(figures: Sequence[str]) -> str:
    low, *_, high = sorted([*figures, figures[0]], key=lambda text: float(text.replace(",", "")))
    return low if low == high else f"{low}…{high}"


def _listed(bands: list[int]) -> str:
    """As in '0~3, 5'."""
    runs = (
        [band for _, band in run] for _, run in groupby(enumerate(bands), lambda p: p[1] - p[0])
    )
    return ", ".join(str(run[0]) + f"~{run[-1]}" * (len(run) > 1) for run in runs)
