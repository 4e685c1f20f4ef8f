"""A model's visibilities, held so that gains can be tried on them with no more gridding.

Arrays over the gains are (solution, antenna, 2), like `Gains.logs`. The real parts are for the log
amplitudes, and the imaginary parts for the phases.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mrop_plugin.archive.partition import Partition
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.jit import njit
from mrop_plugin.core.linear import summed
from mrop_plugin.operators.chunk import Chunk
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.uv_points import UvPoints
from mrop_plugin.runtime.disk_cache import DiskCache


@dataclass(frozen=True, eq=False)
class PredictedChunk(Chunk):
    """A chunk that holds its data, and the visibilities of some `skies` that add up to its model.

    Its points are those of the sky whose gains are being solved for.
    """

    points: Sequence["Predicted"]  # type: ignore[assignment]
    data: np.ndarray | None  # (bin,) unless they are projected
    skies: Sequence[Sequence["Predicted"]]
    others: np.ndarray | float = 0.0  # (bin,) the measurements of the other skies

    @classmethod
    def of(
        cls,
        chunk: Chunk,
        skies: Callable[[UvPoints, int], Iterable[np.ndarray]],
        partitions: Sequence[Partition],
        antennas: np.ndarray,
        disk_cache: DiskCache,
    ) -> "PredictedChunk":
        """`skies` gives the (row, channel) visibilities of each at some points, on so many threads.

        `antennas` gives the place of each of the archive's among the gains'.
        """
        scales, threads = chunk.bins.scales, chunk.maker.threads

        def predicted(points: UvPoints) -> list[Predicted]:
            assert points.times is not None and points.weights is not None
            weights, keep = points.weights * scales[points.labels], disk_cache.keep
            rest = keep(points.labels), keep(renumbered(points, antennas)), points.times
            each = (keep(sky.astype(np.complex64) * weights) for sky in skies(points, threads))
            return [Predicted(values, *rest, points.frequencies, len(scales)) for values in each]

        data = None if chunk.projector else disk_cache.keep(chunk.measured(partitions))
        bins = disk_cache.keep_fields(chunk.bins, ("totals", "weights", "variances", "index"))
        each = list(zip(*chunk.each(predicted), strict=True))
        return cls(chunk.maker, chunk.cut, bins, each[0], chunk.projector, data, each)

    def solving(self, number: int, gains: Sequence[Gains]) -> "PredictedChunk":
        """For the sky of that `number`, while each of the others has its own `gains`."""
        others = (pair for n, pair in enumerate(zip(self.skies, gains, strict=True)) if n != number)
        total = summed(points.measurements(own) for sky, own in others for points in sky)
        return replace(self, points=self.skies[number], others=total.astype(np.complex64))

    def modelled(self, gains: Gains) -> np.ndarray:
        """The (bin,) measurements of all its skies, with those `gains` for the one in hand."""
        measure: Callable[[Any], np.ndarray] = partial(Predicted.measurements, gains=gains)
        return self.sum(measure) + self.others

    def measured(self, partitions: Sequence[Partition]) -> np.ndarray:
        assert self.data is not None
        return self.data


def renumbered(points: UvPoints, antennas: np.ndarray) -> np.ndarray:
    """Their (3, row) `rows`, with each antenna's place among the gains'."""
    assert points.rows is not None
    return np.vstack([points.rows[0], antennas[points.rows[1:]]]).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Predicted:
    """One sky's visibilities at some of a chunk's points, with all their weights."""

    values: np.ndarray  # (row, channel) what each adds to its bin's measurement, but for the gains
    labels: np.ndarray  # (row, channel) bins, or -1
    rows: np.ndarray  # (3, row) each one's place in `times`, and its two antennas among the gains'
    times: np.ndarray
    frequencies: np.ndarray
    bins: int  # in the chunk

    def measurements(self, gains: Gains) -> np.ndarray:
        """(bin,) what they add through those `gains`."""
        stage = ApplyGains(gains.at(self.times, self.frequencies), self.rows)
        return (Average(self.labels, None, self.bins) @ stage).forward(self.values)

    def pull(self, gains: Gains, left: np.ndarray) -> np.ndarray:
        """Minus half the gradient of Σ|`left`|², where `left` is the data less the model."""
        table, offsets = gains.at(self.times, self.frequencies), gains.offsets(self.frequencies)
        sums = _pull(self.values, self.labels, self.rows, table, offsets.astype(np.float32), left)
        return gains.at_solutions(self.times, sums)

    def spectra(self, gains: Gains, data: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """(solution, antenna, frequency + 1) its part of `Spectra.cross`, and then of the powers.

        Each channel goes to the nearest of the `centres`.
        """
        table = gains.at(self.times, self.frequencies)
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

    def curvature(self, gains: Gains, noises: np.ndarray) -> np.ndarray:
        """(2, solution, antenna, 2) half the Hessian's diagonal, and its terms times their noise.

        `noises` (bin,) are the measurements' variances.
        """
        sums, offsets = np.zeros((2, *gains.logs.shape)), gains.offsets(self.frequencies)
        before, _, share = gains.between(self.times)
        table = gains.at(self.times, self.frequencies)
        _curvature(self.values, self.labels, self.rows, table, offsets, before, share, noises, sums)
        return sums


@njit(cache=True, nogil=True, fastmath=True)
def _pull(
    values: np.ndarray,  # (row, channel)
    labels: np.ndarray,  # (row, channel)
    rows: np.ndarray,  # (3, row)
    table: np.ndarray,  # (time, antenna, channel) gains
    offsets: np.ndarray,  # (channel,)
    left: np.ndarray,  # (bin,)
) -> np.ndarray:
    sums = np.zeros((*table.shape[:2], 2), np.complex128)
    for row in range(len(values)):
        at, p, q = rows[0, row], rows[1, row], rows[2, row]
        one, other, mean, slope = table[at, p], table[at, q], 0j, 0j
        for channel in range(values.shape[1]):
            label = labels[row, channel]
            if label >= 0:
                model = values[row, channel] * one[channel] * np.conj(other[channel])
                product = model.conjugate() * left[label]
                mean += product
                slope += product * offsets[channel]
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
    data: np.ndarray,  # (bin,)
    sums: np.ndarray,  # (solution, antenna, frequency + 1), added to
) -> None:
    # A bin's two models are summed in the first pass, so that the second can give their powers.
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
    noises: np.ndarray,  # (bin,)
    sums: np.ndarray,  # (2, solution, antenna, 2), added to
) -> None:
    # Each bin has the sums open of the solution that it has reached, and of the next.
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
    """Add the first of a bin's open sums to its two antennas', and move the second up."""
    for term in range(2):
        power = opened[label, 0, term].real ** 2 + opened[label, 0, term].imag ** 2
        opened[label, 0, term], opened[label, 1, term] = opened[label, 1, term], 0
        for antenna in (p, q):
            sums[0, solution, antenna, term] += power
            sums[1, solution, antenna, term] += power * noise
