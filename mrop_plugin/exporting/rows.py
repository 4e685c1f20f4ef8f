"""The bands' blocks side by side again, as the rows of each spectral window."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from mrop_plugin.core.block import Block, baseline_number
from mrop_plugin.core.stokes import CONTENTS, as_correlations, hands_of
from mrop_plugin.io.details import places_of
from mrop_plugin.io.ms.create import Rows
from mrop_plugin.io.ms.subtables import Header


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Lays the bands' blocks side by side, as the rows of an exported Measurement Set.

    `numbers` (period, antenna) are the antennas' in the new set, in the header's periods.

    Each band has rounded its own UVW. Those of one row differ by under `slack` (3,) metres.
    """

    header: Header
    numbers: np.ndarray
    slack: np.ndarray
    stokes: str  # the planes that there are
    baselines: np.ndarray | None  # (2, baseline) in order, if every time is to have them all

    def rows(self, bands: Mapping[Iterator[Block], str]) -> Iterator[Rows]:
        """By rising time, with one block of each band in hand. Each maps to its Stokes plane."""
        held, done = {band: next(band) for band in bands}, -np.inf
        while held:
            until = min(block.times[-1] for block in held.values())
            blocks = [(bands[band], block) for band, block in held.items()]
            each = [self._window(n, blocks, done, until) for n in range(len(self.header.windows))]
            yield from _by_time([self._completed(rows) for rows in each if rows])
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
        frequencies, pieces = self.header.windows[number].frequencies, []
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
        ends = np.hstack([[b.antenna1[rows], b.antenna2[rows]] for b, rows, _ in pieces])
        first, second = self.numbers[places_of(self.header.periods, time), ends]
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
        """(row, channel, hand) values and weights. A hand has the least weight of its planes.

        One that holds none of them is zero and not flagged, or DP3 would flag the others too.
        """
        hands = self.header.hands
        values, least = (np.zeros((*shape, len(hands)), kind) for kind in ("c8", "f4"))
        as_correlations(data, values, hands)
        every = {plane: weights.get(plane, np.float32(0)) for plane in self.stokes}
        for place, name in enumerate(hands):
            of_planes = [every[plane] for plane in CONTENTS[name] if plane in every]
            least[..., place] = reduce(np.minimum, of_planes or every.values())
        # A plane's weight is that of each of two hands, and half that of one alone.
        return values, least * (3 - len(hands_of(self.stokes[0], hands)))

    def _completed(self, rows: Rows) -> Rows:
        """With a flagged row for each of the `baselines` that one of its times lacks."""
        if self.baselines is None:
            return rows
        times, moment = np.unique(rows.time, return_inverse=True)
        count, positions = len(self.header.antennas), self.header.positions
        lacking = np.ones((len(times), self.baselines.shape[1]), bool)
        keys = (first * count + second for first, second in (self.baselines, rows[1:3]))
        lacking[moment, np.searchsorted(*keys)] = False
        if not lacking.any():
            return rows
        # At each time, UVW are the baselines' vectors after one rotation.
        vectors = positions[rows.antenna1] - positions[rows.antenna2]
        starts = np.flatnonzero(np.diff(moment, prepend=-1))
        left, _, right = np.linalg.svd(
            np.add.reduceat(vectors[..., None] * rows.uvw[:, None], starts)
        )
        when, which = np.nonzero(lacking)
        first, second = self.baselines[:, which]
        uvw = np.einsum("ri,rij->rj", positions[first] - positions[second], (left @ right)[when])
        shape = len(when), *rows.data.shape[1:]
        blank = np.zeros(shape, "c8"), np.ones(shape, bool), np.zeros(shape, "f4")
        added = times[when], first, second, uvw, *blank
        whole = [np.concatenate(pair) for pair in zip(rows.columns, added, strict=True)]
        order = np.lexsort(whole[2::-1])
        return rows.with_columns(column[order] for column in whole)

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
                yield rows.with_columns(column[start:stop] for column in rows.columns)
