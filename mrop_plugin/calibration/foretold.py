"""A model's samples, held so that gains can be tried on them with no more gridding.

Arrays over the gains are (solution, antenna, 2), like `Gains.logs`. The real parts are for the log
amplitudes, and the imaginary parts for the phases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.coverage.block import Block, concatenated
from mrop_plugin.gains import Gains
from mrop_plugin.jit import njit
from mrop_plugin.linear import Linear
from mrop_plugin.operators.part import ChunkPart
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.shelf import Shelf


@dataclass(frozen=True, eq=False)
class Foretold:
    """A chunk's samples for one sky. `Storage.compare` takes it for a part."""

    values: np.ndarray  # (row, channel) the sky's samples, times `Average.factors`
    labels: np.ndarray  # (row, channel) windows, or -1
    rows: np.ndarray  # (3, row) each one's place in `times`, and its two antennas among the gains'
    times: np.ndarray
    frequencies: np.ndarray
    powers: np.ndarray  # (window,) the variance of each, for unit noise
    stored: np.ndarray | None  # (window,) the data, if the archive keeps samples
    part: ChunkPart  # for its windows alone

    @classmethod
    def of(
        cls, part: ChunkPart, blocks: Sequence[Block], sky: np.ndarray, antennas: np.ndarray
    ) -> "Foretold":
        """`antennas` gives the place of each of the archive's among the gains'."""
        chunk, none = part.chunk, np.zeros((0, 0))
        values = (chunk.factors * part.samples(sky)).astype(np.complex64, copy=False)
        keeps = part.context.model.stored_as.keeps_samples
        stored = part.stored_values().astype(np.complex64) if keeps else None
        bare = replace(part, chunk=replace(chunk, uvw=none, labels=none, factors=none))
        times, rows = joined_rows(blocks, antennas)
        return cls(values, chunk.labels, rows, times, chunk.frequencies, chunk.powers, stored, bare)

    def shelved(self, shelf: Shelf) -> "Foretold":
        kept = shelf.keep_fields(self, ("values", "labels", "rows", "powers", "stored"))
        chunk = shelf.keep_fields(replace(self.part.chunk, powers=kept.powers), ["weights"])
        windows = chunk.windows and shelf.keep_fields(chunk.windows, vars(chunk.windows))
        return replace(kept, part=replace(self.part, chunk=replace(chunk, windows=windows)))

    def windows(self, gains: Gains) -> np.ndarray:
        """(window,) their values, through those `gains`."""
        table = gains.at(self.times, self.frequencies)
        return _windows(self.values, self.labels, self.rows, table, len(self.powers))

    def pull(self, gains: Gains, left: np.ndarray) -> np.ndarray:
        """Minus half the gradient of Σ|`left`|², where `left` is the data less `windows`."""
        table, offsets = gains.at(self.times, self.frequencies), gains.offsets(self.frequencies)
        sums = _pull(self.values, self.labels, self.rows, table, offsets.astype(np.float32), left)
        return gains.at_solutions(self.times, sums)

    def spectra(self, gains: Gains, left: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(solution, antenna, frequency + 1) its part of `Spectra.cross`, and then of the powers.

        Each channel goes to the nearest of the `centres`.
        """
        table, data = gains.at(self.times, self.frequencies), left + self.windows(gains)
        phases = gains.interpolated(gains.logs, self.times)[..., 0].imag
        places = (
            gains.nearest(self.times),
            np.searchsorted((centres[1:] + centres[:-1]) / 2, self.frequencies),
        )
        sums = np.zeros((*gains.flags.shape, len(centres) + 1), np.complex128)
        _spectra(
            self.values, self.labels, self.rows, table, np.exp(1j * phases), *places, data, sums
        )
        return sums

    def curvature(self, gains: Gains, folded: float) -> np.ndarray:
        """(2, solution, antenna, 2) half the Hessian's diagonal, and its terms times their noise.

        `folded` is the variance that projection adds to each window.
        """
        sums, offsets = np.zeros((2, *gains.logs.shape)), gains.offsets(self.frequencies)
        before, _, share = gains.between(self.times)
        table, noises = gains.at(self.times, self.frequencies), self.powers + np.float32(folded)
        _curvature(self.values, self.labels, self.rows, table, offsets, before, share, noises, sums)
        return sums

    @property
    def projection(self) -> Linear:
        return self.part.projection

    @property
    def place(self) -> slice:
        return self.part.place

    @property
    def indices(self) -> np.ndarray:
        return self.part.indices

    @property
    def layout(self) -> Layout:
        return self.part.layout

    def stored_values(self) -> np.ndarray:
        assert self.stored is not None
        return self.stored


def joined_rows(blocks: Sequence[Block], antennas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Foretold.times` and `Foretold.rows`."""
    starts = np.cumsum([0, *(len(block.times) for block in blocks)])
    rows = [
        np.stack([start + block.layer, antennas[block.antenna1], antennas[block.antenna2]])
        for start, block in zip(starts, blocks, strict=False)
    ]
    return concatenated([block.times for block in blocks]), np.hstack(rows).astype(np.int32)


@njit(cache=True, nogil=True, fastmath=True)
def _windows(
    values: np.ndarray,  # (row, channel)
    labels: np.ndarray,  # (row, channel)
    rows: np.ndarray,  # (3, row)
    table: np.ndarray,  # (time, antenna, channel) gains
    count: int,
) -> np.ndarray:
    sums = np.zeros(count, np.complex128)
    for row in range(len(values)):
        one, other = table[rows[0, row], rows[1, row]], table[rows[0, row], rows[2, row]]
        for channel in range(values.shape[1]):
            label = labels[row, channel]
            if label >= 0:
                sums[label] += values[row, channel] * one[channel] * np.conj(other[channel])
    return sums


@njit(cache=True, nogil=True, fastmath=True)
def _pull(
    values: np.ndarray,  # (row, channel)
    labels: np.ndarray,  # (row, channel)
    rows: np.ndarray,  # (3, row)
    table: np.ndarray,  # (time, antenna, channel) gains
    offsets: np.ndarray,  # (channel,)
    left: np.ndarray,  # (window,)
) -> np.ndarray:
    sums = np.zeros((*table.shape[:2], 2), np.complex128)
    for row in range(len(values)):
        at, p, q = rows[0, row], rows[1, row], rows[2, row]
        one, other, mean, slope = table[at, p], table[at, q], 0j, 0j
        for channel in range(values.shape[1]):
            label = labels[row, channel]
            if label >= 0:
                model = values[row, channel] * one[channel] * np.conj(other[channel])
                own = model.conjugate() * left[label]
                mean += own
                slope += own * offsets[channel]
        sums[at, p, 0] += mean
        sums[at, p, 1] += slope
        sums[at, q, 0] += mean.conjugate()
        sums[at, q, 1] += slope.conjugate()
    return sums


@njit(cache=True, nogil=True, fastmath=True)
def _spectra(
    values: np.ndarray,  # (row, channel)
    labels: np.ndarray,  # (row, channel)
    rows: np.ndarray,  # (3, row)
    table: np.ndarray,  # (time, antenna, channel) gains
    phasors: np.ndarray,  # (time, antenna) their phases at ν₀
    solutions: np.ndarray,  # (time,)
    places: np.ndarray,  # (channel,) in `sums`
    data: np.ndarray,  # (window,)
    sums: np.ndarray,  # (solution, antenna, frequency + 1), added to
) -> None:
    # A window's two models are summed in the first pass, so that the second can give their powers.
    models = np.zeros((len(data), 2), np.complex64)
    for second in (False, True):
        for row in range(len(values)):
            at, p, q = rows[0, row], rows[1, row], rows[2, row]
            solution = solutions[at]
            for channel, place in enumerate(places):
                label = labels[row, channel]
                if label < 0:
                    continue
                one = values[row, channel] * phasors[at, p] * np.conj(table[at, q, channel])
                other = values[row, channel] * table[at, p, channel] * np.conj(phasors[at, q])
                if not second:
                    models[label, 0] += one
                    models[label, 1] += other
                    continue
                sums[solution, p, place] += np.conj(one) * data[label]
                sums[solution, q, place] += other * np.conj(data[label])
                sums[solution, p, -1] += np.conj(one) * models[label, 0]
                sums[solution, q, -1] += np.conj(other) * models[label, 1]


@njit(cache=True, nogil=True, fastmath=True)
def _curvature(
    values: np.ndarray,  # (row, channel)
    labels: np.ndarray,  # (row, channel)
    rows: np.ndarray,  # (3, row), with each baseline's by rising time
    table: np.ndarray,  # (time, antenna, channel) gains
    offsets: np.ndarray,  # (channel,)
    before: np.ndarray,  # (time,) as `Gains.between` gives it
    share: np.ndarray,  # (time,) likewise
    noises: np.ndarray,  # (window,)
    sums: np.ndarray,  # (2, solution, antenna, 2), added to
) -> None:
    # Each window has the sums open of the solution that it has reached, and of the next.
    reached, latest = np.zeros(len(noises), np.int32), np.zeros(len(noises), np.int32)
    opened = np.zeros((len(noises), 2, 2), np.complex64)
    for row in range(len(values)):
        at, p, q = rows[0, row], rows[1, row], rows[2, row]
        for channel in range(values.shape[1]):
            label = labels[row, channel]
            if label < 0:
                continue
            for step in range(min(before[at] - reached[label], 2)):
                _close(opened, label, reached[label] + step, p, q, noises[label], sums)
            reached[label], latest[label] = before[at], row
            model = values[row, channel] * table[at, p, channel] * np.conj(table[at, q, channel])
            for side, part in enumerate((1 - share[at], share[at])):
                opened[label, side, 0] += part * model
                opened[label, side, 1] += part * offsets[channel] * model
    for label in range(len(latest)):
        row = int(latest[label])
        for solution in range(reached[label], min(reached[label] + 2, sums.shape[1])):
            _close(opened, label, solution, rows[1, row], rows[2, row], noises[label], sums)


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _close(
    opened: np.ndarray, label: int, solution: int, p: int, q: int, noise: float, sums: np.ndarray
) -> None:
    """Add the first of a window's open sums to its two antennas', and move the second up."""
    for term in range(2):
        power = opened[label, 0, term].real ** 2 + opened[label, 0, term].imag ** 2
        opened[label, 0, term], opened[label, 1, term] = opened[label, 1, term], 0
        for antenna in (p, q):
            sums[0, solution, antenna, term] += power
            sums[1, solution, antenna, term] += power * noise
