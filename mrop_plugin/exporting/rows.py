"""The bands' blocks side by side again, as the rows of each spectral window."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from mrop_plugin.core.block import Block, baseline_number
from mrop_plugin.core.stokes import CONTENTS, as_correlations
from mrop_plugin.io.ms.create import Rows
from mrop_plugin.io.ms.subtables import SpectralWindow


@dataclass(frozen=True, eq=False)
class Arrangement:
    """`numbers` (antenna,) are the antennas' in the new set.

    Each band has rounded its own UVW. Those of one row differ by under `slack` (3,) metres.
    """

    windows: Sequence[SpectralWindow]
    numbers: np.ndarray
    slack: np.ndarray
    hands: Sequence[str]
    stokes: str  # the planes that there are

    def rows(self, bands: Mapping[Iterator[Block], str]) -> Iterator[Rows]:
        """By rising time, with one block of each band in hand. Each maps to its Stokes plane."""
        held, done = {band: next(band) for band in bands}, -np.inf
        while held:
            until = min(block.times[-1] for block in held.values())
            blocks = [(bands[band], block) for band, block in held.items()]
            each = [self._window(n, blocks, done, until) for n in range(len(self.windows))]
            yield from _by_time([rows for rows in each if rows])
            for band, block in list(held.items()):
                if block.times[-1] == until:
                    if following := next(band, None):
                        held[band] = following
                    else:
                        del held[band]
            done = until

    def _window(
        self, number: int, blocks: list[tuple[str, Block]], after: float, until: float
    ) -> Rows | None:
        """The rows between those times that hold a usable visibility of that window."""
        frequencies, pieces = self.windows[number].frequencies, []
        planes = []
        for plane, block in blocks:
            inside, times = np.isin(block.frequencies, frequencies), block.times[block.layer]
            rows = np.flatnonzero(
                (times > after) & (times <= until) & block.weights[:, inside].any(1)
            )
            pieces += [(block, rows, np.flatnonzero(inside))] * bool(len(rows))
            planes += [plane] * bool(len(rows))
        if not pieces:
            return None

        time = np.concatenate([block.times[block.layer[rows]] for block, rows, _ in pieces])
        first = self.numbers[np.concatenate([block.antenna1[rows] for block, rows, _ in pieces])]
        second = self.numbers[np.concatenate([block.antenna2[rows] for block, rows, _ in pieces])]
        signs = np.where(first > second, -1, 1)
        first, second = np.minimum(first, second), np.maximum(first, second)
        uvw = np.concatenate([block.uvw[rows] for block, rows, _ in pieces]) * signs[:, None]
        source = np.repeat(np.arange(len(pieces)), [len(rows) for _, rows, _ in pieces])
        places, last = self._merged(time, first, second, uvw, source)

        shape = len(last), len(frequencies)
        weights = {plane: np.zeros(shape, np.float32) for plane in planes}
        data = {plane: np.zeros(shape, np.complex64) for plane in planes}
        for index, (block, rows, channels) in enumerate(pieces):
            assert block.visibilities is not None
            cells = np.ix_(rows, channels)
            values, columns = block.visibilities[cells], block.frequencies[channels]
            values.imag *= signs[source == index, None]
            target = np.ix_(places[source == index], np.searchsorted(frequencies, columns))
            weights[planes[index]][target] = block.weights[cells]
            data[planes[index]][target] = values
        correlations, least = self._as_hands(data, weights, shape)
        where = time[last], first[last], second[last], uvw[last]
        return Rows(*where, correlations, least == 0, least, number)

    def _as_hands(
        self, data: dict[str, np.ndarray], weights: dict[str, np.ndarray], shape: tuple[int, int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """(row, channel, hand) values and weights. A hand has the least weight of its planes."""
        values, least = (np.zeros((*shape, len(self.hands)), kind) for kind in ("c8", "f4"))
        as_correlations(data, values, self.hands)
        for place, name in enumerate(self.hands):
            if of_planes := [
                weights.get(p, np.float32(0)) for p in CONTENTS[name] if p in self.stokes
            ]:
                least[..., place] = reduce(np.minimum, of_planes)
        return values, least

    def _merged(
        self,
        time: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        uvw: np.ndarray,
        source: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the merged; and for each of those, its row of the highest band.

        Rows merge if they share a time, a baseline and their UVW, and come from different bands.
        """
        order = np.lexsort((uvw[:, 0], second, first, time))
        same = (np.diff(time[order]) == 0) & (np.diff(baseline_number(first, second)[order]) == 0)
        same &= (abs(np.diff(uvw[order], axis=0)) <= self.slack).all(axis=1)
        group = np.empty(len(order), np.int64)
        group[order] = np.r_[0, np.cumsum(~same)]
        # A band's second row in a group goes to a second merged row, and so on.
        order = np.lexsort((source, group))
        new = np.r_[True, (np.diff(group[order]) != 0) | (np.diff(source[order]) != 0)]
        counted, repeat = np.arange(len(order)), np.empty(len(order), np.int64)
        repeat[order] = counted - np.maximum.accumulate(counted * new)
        places = np.unique(group * (repeat.max() + 1) + repeat, return_inverse=True)[1]
        last = np.zeros(places.max() + 1, np.int64)
        np.maximum.at(last, places, counted)
        return places, last


def _by_time(windows: list[Rows]) -> Iterator[Rows]:
    """Many programs want all the windows of one time before any of the next."""
    if len(windows) <= 1:
        yield from windows
        return
    times = np.unique(np.concatenate([rows.time for rows in windows]))
    cuts = [pairwise([*np.searchsorted(rows.time, times), len(rows.time)]) for rows in windows]
    for bounds in zip(*cuts, strict=True):
        for rows, (start, stop) in zip(windows, bounds, strict=True):
            if stop > start:
                yield rows._replace(**{n: getattr(rows, n)[start:stop] for n in Rows._fields[:-1]})
