"""What each antenna's gains can be told from: its weights, its places and its frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrop_plugin.calibration.misfit import antenna_places
from mrop_plugin.calibration.predicted import renumbered
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.bins import Bins
from mrop_plugin.operators.uv_points import UvPoints

# Each cuts the error of the antennas' places by half or more.
_SWEEPS = 10
# An antenna gets slopes if its frequencies span this part of ν₀, and its bins keep this part of
# their variance. A delay shows within a bin only as a loss of amplitude, so with fewer bins
# across the band each would take the other's place. Two equal bins keep three quarters.
_NARROWEST, _KEPT = 0.01, 0.25


@dataclass(frozen=True, eq=False)
class AntennaCoverage:
    """The weights, uv positions and bandwidths that constrain each antenna's gains.

    Frequencies are `Gains.offsets`. A width is that of a flat band with the same variance.
    """

    #: (4, solution, antenna, 2) what the gains do to the dirty image of a point at the centre, to
    #: first order: to its flux, its spectrum's slope, and its place along u and along v.
    effects: np.ndarray
    places: np.ndarray  # (solution, antenna, 2) the antennas' u and v, in metres
    band_widths: np.ndarray  # (solution, antenna) alike within each night
    bin_widths: np.ndarray  # likewise

    @classmethod
    def of(
        cls,
        problem: JointBands,
        bands: Sequence[ArchiveBand],
        like: Gains,
        nights: Sequence[slice],
    ) -> "AntennaCoverage":
        """For gains with the antennas and times of `like`. `nights` are slices of its solutions."""

        def sums(band: ArchiveBand) -> np.ndarray:
            of = partial(_sums, gains=like, antennas=antenna_places(band.opened, like))
            operator = band.operator.on_visibilities(with_gains=False)
            return operator.total(lambda chunk: chunk.sum(partial(of, bins=chunk.bins)))

        total = weighted_sum(problem.shares, problem.each(sums, bands))
        places, counts = total[4].real, total[4].imag
        moments = np.concatenate([total[0], total[5]], axis=-1).real
        for night in nights:
            moments[night] = moments[night].sum(axis=0)
        _, mean, square, of_bins = (moments / np.maximum(moments[..., :1], 1e-300)).T
        band, within_bin = np.sqrt(12 * np.maximum([square - mean**2, square - of_bins], 0))
        return cls(total[:4], places / np.where(counts > 0, counts, 1), band.T, within_bin.T)

    @property
    def weights(self) -> np.ndarray:
        """(solution, antenna) its imaging weights."""
        return self.effects[0, ..., 0].real

    @property
    def has_slopes(self) -> np.ndarray:
        """(solution, antenna) whether a delay and a tilt can be told from the rest of its gain."""
        band, within_bin = self.band_widths, self.bin_widths
        return (band > _NARROWEST) & (within_bin**2 < (1 - _KEPT) * band**2)


def _sums(points: UvPoints, bins: Bins, gains: Gains, antennas: np.ndarray) -> np.ndarray:
    """(6, solution, antenna, 2) for some of a chunk's points.

    First come its `effects`; then its antennas' places summed, plus i times their count; and last
    the weighted sums of its visibilities' squared frequencies, and of their bins'.
    """
    assert points.times is not None and points.weights is not None
    times, (layer, first, second) = points.times, renumbered(points, antennas)
    shape = len(times), len(gains.antennas)
    ends = [np.ravel_multi_index((layer, antenna), shape) for antenna in (first, second)]

    def gathered(values: np.ndarray, sign: int) -> np.ndarray:
        """(time × antenna, 2) from (row, 2): the second antenna's get that `sign`."""
        one, other = ([np.bincount(e, column, np.prod(shape)) for column in values.T] for e in ends)
        return np.transpose(one) + sign * np.transpose(other)

    weights = points.weights * (bins.scales * np.sqrt(bins.weights))[points.labels]
    offsets = gains.offsets(points.frequencies)
    moments = weights @ offsets[:, None] ** np.arange(3)
    fringes = moments[:, :2] + moments[:, 1:]
    # The slope is held by the tilts alone. Else the amplitudes would pay where those have no room.
    sums = [gathered(moments[:, :2], 1), gathered(moments[:, 1:] * [0, 1], 1)]
    sums += [1j * gathered(points.uvw[:, [axis]] * fringes, -1) for axis in (0, 1)]

    counts = gathered(np.ones((len(layer), 2)), 1)
    places = np.zeros_like(counts)
    for _ in range(_SWEEPS):
        missed = points.uvw[:, :2] - (places[ends[0]] - places[ends[1]])
        places += gathered(missed, -1) / (counts + 1)
    sums.append(counts * (places + 1j))

    average, ones = points.binning(len(bins)), np.ones(weights.shape, np.complex64)
    means = average.forward(ones * offsets.astype("f4")).real / np.maximum(
        average.forward(ones).real, 1e-300
    )
    of_bins = np.einsum("rc,rc->r", weights, np.square(means)[points.labels])
    sums.append(gathered(np.column_stack([moments[:, 2], of_bins]), 1))
    return np.stack([gains.at_solutions(times, by_time.reshape(*shape, 2)) for by_time in sums])
