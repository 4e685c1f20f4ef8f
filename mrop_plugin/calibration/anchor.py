"""Keeping the sky in its place, and at its flux.

Some changes of the gains look just like changes of the sky: a common amplitude is a flux, a common
tilt is a spectral index, and a gradient of phase across the array is a shift. The data cannot tell
those, so they are held.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrop_plugin.calibration.foretold import joined_rows
from mrop_plugin.calibration.misfit import antenna_places
from mrop_plugin.coverage.block import Block
from mrop_plugin.gains import Gains
from mrop_plugin.imaging.band_member import BandMember
from mrop_plugin.imaging.problem import Problem
from mrop_plugin.operators.part import ChunkPart
from mrop_plugin.operators.stack import weighted_sum

# Each cuts the error of the antennas' places by half or more.
_SWEEPS = 10


@dataclass(frozen=True, eq=False)
class Anchor:
    #: (4, solution, antenna, 2) what the gains do to the dirty image of a point at the centre, to
    #: first order: to its flux, its spectrum's slope, and its place along u and along v.
    effects: np.ndarray
    places: np.ndarray  # (solution, antenna, 2) the antennas' u and v, in metres

    @classmethod
    def of(cls, problem: Problem, members: Sequence[BandMember], like: Gains) -> "Anchor":
        """For gains with the antennas and times of `like`."""

        def sums(member: BandMember) -> np.ndarray:
            function = partial(_sums, gains=like, antennas=antenna_places(member.band, like))
            return member.exact().total_on_samples(function)

        total = weighted_sum(problem.shares, problem.each(sums, members))
        places, counts = total[4].real, total[4].imag
        return cls(total[:4], places / np.where(counts > 0, counts, 1))

    def levelled(self, gains: Gains, since: Gains, weights: np.ndarray) -> Gains:
        """Without the mean gradient of phase across the array that they have gained `since`.

        `weights` (solution, antenna, 2) are those of the phases and of their slopes. Every antenna
        counts alike, so the far ones set the sky's place far better than an image does.
        """
        totals = weights.sum(axis=1, keepdims=True)
        shares = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
        # A shift turns the phases in proportion to frequency, so their slopes change as they do.
        turns = self.places[:, :, None] - np.einsum("sak,sax->skx", shares, self.places)[:, None]
        turns *= totals.sum(axis=0).T > 0  # but a narrow band is given no slopes
        roots = np.sqrt(weights)
        design, values = roots[..., None] * turns, roots * (gains.logs - since.logs).imag
        shift = np.linalg.lstsq(design.reshape(-1, 2), values.ravel(), rcond=1e-3)[0]
        return replace(gains, logs=gains.logs - 1j * (turns @ shift))


def _sums(
    part: ChunkPart, blocks: Sequence[Block], gains: Gains, antennas: np.ndarray
) -> np.ndarray:
    """A chunk's `effects`; and then its antennas' places summed, plus i times their count."""
    chunk, (times, (layer, first, second)) = part.chunk, joined_rows(blocks, antennas)
    shape = len(times), len(gains.antennas)
    ends = [np.ravel_multi_index((layer, own), shape) for own in (first, second)]

    def gathered(values: np.ndarray, sign: int) -> np.ndarray:
        """(time × antenna, 2) from (row, 2): the second antenna's get that `sign`."""
        one, other = ([np.bincount(e, own, np.prod(shape)) for own in values.T] for e in ends)
        return np.transpose(one) + sign * np.transpose(other)

    weights = chunk.factors * np.sqrt(chunk.weights)[chunk.labels]
    moments = weights @ (gains.offsets(chunk.frequencies)[:, None] ** np.arange(3)).astype("f4")
    fringes = moments[:, :2] + moments[:, 1:]
    # The slope is held by the tilts alone. Else the amplitudes would pay where those have no room.
    sums = [gathered(moments[:, :2], 1), gathered(moments[:, 1:] * [0, 1], 1)]
    sums += [1j * gathered(chunk.uvw[:, [axis]] * fringes, -1) for axis in (0, 1)]

    counts = gathered(np.ones((len(layer), 2)), 1)
    places = np.zeros_like(counts)
    for _ in range(_SWEEPS):
        missed = chunk.uvw[:, :2] - (places[ends[0]] - places[ends[1]])
        places += gathered(missed, -1) / (counts + 1)
    sums.append(counts * (places + 1j))
    return np.stack([gains.at_solutions(times, own.reshape(*shape, 2)) for own in sums])
