"""One channel of a band, as a problem of its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.operators.chunk import ChunkMaker
from mrop_plugin.operators.cutting import cut_band
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.workers import Workers

# One channel is seldom over 1e4 times its noise. A gridder errs by a tenth of its accuracy.
_FINEST, _COARSEST, _OF_NOISE = 1e-5, 1e-2, 0.3
_DIRTY_ACCURACY, _PSF_ACCURACY = 1e-4, 1e-4


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some of a band's rows. The next two are (channel, row), so that a channel lies together."""

    uvw: np.ndarray
    frequencies: np.ndarray
    labels: np.ndarray  # bins of their chunk, or -1
    factors: np.ndarray  # what each visibility adds to its bin's measurement


@dataclass(frozen=True, eq=False)
class _Chunk:
    """The rows of one chunk, laid out by channel, with the measurements of its bins."""

    rows: list[_Rows]
    measurements: np.ndarray  # (bin,)
    powers: np.ndarray  # (bin,) their variances, for a noise of 1 at a weight of 1


class Channels:
    """A `band` whose bins each have one channel, read once and laid out by channel."""

    def __init__(
        self, band: OpenBand, placement: Placement, workers: Workers, disk_cache: DiskCache
    ) -> None:
        self._band, self._placement = band, placement
        maker, keep = ChunkMaker(band.sampling, threads=workers.threads), disk_cache.keep
        self._chunks = []
        for cut in cut_band(band.sampling, 0, workers).cuts:
            chunk = maker.make(cut, workers.memory / 4)
            scales = chunk.bins.scales

            def laid_out(points: UvPoints, scales: np.ndarray = scales) -> _Rows:
                factors = points.weights * scales[points.labels]
                factors = points.gains.forward(factors.astype("c8")) if points.gains else factors
                arrays = points.labels, factors
                return _Rows(
                    keep(points.uvw), points.frequencies, *(keep(a.T.copy()) for a in arrays)
                )

            data = keep(chunk.measured(band.partitions)), keep(chunk.bins.powers)
            self._chunks.append(_Chunk(list(chunk.each(laid_out)), *data))
        response = band.summary.response
        self._response = response.image(placement.grid, placement.local_plane) if response else 1.0

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies of the channels that have weight."""
        return self._band.passband.frequencies

    def channel(self, frequency: float, middle: float, threads: int) -> "Channel | None":
        """The one at that `frequency`, which is to have a mosaic's beam at `middle` Hz."""
        parts = [part for chunk in self._chunks for part in _of_a_channel(chunk, frequency)]
        if not parts:
            return None
        starts = np.cumsum([0, *(len(part[3]) for part in parts)])
        uvw, factors, _, measurements, powers = map(np.concatenate, zip(*parts, strict=True))
        labels = np.concatenate(
            [part[2] + start for part, start in zip(parts, starts, strict=False)]
        )
        points = UvPoints(
            uvw, np.array([frequency]), labels.astype("i4")[:, None], None, [factors[:, None]]
        )
        record = self._band.record
        variances = powers * (record.noise**2 * (1 + record.quantise**2 / 12))
        seen = self._placement, self._response, middle, threads
        return Channel(points, measurements, variances, *seen)


def _of_a_channel(chunk: _Chunk, frequency: float) -> Iterator[tuple[np.ndarray, ...]]:
    """Its visibilities' UVW, factors and bins, and those bins' measurements and powers; if any."""
    picked = []
    for rows in chunk.rows:
        for column in np.flatnonzero(rows.frequencies == frequency):
            used = np.flatnonzero((rows.labels[column] >= 0) & (rows.factors[column] != 0))
            picked += [
                (rows.uvw[used], rows.factors[column][used], rows.labels[column][used])
            ] * bool(len(used))
    if picked:
        uvw, factors, labels = map(np.concatenate, zip(*picked, strict=True))
        bins, places = np.unique(labels, return_inverse=True)
        yield uvw, factors, places, chunk.measurements[bins], chunk.powers[bins]


class Channel(GriddedBand):
    """One channel of a band, as an imaging problem of its own.

    Its images are scaled so that its PSF has a peak of 1. `weight` is what that took.
    """

    def __init__(
        self,
        points: UvPoints,
        measurements: np.ndarray,
        variances: np.ndarray,
        placement: Placement,
        response: np.ndarray | float,
        middle: float,
        threads: int,
    ) -> None:
        self._points, self._measurements, self._variances = points, measurements, variances
        self.placement, self._response, self._threads = placement, response, threads
        self.frequency, self.passband = float(points.frequencies[0]), Passband.single(middle)
        self._source = points.at_the_centre(len(measurements))
        powers = abs(self._source) ** 2
        self.weight = float(powers.sum())
        self.image_noise = math.sqrt(float(powers @ variances) / 2) / self.weight
        self.dirty = self._adjoint(placement.patch({0: _DIRTY_ACCURACY}), measurements)

    def hessian(self, sky: np.ndarray, dynamic_range: float, slack: float = 0.0) -> np.ndarray:
        accuracy = min(max(_OF_NOISE / max(dynamic_range, 1), _FINEST), _COARSEST)
        patch = self.placement.patch({0: accuracy})
        return self._points.chain(patch, len(self._source), self._threads).normal(sky) / self.weight

    def misfit(self, sky: np.ndarray | None) -> float:
        """The reduced χ² of a (1, y, x) `sky`, or of a blank one."""
        left, patch = self._measurements, self.placement.patch({0: _DIRTY_ACCURACY})
        if sky is not None:
            left = left - self._points.chain(patch, len(left), self._threads).forward(sky)
        return float(np.vdot(left, left).real / (self._variances.sum() or math.nan))

    def psf(self) -> np.ndarray:
        return self._adjoint(self.placement.around_a_source(_PSF_ACCURACY), self._source)

    def wide_psf(self, of_noise: bool) -> np.ndarray:
        values = self._source * (self._variances / self.weight if of_noise else 1)
        return self._adjoint(self.placement.around_a_source(_PSF_ACCURACY, wide=True), values)

    def response(self) -> np.ndarray | float:
        return self._response

    def _adjoint(self, patch: Patch, values: np.ndarray) -> np.ndarray:
        return (
            self._points.chain(patch, len(values), self._threads).adjoint(values)[0] / self.weight
        )
