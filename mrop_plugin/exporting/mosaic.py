"""The pointings of a mosaic as the fields of one Measurement Set."""

import heapq
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mrop_plugin.core.errors import DataError
from mrop_plugin.io.ms.create import Rows
from mrop_plugin.io.ms.subtables import Header


@dataclass(frozen=True, eq=False)
class Fields:
    """The pointings of a mosaic, as the fields of one exported Measurement Set.

    The `header` of the whole set, and the numbers in it of each field's antennas and windows.
    """

    header: Header
    antennas: Sequence[np.ndarray]
    windows: Sequence[np.ndarray]

    @classmethod
    def of(cls, headers: Sequence[Header]) -> "Fields":
        first = headers[0]
        if len({header.hands for header in headers}) > 1:
            raise DataError(
                "The pointings have different correlations, which no export can hold together: "
                "compress each set apart."
            )
        pads, antennas = _numbered(
            [zip(h.antennas, map(tuple, h.positions.round()), strict=True) for h in headers]
        )
        spectra, windows = _numbered(
            [(w.frequencies.tobytes() for w in h.windows) for h in headers]
        )
        counts = [1 + max(period.observation for period in h.periods) for h in headers]
        described = (
            (
                repr((*h.carried.get("OBSERVATION", ()), *[{}] * count)[n]) + str(n)
                for n in range(count)
            )
            for h, count in zip(headers, counts, strict=True)
        )
        nights, observations = _numbered(list(described))
        periods = sorted(
            (
                replace(period, observation=int(numbers[period.observation]))
                for header, numbers in zip(headers, observations, strict=True)
                for period in header.periods
            ),
            key=lambda period: period.start,
        )
        picked = {"ANTENNA": pads, "FEED": pads, "SPECTRAL_WINDOW": spectra, "OBSERVATION": nights}
        picked["FIELD"] = [(number, 0) for number in range(len(headers))]
        carried = {
            name: [(*headers[h].carried.get(name, ())[row : row + 1], {})[0] for h, row in rows]
            for name, rows in picked.items()
        }
        # The first field's windows keep their numbers, so its sources serve for all.
        carried["SOURCE"] = list(first.carried.get("SOURCE", ()))
        header = replace(
            first,
            antennas=[headers[h].antennas[row] for h, row in pads],
            positions=np.array([headers[h].positions[row] for h, row in pads]),
            diameters=np.array([headers[h].diameters[row] for h, row in pads]),
            dishes=[headers[h].dishes[row] for h, row in pads],
            windows=[headers[h].windows[row] for h, row in spectra],
            periods=periods,
            carried=carried,
            other_fields=[(header.field, header.centre) for header in headers[1:]],
        )
        return cls(header, antennas, windows)

    def rows(self, fields: Mapping[int, Iterator[Rows]]) -> Iterator[Rows]:
        """By rising time, from those of each field, which have the set's numbers for antennas."""
        each = (self._integrations(*numbered) for numbered in fields.items())
        return heapq.merge(*each, key=lambda rows: rows.time[0])

    def _integrations(self, field: int, blocks: Iterator[Rows]) -> Iterator[Rows]:
        for rows in blocks:
            rows = rows._replace(window=int(self.windows[field][rows.window]), field=field)
            edges = np.flatnonzero(np.diff(rows.time, prepend=-np.inf, append=np.inf))
            for start, stop in pairwise(edges.tolist()):
                yield rows.with_columns(column[start:stop] for column in rows.columns)


def _numbered(each: Sequence[Iterable[Hashable]]) -> tuple[list[tuple[int, int]], list[np.ndarray]]:
    """Where each distinct item is first met, as a list and a place in it; and all their numbers."""
    found: dict[Hashable, int] = {}
    firsts, numbers = [], []
    for number, items in enumerate(each):
        own = []
        for place, item in enumerate(items):
            if item not in found:
                found[item] = len(found)
                firsts.append((number, place))
            own.append(found[item])
        numbers.append(np.array(own, np.int32))
    return firsts, numbers
