"""--antenna, spelt as in CASA, and the baselines that it picks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.spelling import Term, malformed, parse_list

# What a label has after the name, where an ANTENNA table has that name twice.
_SUFFIX = re.compile(r"@-?[\d.]+,-?[\d.]+,-?[\d.]+(#\d+)?$")


@dataclass(frozen=True)
class AntennaTable:
    """The antennas' labels, with their rows in the ANTENNA table, or −1 where that is not known."""

    labels: Sequence[str]
    numbers: Sequence[int]

    def matching(self, term: Term) -> np.ndarray:
        """(antenna,) bool. As in CASA, a number is tried as a name first."""
        names = [_SUFFIX.sub("", label).strip() for label in self.labels]
        if term.text in names or term.text == "*":
            return np.array([term.text in (name, "*") for name in names])
        unknown = [term.numbers is not None and number < 0 for number in self.numbers]
        return np.array(list(map(term.matches, self.numbers, names)), bool) & ~np.array(unknown)


@dataclass(frozen=True)
class Baselines:
    """A selection of the baselines from any of the `first` antennas to any of the `second`."""

    first: list[Term]
    second: list[Term]
    negated: bool

    def among(self, table: AntennaTable) -> np.ndarray:
        """(antenna, antenna) bool."""
        ends = (
            np.any([*map(table.matching, terms)], axis=0) for terms in (self.first, self.second)
        )
        pairs = np.outer(*ends)
        return pairs | pairs.T


def parse_antennas(text: str) -> list[Baselines]:
    """'A' is every baseline of A, 'A&B' those between the lists, and 'A&' those within one."""
    found = []
    for item in re.split(r";|,(?=\s*!)", text) if text.strip() else ():
        negated = item.strip().startswith("!")
        match = re.fullmatch(r"([^&!]+)(&{0,2})([^&!]*)", item.strip().removeprefix("!"))
        if not (match and match[1].strip()):
            raise malformed("--antenna", text)
        second = match[3].strip() or (match[1] if match[2] else "*")
        lists = (parse_list(part, "--antenna") for part in (match[1], second))
        found.append(Baselines(next(lists), next(lists), negated))
    return found


def chosen_baselines(text: str, table: AntennaTable) -> np.ndarray:
    """(antenna, antenna) bool: those that are named, or else all, less those after a '!'."""
    items = parse_antennas(text)
    chosen = np.full((len(table.labels),) * 2, all(item.negated for item in items))
    for item in sorted(items, key=lambda item: item.negated):
        chosen[item.among(table)] = not item.negated
    return chosen


def require_antennas(text: str, tables: Sequence[AntennaTable]) -> None:
    """A slip in one name must not pass as a smaller selection."""
    for term in (term for item in parse_antennas(text) for term in (*item.first, *item.second)):
        if not any(table.matching(term).any() for table in tables):
            names = sorted({_SUFFIX.sub("", label) for table in tables for label in table.labels})
            raise DataError(
                f"--antenna {term.text} matches no antenna: choose among {', '.join(names)}."
            )
